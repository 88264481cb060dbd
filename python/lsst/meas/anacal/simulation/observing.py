"""Observing conditions: the PSF and the noise."""

from __future__ import annotations

import dataclasses
import functools
import math

import galsim
import numpy as np
import scipy.fft

from ..errors import InputError
from .population import BANDS, Galaxies
from .render import wave_grid

PIXEL_SCALE = 0.2
PSF_SIDE = 35
# Noise of a ten-year coadd, in nJy per pixel.
TEN_YEAR_NOISE = dict(zip(BANDS, (1.14, 1.35, 2.16, 4.19), strict=True))
# The name of the inverse-variance sum of the four bands, on which the paper measures.
STACK = "griz"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Conditions:
    """What a simulated sky holds and how it is observed. The defaults are the paper's.

    Attributes
    ----------
    seeing : `float`
        FWHM, in arcsec, of a Moffat PSF with beta = 2.5.
    psf_e1, psf_e2 : `float`
        Ellipticity of the PSF, as (a - b) / (a + b).
    years : `float`
        Depth, in years of survey.
    correlated : `bool`
        Correlate the noise as warping with a Lanczos-3 kernel does.
    density : `float` or `None`
        Galaxies per square arcmin; see `draw_galaxies`.
    catsim : `str`
        A CatSim file to draw galaxies from.
    """

    seeing: float = 0.8
    psf_e1: float = 0.0
    psf_e2: float = 0.0
    years: float = 10.0
    correlated: bool = False
    density: float | None = None
    catsim: str = ""

    def __post_init__(self) -> None:
        if not (0.5 <= self.seeing <= 3 and self.years > 0 and math.hypot(self.psf_e1, self.psf_e2) < 0.5):
            raise InputError(
                f"Seeing must be 0.5 to 3 arcsec, years positive and the PSF's |e| below 0.5: {self}."
            )

    @property
    def psf(self) -> np.ndarray:
        """The PSF stamp. It is the whole PSF: simulations put no light outside it."""
        return _moffat(self.seeing, self.psf_e1, self.psf_e2)

    def noise(self, band: str = STACK) -> float:
        """Give the pixel noise, in nJy, before any warping."""
        inverse = sum(TEN_YEAR_NOISE[b] ** -2 for b in (BANDS if band == STACK else [band]))
        return math.sqrt(10 / self.years / inverse)

    def noise_power(self, shape: tuple[int, ...]) -> np.ndarray:
        """Give the noise power over its white level, on the real FFT grid of an image."""
        kx, ky = wave_grid(shape)
        return _lanczos_power(kx) * _lanczos_power(ky) if self.correlated else np.ones((ky.size, kx.size))

    def draw_noise(self, rng: np.random.Generator, shape: tuple[int, ...], band: str = STACK) -> np.ndarray:
        """Draw a periodic image of noise."""
        noise = rng.standard_normal(shape, np.float32) * np.float32(self.noise(band))
        if not self.correlated:
            return noise
        return scipy.fft.irfft2(
            scipy.fft.rfft2(noise) * np.sqrt(self.noise_power(shape), dtype=np.float32), shape
        )


def band_flux(galaxies: Galaxies, band: str = STACK) -> np.ndarray:
    """Give the galaxies' fluxes in one band, or in the stack of all four."""
    if band != STACK:
        return galaxies.flux[:, BANDS.index(band)]
    return np.average(galaxies.flux, axis=1, weights=[TEN_YEAR_NOISE[b] ** -2 for b in BANDS])


def psf_spectrum(stamp: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Transform a centred stamp onto the real FFT grid of an image."""
    kx, ky = wave_grid(shape)
    x = np.arange(len(stamp)) - len(stamp) // 2
    left, right = (
        np.exp(-1j * ky * x).astype(np.complex64),
        np.exp(-1j * x[:, None] * kx).astype(np.complex64),
    )
    return left @ (stamp.astype(np.complex64) @ right)


@functools.lru_cache(maxsize=64)
def _moffat(seeing: float, e1: float, e2: float) -> np.ndarray:
    profile = galsim.Moffat(beta=2.5, fwhm=seeing).shear(g1=e1, g2=e2)
    side = max(PSF_SIDE, 2 * math.ceil(4.2 * seeing / PIXEL_SCALE) + 1)
    stamp = profile.drawImage(nx=side, ny=side, scale=PIXEL_SCALE, dtype=float).array
    return stamp / stamp.sum()


def _lanczos_power(k: np.ndarray) -> np.ndarray:
    """Average the power that Lanczos-3 interpolation passes over all sub-pixel shifts."""
    x = np.arange(-2, 4) - (np.arange(16)[:, None] + 0.5) / 16
    taps = np.sinc(x) * np.sinc(x / 3)
    taps /= taps.sum(axis=1, keepdims=True)
    return np.mean(np.abs(np.sum(taps * np.exp(-1j * k[..., None, None] * x), axis=-1)) ** 2, axis=-1)
