"""Weak-lensing shear from Rubin coadds, by FPFS with analytic calibration."""

from __future__ import annotations

from ._lazy import lazy_exports

_HOMES = {
    "errors": ("AnacalError", "AnacalWarning", "EstimatorError", "InputError", "NoSourcesError", "PsfError"),
    "modes.arrays": ("measure",),
    "modes.catalog": ("ModeCatalog",),
    "modes.status": ("CellStatus", "Flag"),
    "estimators.estimator": ("Estimator",),
    "results.export": ("export_txpipe",),
    "calculus.functionals": ("anisotropy_bias", "exact_response", "noise_bias", "response"),
    "estimators.objects": ("evaluate",),
    "estimators.published": (
        "detection_weight",
        "flux_weight",
        "generic_ellipticity",
        "original_ellipticity",
        "size_weight",
    ),
    "estimators.registry": ("get_estimator",),
    "estimators.samples": ("magnitude", "sample_weight"),
    "results.shear": ("ShearResult", "estimate_shear"),
    "estimators.steps": ("polynomial_step", "sine_step"),
    "estimators.tuned": ("peak_weight",),
    "calculus.view": ("Modes",),
    "analysis.correlations": ("shear_correlation", "tangential_profile"),
    "analysis.maps": ("convergence_map", "shear_map", "to_healsparse"),
}

__all__, __getattr__ = lazy_exports(__name__, _HOMES)
