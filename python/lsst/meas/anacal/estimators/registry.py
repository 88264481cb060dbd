"""The estimators that have names."""

from __future__ import annotations

import functools
import importlib.resources
import json
import pkgutil
from typing import Any

from ..errors import EstimatorError
from . import at_peaks, published, tuned
from .estimator import Estimator, PeakRecipe

_PAPER_WEIGHTS = (published.flux_weight, published.size_weight, published.detection_weight)
_OWN_WEIGHTS = (tuned.threshold_weight, tuned.resolved_weight, tuned.peak_weight)
_TUNED = {
    "exact_pixels": tuned.combined_ellipticity,
    "second_order": tuned.second_order_ellipticity,
    "fourth_order": tuned.fourth_order_ellipticity,
}
PEAK_WEIGHTS = (tuned.threshold_weight, tuned.resolved_weight, at_peaks.firmness_weight)
_AT_PEAKS = PeakRecipe(at_peaks.peak_ellipticity, PEAK_WEIGHTS)
NAMES = ("paper", "original", "exact", *_TUNED, "forced")


def get_estimator(estimator: str | Estimator) -> Estimator:
    """Look up an estimator by name, or pass an `Estimator` through.

    Parameters
    ----------
    estimator : `str` or `Estimator`
        ``"paper"`` and ``"original"`` are published. The others are this project's own. ``"exact"`` works
        at peaks, or is ``"exact_pixels"`` on a catalog that has none. ``"second_order"`` and
        ``"fourth_order"`` are the parts of ``"exact_pixels"``, and ``"forced"`` has no detection weight.
    """
    if isinstance(estimator, Estimator):
        return estimator
    if not isinstance(estimator, str) or estimator not in NAMES:
        raise EstimatorError(
            f"Unknown estimator {estimator!r}; give an Estimator or one of {', '.join(NAMES)}."
        )
    return _build(estimator)


def import_estimator(path: str) -> Estimator:
    """Import an `Estimator` from a path such as ``package.module.NAME``."""
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise EstimatorError(f"Cannot import an estimator from {path!r}: {error}") from error
    if not isinstance(found, Estimator):
        raise EstimatorError(f"{path} is a {type(found).__name__}, not an Estimator.")
    return found


@functools.cache
def _build(name: str) -> Estimator:
    if name == "paper":
        return Estimator(published.generic_ellipticity, _PAPER_WEIGHTS, "second_order")
    if name == "original":
        return Estimator(published.original_ellipticity, _PAPER_WEIGHTS, "second_order")
    if name == "forced":
        return Estimator(
            published.generic_ellipticity, _OWN_WEIGHTS[:2], parameters={"c0": 10.0, "snr_rise": 6.0}
        )
    if name == "exact":
        parameters = _fitted("exact_pixels") | _fitted("exact")
        return Estimator(_TUNED["exact_pixels"], _OWN_WEIGHTS, parameters=parameters, at_peaks=_AT_PEAKS)
    return Estimator(_TUNED[name], _OWN_WEIGHTS, parameters=_fitted(name))


def _fitted(name: str) -> dict[str, Any]:
    return json.loads(importlib.resources.files(__package__).joinpath(f"parameters/{name}.json").read_text())
