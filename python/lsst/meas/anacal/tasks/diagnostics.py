"""`AnacalDiagnosticsTask`: null tests and the footprint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import threadpoolctl
from astropy.table import Table, vstack
from lsst.pex.config import Field
from lsst.pipe.base import PipelineTask, PipelineTaskConfig, Struct
from lsst.pipe.base import connectionTypes as cT

from ..analysis.null_tests import NullTests
from ..analysis.plots import footprint_cells, plot_footprint, plot_null_tests
from ..errors import InputError
from ..results.blinding import PASSPHRASE_VARIABLE, Blinding, constants_of
from .estimator_config import EstimatorFields
from .measure_config import TRACT
from .object_inputs import tract_output
from .tract import PatchInputs, PatchStream


class AnacalDiagnosticsConnections(PatchInputs, dimensions=TRACT):
    """Modes and noise in, a table and two plots out."""

    shear = cT.Input(
        "anacal_shear",
        doc="The tract's shear, if it has one, which says whether it is blinded.",
        storageClass="ArrowAstropy",
        dimensions=TRACT,
        deferGraphConstraint=True,
        minimum=0,
    )
    null_tests = tract_output("anacal_null_tests", "Mean shear in bins of PSF, S/N and position.")
    null_plot = tract_output("anacal_null_plot", "Mean shear in bins of PSF, S/N and position.", "Plot")
    footprint_plot = tract_output("anacal_footprint_plot", "The usable area and its masks.", "Plot")


class AnacalDiagnosticsConfig(
    PipelineTaskConfig, EstimatorFields, pipelineConnections=AnacalDiagnosticsConnections
):
    """The estimator to test."""

    estimator = Field[str]("Name of the estimator.", default="exact")

    def validate(self) -> None:
        """Refuse a config that could not run."""
        super().validate()
        self.check_estimators([self.estimator])


class AnacalDiagnosticsTask(PipelineTask):
    """Test a tract's shear against the PSF, S/N and position, and draw its footprint."""

    ConfigClass = AnacalDiagnosticsConfig
    _DefaultName = "anacalDiagnostics"
    config: AnacalDiagnosticsConfig

    def run(  # type: ignore[override]
        self, modes: Sequence[Any], noise: Sequence[Any], shear: Table | None = None
    ) -> Struct:
        """Turn each patch's Butler handles into ``null_tests``, ``null_plot`` and ``footprint_plot``.

        With the tract's ``shear``, the environment must blind these tests as it did that table.
        """
        blinding = Blinding.from_environment()
        if shear is not None and constants_of(shear) != blinding.constants:
            raise InputError(
                "This job's environment does not blind as that of the tract's shear did, so the two would "
                f"give the hidden factor away. Set {PASSPHRASE_VARIABLE} as it was for anacalShear."
            )
        tests = NullTests(self.config.build_estimator(self.config.estimator), blinding)
        cells, flagged = [], []
        with threadpoolctl.threadpool_limits(1):
            for _, catalog in PatchStream(modes, noise):
                tests.add(catalog)
                cells.append(footprint_cells(catalog.noise))
                flagged.append(catalog.modes["x", "y", "flags"][catalog.modes["flags"] != 0])
        table = tests.table(estimator=(self.config.estimator, "", "Name of the estimator"))
        footprint = plot_footprint(
            *(vstack(parts, metadata_conflicts="silent") for parts in (cells, flagged))
        )
        return Struct(null_tests=table, null_plot=plot_null_tests(table), footprint_plot=footprint)
