"""Simulated coadds of a lensed sky."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft

from ..coadds.mosaic import Mosaic, tangent_wcs
from .observing import PIXEL_SCALE, Conditions, band_flux, psf_spectrum
from .population import BANDS, Galaxies, draw_galaxies, shear_matrix
from .render import render_spectrum

# Pixels rendered beyond the field and thrown away, so that its opposite edges are unrelated.
_PAD = 128


def simulate_coadds(
    shape: tuple[int, int],
    shear: complex | Callable[[np.ndarray, np.ndarray], np.ndarray] = 0j,
    *,
    seed: int = 0,
    conditions: Conditions | None = None,
    bands: Sequence[str] = BANDS,
    ra: float = 150.0,
    dec: float = 2.0,
    efficiency: Callable[[Galaxies], np.ndarray] | None = None,
) -> dict[str, Mosaic]:
    """Simulate a blended field in each band, with a noise realization, +x West and +y North.

    Parameters
    ----------
    shape : `tuple` [`int`, `int`]
        Height and width, in pixels of 0.2 arcsec.
    shear : `complex` or callable
        The reduced shear g1 + i g2, or a function that gives it at arcsec West and North of the centre.
        Galaxies are scattered evenly on the lensed sky, as shearing their positions would leave them.
    seed : `int`
        Fixes the galaxies and the noise.
    conditions : `Conditions`, optional
        By default, the paper's.
    bands : `~collections.abc.Sequence` [`str`]
        Any of g, r, i and z, and ``"griz"`` for their stack.
    ra, dec : `float`
        The centre, in degrees.
    efficiency : callable, optional
        Gives the factor of each galaxy's shear, as its redshift would. By default it is 1.
    """
    conditions = conditions or Conditions()
    rng = np.random.default_rng(seed)
    ny, nx = (scipy.fft.next_fast_len(n + _PAD, real=True) for n in shape)
    galaxies = draw_galaxies(
        rng,
        width=nx * PIXEL_SCALE,
        height=ny * PIXEL_SCALE,
        density=conditions.density,
        catsim=conditions.catsim,
    )
    centre = (np.array(shape[::-1]) - 1) / 2
    g = shear(*(galaxies.position - centre * PIXEL_SCALE).T) if callable(shear) else shear
    if efficiency is not None:
        g = g * efficiency(galaxies)
    galaxies = galaxies.distorted(shear_matrix(g), move=False)
    spectra = render_spectrum(
        galaxies, np.array([band_flux(galaxies, band) for band in bands]), (ny, nx), PIXEL_SCALE
    )
    images = scipy.fft.irfft2(spectra * psf_spectrum(conditions.psf, (ny, nx)), (ny, nx))[
        :, : shape[0], : shape[1]
    ]
    wcs = tangent_wcs(ra, dec, x=centre[0], y=centre[1], scale=PIXEL_SCALE)
    return {
        band: Mosaic(
            image=image + conditions.draw_noise(rng, shape, band),
            variance=conditions.noise(band) ** 2,
            psf=conditions.psf,
            wcs=wcs,
            noise=conditions.draw_noise(rng, shape, band),
        )
        for band, image in zip(bands, images, strict=True)
    }
