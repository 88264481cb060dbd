"""Comparing the predicted effect of a wrong PSF model with a finite difference, on noisy blended fields."""

from __future__ import annotations

import collections
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.fft

from ..estimators.objects import apply_estimator
from ..modes.arrays import measure
from ..modes.catalog import ModeCatalog
from ..simulation.observing import PIXEL_SCALE
from .scene import WRAP, wrap
from .sums import total_terms
from .variant import Variant

# Errors in the second and the fourth moments whose effect is still linear, in arcsec to those powers.
STEPS = {"T": 0.004, "Q": 0.004, "K": 0.002}


def wrong_psf(stamp: np.ndarray, pixel_scale: float = PIXEL_SCALE, **errors: float) -> np.ndarray:
    """Convolve a stamp with a kernel that has some of the cumulants that `psf_response` defines."""
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, pixel_scale) for n in stamp.shape), indexing="ij")
    k2, plus, cross = kx**2 + ky**2, kx**2 - ky**2, 2 * kx * ky
    terms = {"T": -k2 / 4, "Q1": -plus / 4, "Q2": -cross / 4}
    terms |= {"K0": k2**2 / 64, "K1": k2 * plus / 48, "K2": k2 * cross / 48}
    exponent = sum((value * terms[name] for name, value in errors.items()), 0 * k2)
    # A fourth cumulant alone would grow without limit, at wave numbers that no mode reaches.
    return scipy.fft.ifft2(scipy.fft.fft2(stamp) * np.exp(np.clip(exponent, -3, 1))).real


def psf_sums(
    image: np.ndarray, g1: float, stamp: np.ndarray, variance: float, variants: Mapping[str, Variant]
) -> Iterator[tuple[str, dict[str, float]]]:
    """Measure a periodic image of shear ``g1`` with right and wrong models, and give each variant's sums.

    The errors of spin 2 are put in the first component under a positive shear, and else in the second.
    """
    image, component = wrap(image), int(g1 < 0)

    def measured(**errors: float) -> ModeCatalog:
        model = wrong_psf(np.pad(stamp, 4), **errors)
        return measure(image, model, variance, PIXEL_SCALE, sigma_h=0.52, border=WRAP, whole_psf=True)

    sums: dict[str, dict[str, float]] = collections.defaultdict(lambda: collections.defaultdict(float))
    right = measured()
    for name, variant in variants.items():
        terms = apply_estimator(variant.estimator(), right, psf=True)
        assert terms.psf is not None
        we1, _, r11, _, _, r22 = terms.values.sum(axis=0)
        by_q, by_k = terms.psf.sum(axis=0)
        sums[name] |= {"signal": we1 / g1, "r11": r11, "r": (r11 + r22) / 2, "by_q": by_q, "by_k": by_k}
    for label, error in {"t": "T", "k0": "K0", "q": f"Q{component + 1}", "k": f"K{component + 1}"}.items():
        for step in (STEPS[error[0]], -STEPS[error[0]]):
            catalog = measured(**{error: step})
            for name, variant in variants.items():
                slope = total_terms(variant, catalog) / (2 * step)
                if label in ("t", "k0"):
                    sums[name][f"signal_{label}"] += slope[0] / g1
                    sums[name][f"r11_{label}"] += slope[2]
                else:
                    sums[name][f"we_{label}"] += slope[component]
    yield from sums.items()
