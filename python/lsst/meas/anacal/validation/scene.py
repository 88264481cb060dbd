"""One independent piece of simulated sky."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..errors import InputError
from ..simulation.observing import PIXEL_SCALE, STACK, Conditions, band_flux, psf_spectrum
from ..simulation.population import draw_galaxies
from ..simulation.render import render_spectrum

SIDE = 1000
BORDER = 20
WRAP = 32
# The searched part of a scene is cut into this many subfields along each axis.
SUBFIELDS = 4
SUBFIELD_SIDE = (SIDE - 2 * BORDER) // SUBFIELDS
SUBFIELD_AREA = (SUBFIELD_SIDE * PIXEL_SCALE / 60) ** 2
# The optimizer draws from this stream, and no campaign may.
TRAINING_STREAM = "training"


class Scene:
    """A periodic field of blended galaxies, fixed by the name of a random stream and an index in it."""

    def __init__(self, conditions: Conditions, stream: str, index: int, side: int = SIDE) -> None:
        self.conditions = conditions
        self.shape = (side, side)
        self.rng = np.random.default_rng([zlib.crc32(stream.encode()), index])
        size = side * PIXEL_SCALE
        self.galaxies = draw_galaxies(
            self.rng, width=size, height=size, density=conditions.density, catsim=conditions.catsim
        )

    def spectra(self, bands: Sequence[str] = (STACK,), *, ring_partner: bool = False) -> np.ndarray:
        """Render the real FFT of the sky in each band, before the PSF."""
        galaxies = self.galaxies.ring_partner() if ring_partner else self.galaxies
        fluxes = np.array([band_flux(galaxies, band) for band in bands])
        return render_spectrum(galaxies, fluxes, self.shape, PIXEL_SCALE)

    def observe(self, spectra: np.ndarray, psf: np.ndarray | None = None) -> np.ndarray:
        """Convolve spectra with a PSF, by default that of the conditions, into noiseless images."""
        stamp = self.conditions.psf if psf is None else psf
        return scipy.fft.irfft2(spectra * psf_spectrum(stamp, self.shape), self.shape)

    def noise(self, band: str = STACK) -> np.ndarray:
        """Draw the next image of noise."""
        return self.conditions.draw_noise(self.rng, self.shape, band)


def subfield_sums(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum the rows of ``values`` in each subfield, leaving out objects in the border."""
    column, row = (np.floor((np.asarray(p) + 0.5 - BORDER) / SUBFIELD_SIDE).astype(int) for p in (x, y))
    inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < SUBFIELDS)
    sums = np.zeros((SUBFIELDS**2, *values.shape[1:]))
    np.add.at(sums, (row * SUBFIELDS + column)[inside], values[inside])
    return sums


def stretch(spectrum: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Move each harmonic of a square scene's real FFT onto the grid of another shape.

    That stretches the periodic scene to fit the new shape: an exact shear of shapes and positions alike, with
    g1 = (nx - ny) / (nx + ny), and no second rendering. White noise stays white under it.
    """
    half, columns = (min(len(spectrum), shape[0]) - 1) // 2, (min(len(spectrum), shape[1]) + 1) // 2
    out = np.zeros((shape[0], shape[1] // 2 + 1), spectrum.dtype)
    out[: half + 1, :columns] = spectrum[: half + 1, :columns]
    out[-half:, :columns] = spectrum[-half:, :columns]
    return out


def sheared_shape(side: int, g1: float) -> tuple[int, int]:
    """Give the shape that `stretch` needs to apply a shear; ``g1 * side`` must be a whole number."""
    change = round(g1 * side)
    if abs(change - g1 * side) > 1e-9:
        raise InputError(f"A shear of {g1} does not stretch {side} pixels by a whole number.")
    return side - change, side + change


def wrap(image: np.ndarray) -> np.ndarray:
    """Continue a periodic image by `WRAP` pixels, so that all of it can be measured."""
    return np.pad(image, WRAP, mode="wrap")
