"""`AnacalDiagnosticsTask`: null tests and the footprint."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import threadpoolctl
from astropy.table import vstack
from lsst.pex.config import Field
from lsst.pipe.base import PipelineTask, PipelineTaskConfig, Struct

from ..analysis.null_tests import NullTests
from ..analysis.plots import plot_footprint, plot_null_tests
from .estimator_config import EstimatorFields
from .measure_config import TRACT
from .object_inputs import tract_output
from .tract import PatchInputs, PatchStream


class AnacalDiagnosticsConnections(PatchInputs, dimensions=TRACT):
    """Modes and noise in, a table and two plots out."""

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

    def run(self, modes: Sequence[Any], noise: Sequence[Any]) -> Struct:  # type: ignore[override]
        """Turn each patch's Butler handles into ``null_tests``, ``null_plot`` and ``footprint_plot``."""
        tests = NullTests(self.config.build_estimator(self.config.estimator))
        cells, flagged = [], []
        with threadpoolctl.threadpool_limits(1):
            for _, catalog in PatchStream(modes, noise):
                tests.add(catalog)
                own = catalog.noise["x_start", "x_stop", "y_start", "y_stop", "status", "area"]
                pixels = (own["x_stop"] - own["x_start"]) * (own["y_stop"] - own["y_start"])
                own["usable"] = own["area"].data / (pixels.data * (catalog.settings.pixel_scale / 60) ** 2)
                cells.append(own)
                flagged.append(catalog.modes["x", "y", "flags"][catalog.modes["flags"] != 0])
        table = tests.table()
        footprint = plot_footprint(
            *(vstack(parts, metadata_conflicts="silent") for parts in (cells, flagged))
        )
        return Struct(null_tests=table, null_plot=plot_null_tests(table), footprint_plot=footprint)
