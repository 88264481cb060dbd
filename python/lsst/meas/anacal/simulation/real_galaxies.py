"""Scenes whose galaxies are the Hubble Space Telescope's images of real ones."""

from __future__ import annotations

import functools
from pathlib import Path

import galsim
import numpy as np
import scipy.fft

from ..errors import InputError
from .observing import PIXEL_SCALE, band_flux
from .population import BANDS, Galaxies, magnitude_to_flux
from .render import BLUR, render_spectrum, wave_grid

# Galaxies brighter than this in i are replaced, each by one of so many real ones of the nearest magnitudes.
FAINTEST = 26.0
CHOICES = 10
# A larger catalog is cut to a random sample of this many for each scene, since each must be drawn.
MAX_DRAWN = 100
STAMP = 65


@functools.lru_cache(maxsize=1)
def read_catalog(path: str) -> galsim.RealGalaxyCatalog:
    """Open the FITS table of a `galsim.RealGalaxyCatalog`, whose images lie beside it."""
    try:
        catalog = galsim.RealGalaxyCatalog(Path(path).name, dir=str(Path(path).parent))
        count = len(catalog.mag)
    except (OSError, KeyError, IndexError, ValueError, TypeError) as error:
        raise InputError(f"{path} is not the table of a GalSim RealGalaxyCatalog: {error}") from error
    if count < CHOICES:
        raise InputError(f"{path} has {count} galaxies, and at least {CHOICES} are needed.")
    return catalog


@functools.lru_cache(maxsize=MAX_DRAWN)
def _profile(path: str, index: int) -> galsim.GSObject:
    return galsim.RealGalaxy(read_catalog(path), index=index, flux=1)


def real_spectrum(galaxies: Galaxies, side: int, path: str, rng: np.random.Generator) -> np.ndarray:
    """Compute the real FFT of a square periodic scene before any PSF, with real galaxies for the bright ones.

    A real galaxy takes the flux of the one that it replaces, and the pixel nearest to its position. It is
    turned and mirrored at random. The noise of its image counts as part of the galaxy.
    """
    catalog = read_catalog(path)
    drawn = rng.permutation(len(catalog))[:MAX_DRAWN]
    drawn = drawn[np.argsort(catalog.mag[drawn], kind="stable")]
    # As in `render_spectrum`, a blur keeps the stamps compact and is divided out afterwards.
    blur = galsim.Gaussian(sigma=BLUR * PIXEL_SCALE)
    stamps = [
        galsim.Convolve(_profile(path, index).rotate(rng.uniform(0, 360) * galsim.degrees), blur)
        .drawImage(nx=STAMP, ny=STAMP, scale=PIXEL_SCALE, method="no_pixel")
        .array
        for index in drawn.tolist()
    ]

    in_i, flux = galaxies.flux[:, BANDS.index("i")], band_flux(galaxies)
    is_real = in_i > magnitude_to_flux(FAINTEST)
    rank = np.searchsorted(-magnitude_to_flux(catalog.mag[drawn]), -in_i)
    choice = np.clip(rank - CHOICES // 2, 0, len(drawn) - CHOICES) + rng.integers(CHOICES, size=len(rank))
    canvas, offset = np.zeros((side, side), np.float32), np.arange(STAMP) - STAMP // 2
    for row in np.flatnonzero(is_real):
        x, y = (np.round(galaxies.position[row, :, None] / PIXEL_SCALE).astype(int) + offset) % side
        stamp = np.rot90(stamps[choice[row]], rng.integers(4))
        canvas[y[:, None], x] += flux[row] * (stamp.T if rng.integers(2) else stamp)

    kx, ky = wave_grid((side, side))
    k2 = kx**2 + ky**2
    real = scipy.fft.rfft2(canvas) * np.where(k2 < 3.0**2, np.exp(k2 * BLUR**2 / 2), 0)
    return real + render_spectrum(galaxies, (flux * ~is_real)[None], (side, side), PIXEL_SCALE)[0]
