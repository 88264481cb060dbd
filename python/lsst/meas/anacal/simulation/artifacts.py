"""Stars, saturation, bad columns and cosmic rays."""

from __future__ import annotations

import dataclasses

import numpy as np

from .observing import PIXEL_SCALE
from .population import magnitude_to_flux

# Stars per square arcmin brighter than each magnitude: a high Galactic latitude.
_STAR_COUNTS = {10: 0.001, 14: 0.03, 17: 0.17, 20: 0.5, 23: 1.2, 26: 2.2}
# A 30 s visit saturates near magnitude 16, which is about this many nJy in the brightest pixel.
SATURATION = 5e4
# A reference catalog is complete to about this magnitude, and its stars are masked.
MASKED_MAGNITUDE = 18.0
# Defects that survive into the coadd, per square arcmin.
COLUMN_DENSITY = 0.2
COSMIC_RAY_DENSITY = 2.0


@dataclasses.dataclass(frozen=True)
class Stars:
    """Point sources: x and y in pixels, and their magnitudes."""

    x: np.ndarray
    y: np.ndarray
    magnitude: np.ndarray


def draw_stars(rng: np.random.Generator, *, side: int, brightest: float = 10.0) -> Stars:
    """Scatter stars fainter than ``brightest`` over a square of ``side`` pixels."""
    total = max(_STAR_COUNTS.values())
    rank = np.log(total * (1 - rng.uniform(size=rng.poisson(total * (side * PIXEL_SCALE / 60) ** 2))))
    magnitude = np.interp(rank, np.log(list(_STAR_COUNTS.values())), list(_STAR_COUNTS))
    magnitude = magnitude[magnitude >= brightest]
    x, y = rng.uniform(0, side, (2, len(magnitude)))
    return Stars(x, y, magnitude)


def point_spectrum(stars: Stars, shape: tuple[int, int]) -> np.ndarray:
    """Compute the real FFT of stars on a periodic image, exactly."""
    along_y = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(shape[0]), stars.y)) * magnitude_to_flux(
        stars.magnitude
    )
    return along_y @ np.exp(-2j * np.pi * np.outer(stars.x, np.fft.rfftfreq(shape[1])))


def add_defects(image: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Saturate an image and give it bad columns and unrepaired cosmic rays, in place.

    Returns
    -------
    bad, cosmic_rays : `numpy.ndarray`
        Masks of the saturated pixels and bad columns, and of the cosmic rays.
    """
    bad = image > SATURATION
    image[bad] = SATURATION
    rays = np.zeros(image.shape, bool)
    area = image.size * (PIXEL_SCALE / 60) ** 2
    for _ in range(rng.poisson(COLUMN_DENSITY * area)):
        y, x = (rng.uniform(size=2) * image.shape).astype(int)
        column = slice(y, y + rng.integers(50, 500)), x
        image[column], bad[column] = rng.choice([-300.0, 3000.0]), True
    for _ in range(rng.poisson(COSMIC_RAY_DENSITY * area)):
        angle, steps = rng.uniform(0, np.pi), np.arange(rng.integers(1, 15))[:, None]
        track = rng.uniform(size=2) * image.shape + steps * [np.sin(angle), np.cos(angle)]
        at = tuple((track.astype(int) % image.shape).T)
        image[at] += 10 ** rng.uniform(1.3, 3)
        rays[at] = True
    return bad, rays
