"""Noiseless rings of GalSim galaxies, under PSFs whose wings are never cut."""

import functools
from typing import NamedTuple

import galsim
import numpy as np
import scipy.fft
import scipy.ndimage

from lsst.meas.anacal import estimate_shear, get_estimator, measure

SCALE = 0.2
# So small a shear keeps the cubic term of the steepest weights under 2e-4.
SHEAR = 0.002
ANGLES = (11, 56, 101, 146)


class Bias(NamedTuple):
    """The multiplicative bias of g1, and the additive bias as c1 + i c2."""

    m: float
    c: complex


def seeing(kind, fwhm):
    """Make a PSF of ellipticity 0.03. The von Karman one has an outer scale of 25 m, at 700 nm."""
    profiles = {
        "von Karman": lambda: _von_karman_of_unit_width().dilate(fwhm),
        "Kolmogorov": lambda: galsim.Kolmogorov(fwhm=fwhm),
        "Moffat": lambda: galsim.Moffat(2.5, fwhm=fwhm),
        "truncated Moffat": lambda: galsim.Moffat(2.5, fwhm=fwhm, trunc=3.0),
        "Gaussian": lambda: galsim.Gaussian(fwhm=fwhm),
        "Airy": lambda: galsim.Airy(lam_over_diam=fwhm, obscuration=0.31),
    }
    return profiles[kind]().shear(g=0.03, beta=20 * galsim.degrees)


@functools.cache
def _von_karman_of_unit_width():
    profile = galsim.VonKarman(lam=700, r0=0.1, L0=25)
    return profile.dilate(1 / profile.calculateFWHM())


def _spectrum(profile, period):
    """Give a profile's transform out to twice the Nyquist frequency, and the wave numbers."""
    step = 2 * np.pi / period
    values = profile.drawKImage(nx=2 * period, ny=2 * period, scale=step / SCALE).array
    return values, step * np.arange(-period, period)


def stamp_of(psf, side=35, offset=(0, 0)):
    """Cut the middle out of a PSF with its pixel. It is centred on pixel side // 2, plus ``offset``."""
    values, k = _spectrum(galsim.Convolve(psf, galsim.Pixel(SCALE), real_space=False), 256)
    across, down = (np.exp(1j * np.outer(np.arange(side) - side // 2 - d, k)) / 256 for d in offset)
    return (down @ values @ across.T).real


def padded(stamp, side=25):
    """Keep the middle of a 35-pixel stamp, as Piff's default model does."""
    cut = (35 - side) // 2
    return np.pad(stamp[cut:-cut, cut:-cut], cut)


def noisy(stamp, snr, rng):
    """Add white noise, as if the stamp were one star of this signal-to-noise ratio."""
    return stamp + rng.normal(size=stamp.shape) * np.linalg.norm(stamp) / snr


def turned_and_coadded(stamp):
    """Fade a 35-pixel stamp as a coadd does whose visits have 25-pixel models, turned by five angles."""
    model = padded(np.ones((35, 35)))
    return stamp * np.mean([scipy.ndimage.rotate(model, a, reshape=False) for a in (3, 17, 41, 66, 80)], 0)


def ring_pair(psf, radius, flux, *, lattice=(34, 21), tile=72):
    """Draw two images of disks with this half-light radius, sheared by +SHEAR and by -SHEAR.

    ``psf`` is a GalSim profile, or an odd stamp that is the whole PSF. Each disk has a periodic tile, which
    keeps all its light. Each of four angles is drawn at the sub-pixel offsets of a Fibonacci ``lattice``.
    """
    pixel, k = _spectrum(galsim.Pixel(SCALE), tile)
    if isinstance(psf, np.ndarray):
        waves = np.exp(-1j * np.outer(k, np.arange(len(psf)) - len(psf) // 2)) * (np.abs(k) < np.pi)[:, None]
        blur = waves @ psf @ waves.T / psf.sum()
    else:
        blur = _spectrum(psf, tile)[0] * pixel
    count, stride = lattice
    offsets = (np.outer([1, stride], np.arange(count)) + np.array([[0.3], [0.4]])) / count % 1 - 0.5
    across, down = np.exp(-1j * (tile // 2 + offsets[..., None]) * k).astype(np.complex64)

    def row(angle, g1):
        disk = galsim.Exponential(half_light_radius=radius, flux=flux)
        disk = disk.shear(g=0.2, beta=angle * galsim.degrees).shear(g1=g1)
        shifted = (blur * _spectrum(disk, tile)[0]).astype(np.complex64) * across[:, None] * down[..., None]
        return np.hstack(scipy.fft.ifft2(shifted.reshape(count, 2, tile, 2, tile).sum(axis=(1, 3))).real)

    return [np.vstack([row(angle, g1) for angle in ANGLES]) for g1 in (SHEAR, -SHEAR)]


def biases(pair, psf, estimators=("exact",), **options):
    """Measure a pair of images, or of dicts of bands. They have no noise, so none is corrected for."""
    catalogs = [measure(image, psf, 1.0, SCALE, **options) for image in pair]
    found = []
    for name in estimators:
        results = (estimate_shear(c, get_estimator(name).with_correction("none")) for c in catalogs)
        plus, minus = (complex(result.g1, result.g2) for result in results)
        found.append(Bias((plus - minus).real / (2 * SHEAR) - 1, (plus + minus) / 2))
    return found
