"""The colours that the PSF is fitted against, which must be the same for stars and for galaxies."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

_MAGNITUDES_PER_LOG = 2.5 / math.log(10)


def colour_index(fluxes: Sequence[np.ndarray], noises: Sequence[np.ndarray]) -> np.ndarray:
    """Give a colour in magnitudes, from the fluxes of two or three bands, the bluest first, and their noise.

    That of two bands is the difference of their asinh magnitudes. That of three is the first less the last
    for a power law. But it reads those two only through the difference of their fluxes, over the flux of the
    middle band, so it stays right on average where the first or the last is too faint to detect.
    """
    if len(fluxes) == 3:
        blue, middle, red = fluxes
        return 2 * _MAGNITUDES_PER_LOG * np.arcsinh((red - blue) / (2 * np.hypot(middle, noises[1])))
    blue, red = (np.arcsinh(f / (2 * noise)) + np.log(noise) for f, noise in zip(fluxes, noises, strict=True))
    return _MAGNITUDES_PER_LOG * (red - blue)
