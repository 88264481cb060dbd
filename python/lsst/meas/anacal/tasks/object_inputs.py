"""What the tasks that read ``anacal_object`` share."""

from __future__ import annotations

from typing import Any

from astropy.table import Table
from lsst.pex.config import Config, Field
from lsst.pipe.base import NoWorkFound, PipelineTaskConnections
from lsst.pipe.base import connectionTypes as cT

from ..errors import InputError
from ..modes.columns import check_format
from ..results.summary import TERM_DOCS, WHOLE_SAMPLE, column_prefix
from .measure_config import TRACT


class ObjectInputs(PipelineTaskConnections, dimensions=TRACT):
    """The object table of a tract."""

    objects = cT.Input(
        "anacal_object", doc="The objects.", storageClass="ArrowAstropy", dimensions=TRACT, deferLoad=True
    )


def tract_output(name: str, doc: str, storage_class: str = "ArrowAstropy") -> cT.Output:
    """Declare a table, or a plot, for each tract."""
    return cT.Output(name, doc=doc, storageClass=storage_class, dimensions=TRACT)


class SelectionFields(Config):
    """The choice of one estimator and one sample."""

    estimator = Field[str]("The estimator, one of those that anacalShear ran.", default="exact")
    sample = Field[str]("The sample, one of those that anacalShear ran.", default=WHOLE_SAMPLE)

    def is_run_by(self, shear_config: Any) -> bool:
        """Check, for a pipeline contract, that ``anacalShear`` writes these columns."""
        return self.estimator in shear_config.estimators and self.sample in (
            WHOLE_SAMPLE,
            *shear_config.samples,
        )

    def read(self, handle: Any) -> Table:
        """Read only the columns that are needed."""
        names = [f"{column_prefix(self.estimator, self.sample)}_{term}" for term in TERM_DOCS]
        if names[0] not in handle.get(component="columns"):
            raise InputError(
                f"anacalShear did not run the estimator {self.estimator!r} on the sample {self.sample!r}."
            )
        objects = handle.get(parameters={"columns": ["ra", "dec", "format_version", *names]})
        check_format(objects, "object")
        if not any(objects[name].any() for name in names):
            raise NoWorkFound("The tract has no sources.")
        return objects
