"""`AnacalSurveyTask`: the sum of all tracts."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from astropy.table import Table
from lsst.pipe.base import PipelineTask, PipelineTaskConfig, PipelineTaskConnections, Struct
from lsst.pipe.base import connectionTypes as cT

from ..errors import InputError
from ..results.blinding import constants_of
from ..results.tables import COLOUR_DOC, listed, read_sums, shear_table
from ..sky.placement import OVERLAPS_DOC
from .extinction_config import DEREDDENED_DOC
from .measure_config import TRACT

# The constants that say how a tract was corrected. Tables of format 1 lack them, and were not corrected.
_CORRECTIONS = {"colour_corrected": COLOUR_DOC, "dereddened": DEREDDENED_DOC}


class AnacalSurveyConnections(PipelineTaskConnections, dimensions=("skymap",)):
    """Each tract's shear in, the survey's out."""

    tracts = cT.Input(
        "anacal_shear",
        doc="Each tract's sums.",
        storageClass="ArrowAstropy",
        dimensions=TRACT,
        multiple=True,
        deferLoad=True,
    )
    survey = cT.Output(
        "anacal_survey_shear",
        doc="The survey's mean shear.",
        storageClass="ArrowAstropy",
        dimensions=("skymap",),
    )


class AnacalSurveyConfig(PipelineTaskConfig, pipelineConnections=AnacalSurveyConnections):
    """`AnacalSurveyTask` has no settings."""


class AnacalSurveyTask(PipelineTask):
    """Add the sums of every tract, and solve for one shear per estimator and sample."""

    ConfigClass = AnacalSurveyConfig
    _DefaultName = "anacalSurvey"

    def run(self, tracts: Sequence[Any]) -> Struct:  # type: ignore[override]
        """Sum Butler handles to ``anacal_shear`` tables into the table ``survey``."""
        tables = {
            handle.dataId["tract"]: handle.get() for handle in sorted(tracts, key=lambda h: h.dataId["tract"])
        }
        sums = {tract: read_sums(table) for tract, table in tables.items()}
        first = next(iter(tables))
        samples = {tract: dict(table["sample", "definition"].iterrows()) for tract, table in tables.items()}
        for tract in tables:
            if sums[tract].keys() != sums[first].keys() or samples[tract] != samples[first]:
                raise InputError(f"Tracts {first} and {tract} were run with different estimators or samples.")
            if any(own.large_shear != sums[first][key].large_shear for key, own in sums[tract].items()):
                raise InputError(f"Only one of tracts {first} and {tract} was run with large_shear.")
        removed = all(table["tract_overlaps_removed"][0] for table in tables.values())
        if not removed and len(tables) > 1:
            self.log.warning(
                "Tract overlaps were not removed, so any sky that tracts share counts twice; set use_skymap."
            )
        survey = shear_table(
            {key: functools.reduce(operator.add, (own[key] for own in sums.values())) for key in sums[first]},
            samples[first],
            tracts=listed(tables, "The tracts that were summed"),
            tracts_with_failures=listed(
                (t for t in tables if tables[t]["failed_patches"][0]), "Those with a failed patch"
            ),
            tract_overlaps_removed=(removed, "", OVERLAPS_DOC),
            **{name: _common(name, tables.values()) for name in _CORRECTIONS},
            **constants_of(tables.values()),
        )
        return Struct(survey=survey)


def _common(name: str, tables: Iterable[Table]) -> tuple[bool, str, str]:
    """Give one of the `_CORRECTIONS` as a constant, if all the tracts agree on it."""
    values = {name in table.columns and bool(table[name][0]) for table in tables}
    if len(values) > 1:
        raise InputError(f"Only some of the tracts have {name} set. Run them all with the same config.")
    return values.pop(), "", _CORRECTIONS[name]
