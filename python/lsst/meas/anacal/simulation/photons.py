"""The photon noise of the sources themselves."""

from __future__ import annotations

import numpy as np

from .observing import PIXEL_SCALE, TEN_YEAR_NOISE
from .population import magnitude_to_flux

# A dark sky at Rubin, in magnitudes per square arcsec. A brighter one makes the sources' photons matter less.
SKY_BRIGHTNESS = {"g": 22.3, "r": 21.2, "i": 20.5, "z": 19.6}


def sky_level() -> float:
    """Give the brightness, in nJy per pixel, at which a flat-spectrum source doubles the stack's variance."""
    skies = np.array([magnitude_to_flux(SKY_BRIGHTNESS[band]) for band in TEN_YEAR_NOISE]) * PIXEL_SCALE**2
    return float(1 / np.average(1 / skies, weights=[noise**-2 for noise in TEN_YEAR_NOISE.values()]))


def relative_variance(sources: np.ndarray) -> np.ndarray:
    """Give each pixel's variance over that of blank sky, for a noiseless image in nJy.

    A coadd's pixel holds so many photons, about 10^5, that their noise is Gaussian.
    """
    return 1 + sources / np.float32(sky_level())
