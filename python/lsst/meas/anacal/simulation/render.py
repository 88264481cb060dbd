"""A fast renderer of periodic scenes.

Each galaxy's transform is evaluated on a stamp just large enough for it. Stamps carry a narrow Gaussian blur,
which keeps them compact and band-limited; it is divided out of the whole scene afterwards.
"""

from __future__ import annotations

import functools

import galsim
import numpy as np
import scipy.fft

from .population import Galaxies

BLUR = 1.3
STAMP_SIZES = np.array([16, 24, 32, 48, 64, 96, 128, 192, 256])
# A stamp reaches out to where the profile has fallen below this many nJy per pixel.
FAINT = 0.004
_DISK_SCALE = 1 / 1.678347
_BULGE_TRUNCATION = 10.0
_TABLE_STEP = 0.002


def wave_grid(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Give kx as a row and ky as a column, for the real FFT of an image."""
    return 2 * np.pi * np.fft.rfftfreq(shape[1])[None, :], 2 * np.pi * np.fft.fftfreq(shape[0])[:, None]


def bulge_profile() -> galsim.GSObject:
    """Make the bulge of unit flux and half-light radius."""
    return galsim.DeVaucouleurs(half_light_radius=1, trunc=_BULGE_TRUNCATION)


@functools.cache
def _bulge_table() -> np.ndarray:
    """Tabulate the bulge's transform against the square root of k."""
    profile = bulge_profile()
    roots = np.arange(0, 12, _TABLE_STEP)
    return np.array([profile.kValue(root**2, 0).real for root in roots], np.float32)


def _squared_k(matrices: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    form = (matrices @ matrices.swapaxes(1, 2)).reshape(-1, 4).astype(np.float32)
    basis = np.array(np.broadcast_arrays(kx * kx, kx * ky, kx * ky, ky * ky), np.float32)
    return np.maximum(form @ basis.reshape(4, -1), 0).reshape(-1, *basis.shape[1:])


def unit_stamps(
    galaxies: Galaxies, rows: np.ndarray, offsets: np.ndarray, size: int, scale: float
) -> np.ndarray:
    """Draw some galaxies at unit flux, blurred by `BLUR`, at offsets from pixel ``size // 2``."""
    kx, ky = wave_grid((size, size))
    fraction = galaxies.bulge_fraction[rows, None, None].astype(np.float32)
    t = 1 + _squared_k(galaxies.disk[rows] * (_DISK_SCALE / scale), kx, ky)
    profile = (1 - fraction) / (t * np.sqrt(t))
    bulged = np.flatnonzero(fraction)
    roots = np.sqrt(np.sqrt(_squared_k(galaxies.bulge[rows[bulged]] / scale, kx, ky)))
    profile[bulged] += fraction[bulged] * _bulge_table().take(
        (roots / _TABLE_STEP + 0.5).astype(int), mode="clip"
    )
    along_x, along_y = (
        np.exp(-1j * k * (offset[:, None, None] + size // 2) - (k * BLUR) ** 2 / 2).astype(np.complex64)
        for k, offset in zip((kx, ky), offsets.T, strict=True)
    )
    return scipy.fft.irfft2(profile * along_x * along_y, (size, size))


def stamp_sizes(galaxies: Galaxies, brightness: np.ndarray, scale: float) -> np.ndarray:
    """Choose the side of the stamp that holds each galaxy, at its greatest flux."""
    radii = []
    for matrices, share in (
        (galaxies.disk, 1 - galaxies.bulge_fraction),
        (galaxies.bulge, galaxies.bulge_fraction),
    ):
        length = np.sqrt((matrices**2).sum(axis=2).max(axis=1)) / scale
        area = 2 * np.pi * (np.abs(np.linalg.det(matrices)) * (_DISK_SCALE / scale) ** 2 + BLUR**2)
        radii.append((length, np.log(np.maximum(brightness * share / (area * FAINT), 1))))
    (disk, disk_folds), (bulge, bulge_folds) = radii
    outer = np.maximum(disk * _DISK_SCALE * disk_folds, bulge * np.minimum(bulge_folds, _BULGE_TRUNCATION))
    radius = np.hypot(outer, BLUR * np.sqrt(2 * np.maximum(disk_folds, bulge_folds)))
    return STAMP_SIZES[np.searchsorted(STAMP_SIZES[:-1], 2 * radius + 2)]


def render_spectrum(
    galaxies: Galaxies, fluxes: np.ndarray, shape: tuple[int, int], scale: float
) -> np.ndarray:
    """Compute the real FFT of a periodic scene, before any PSF.

    Parameters
    ----------
    galaxies : `Galaxies`
        The galaxies. Pixel (0, 0) is centred on the origin of their positions.
    fluxes : `numpy.ndarray`
        A row for each image wanted, with the flux of every galaxy.
    shape : `tuple` [`int`, `int`]
        Height and width in pixels, which are also the periods.
    scale : `float`
        Side of a pixel, in arcsec.
    """
    pixels = galaxies.position / scale
    centres = np.round(pixels).astype(int)
    sizes = stamp_sizes(galaxies, np.abs(fluxes).max(axis=0), scale)
    pad = int(sizes.max(initial=0))
    canvas = np.zeros((len(fluxes), shape[0] + pad, shape[1] + pad), np.float32)
    for size in np.unique(sizes).tolist():
        group = np.flatnonzero(sizes == size)
        for rows in np.array_split(group, 1 + len(group) * size**2 // 200_000):
            stamps = unit_stamps(galaxies, rows, pixels[rows] - centres[rows], size, scale)
            stamps = stamps[:, None] * fluxes[:, rows].T[..., None, None].astype(np.float32)
            for (x, y), stamp in zip(
                ((centres[rows] - size // 2) % shape[::-1]).tolist(), stamps, strict=True
            ):
                canvas[:, y : y + size, x : x + size] += stamp
    for axis, period in ((1, shape[0]), (2, shape[1])):
        canvas, *overhangs = np.split(canvas, range(period, canvas.shape[axis], period), axis)
        for overhang in overhangs:
            canvas[tuple(map(slice, overhang.shape))] += overhang
    kx, ky = wave_grid(shape)
    # Past the Nyquist circle the blur leaves nothing to recover, and no PSF used here passes anything.
    k2 = (kx**2 + ky**2).astype(np.float32)
    return scipy.fft.rfft2(canvas) * np.where(k2 < 3.0**2, np.exp(k2 * np.float32(BLUR**2 / 2)), 0)
