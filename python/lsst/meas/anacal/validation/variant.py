"""An estimator as a campaign names it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..calculus.view import Observable
from ..estimators.estimator import Estimator
from ..estimators.registry import get_estimator, import_estimator
from ..estimators.samples import sample_weight
from ..modes.catalog import ModeCatalog


@dataclasses.dataclass(frozen=True)
class Variant:
    """A named estimator with changes, some of which break it on purpose so that a test can fail.

    Attributes
    ----------
    name : `str`
        The estimator's name, or its import path.
    parameters : `~collections.abc.Mapping`
        Changes to its parameters.
    correction : `str`
        Another noise correction, if not empty.
    cross_terms : `bool`
        If false, the covariance of shapelets with detection modes is set to zero.
    sample : `str`
        A sample, as `sample_weight` reads it.
    min_s2n : `float`
        If positive, the shear comes from the TXPipe export with this hard cut on S/N.
    selection_response : `bool`
        If false, the response of the sample or of the hard cut is left out.
    """

    name: str
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    correction: str = ""
    cross_terms: bool = True
    sample: str = ""
    min_s2n: float = 0.0
    selection_response: bool = True

    def estimator(self, *, as_used: bool = True) -> Estimator:
        """Build the estimator; with ``as_used`` false it always keeps its selection response."""
        estimator = (import_estimator if "." in self.name else get_estimator)(self.name).with_parameters(
            **self.parameters
        )
        if self.correction:
            estimator = estimator.with_correction(self.correction)
        if not self.sample:
            return estimator
        weight = sample_weight(self.sample)
        return estimator.times(_frozen(weight) if as_used and not self.selection_response else weight)

    def view(self, catalog: ModeCatalog) -> ModeCatalog:
        """Give the catalog as this variant sees it."""
        if self.cross_terms:
            return catalog
        is_peak = np.array([name.startswith("v") for name in catalog.names])
        noise = catalog.noise.copy()
        noise["covariance"] *= is_peak[:, None] == is_peak
        return ModeCatalog(catalog.modes, noise)


@functools.lru_cache(maxsize=64)
def _frozen(weight: Observable) -> Observable:
    return lambda q: jax.lax.stop_gradient(weight(q))
