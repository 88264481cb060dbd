"""A shear that is right at every order, from the response across it.

For an isotropic population and an estimator with no preferred direction, the mean of we lies along g. A
further small shear ε at 45 degrees to g only turns it, by adding ε (1 + |g|²) across it. So the response in
that direction, R⊥, obeys

    u = <we> / <R⊥> = g / (1 + |g|²)

for any weight, population and magnification. Where sources have different g, u is their mean under R⊥.
"""

from __future__ import annotations

import numpy as np

# The largest |u|, reached at |g| = 1. Only noise can give more.
MAX_RATIO = 0.5


def split_response(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the spin-0 and the complex spin-4 part of the response, for six terms along the last axis.

    The response along the shear direction exp(2iφ) is the first plus the real part of the second times
    exp(-4iφ). Across that direction it is the first minus the same.
    """
    r11, r12, r21, r22 = np.moveaxis(terms[..., 2:], -1, 0)
    return (r11 + r22) / 2, (r11 - r22 + 1j * (r12 + r21)) / 2


def response_across(terms: np.ndarray) -> np.ndarray:
    """Give R⊥, the response at 45 degrees to we, for each set of six summed terms along the last axis."""
    spin0, spin4 = split_response(terms)
    return spin0 - (spin4 * np.exp(-2j * np.arctan2(terms[..., 1], terms[..., 0]))).real


def stretch(ratio: np.ndarray) -> np.ndarray:
    """Give g / u, which is 1 + |g|², for each |u| under `MAX_RATIO`."""
    return 2 / (1 + np.sqrt(1 - 4 * np.square(ratio)))


def shear_jacobian(shear: np.ndarray) -> np.ndarray:
    """Give the 2 x 2 derivative of g by u, at the shear g1, g2."""
    square = shear @ shear
    return (1 + square) * (np.eye(2) + 2 * np.outer(shear, shear) / (1 - square))
