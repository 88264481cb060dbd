"""The PipelineTasks: connections, config and status around the rest of the package."""

from __future__ import annotations

from .._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "measure": ("AnacalMeasureTask",),
        "measure_config": ("AnacalMeasureConfig",),
        "shear": ("AnacalShearConfig", "AnacalShearTask"),
        "survey": ("AnacalSurveyConfig", "AnacalSurveyTask"),
        "maps": ("AnacalMapConfig", "AnacalMapTask"),
        "diagnostics": ("AnacalDiagnosticsConfig", "AnacalDiagnosticsTask"),
        "correlate": ("AnacalCorrelateConfig", "AnacalCorrelateTask"),
    },
)
