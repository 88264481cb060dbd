"""Coadds as Rubin's DP2 delivers them: poor seeing, cut PSF stamps, masks of many visits, and an edge."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import galsim
import numpy as np
import scipy.fft
import scipy.optimize

from ..coadds.cell_coadd import MASK_FRACTION
from ..coadds.mosaic import Mosaic, tangent_wcs
from ..errors import InputError
from .observing import PIXEL_SCALE, Conditions, band_flux
from .population import BANDS, draw_galaxies, shear_matrix
from .render import render_spectrum, wave_grid

CELL = 150
STAMP = 35
MAX_VISITS = 250
VISITS_PER_YEAR = 18
# The FWHM of the even and of the odd visits, over the band's.
SEEING_RATIOS = (0.9, 1.1)
# The chance that a gap between chips keeps a visit out of a cell.
GAP_CHANCE = 0.15
# Pixels rendered beyond the field and thrown away, so that its opposite edges are unrelated.
_PAD = 128
# The step, in the square root of k, of the table of a PSF's transform.
_TABLE_STEP = 0.004


class Defect(NamedTuple):
    """Straight marks on a visit: the share of its pixels that they cover, and their size in pixels."""

    share: float
    length: int
    width: int


# Over 30 visits these cover about 5% and 20% of the pixels, as in a real HSC coadd.
COSMIC_RAYS = Defect(share=0.002, length=8, width=3)
BAD_COLUMNS = Defect(share=0.009, length=400, width=3)


@dataclasses.dataclass(frozen=True)
class Seeing:
    """An atmospheric PSF with all its wings.

    Attributes
    ----------
    fwhm : `float`
        In arcsec, before the pixel response.
    outer_scale : `float`
        In metres, for von Kármán turbulence; infinite for Kolmogorov's, whose wings are the widest.
    ellipticity : `complex`
        e1 + i e2, as (a - b) / (a + b).
    """

    fwhm: float
    outer_scale: float = math.inf
    ellipticity: complex = 0j

    def profile(self, ratio: float = 1.0) -> galsim.GSObject:
        """Make the PSF, with ``ratio`` times the FWHM."""
        shear = galsim.Shear(g1=self.ellipticity.real, g2=self.ellipticity.imag)
        return _unit_profile(self.outer_scale).dilate(self.fwhm * ratio).shear(shear)

    def spectrum(self, shape: tuple[int, int], ratio: float = 1.0) -> np.ndarray:
        """Give the transform of that PSF and the pixel, on the real FFT grid of an image."""
        kx, ky = (k.astype(np.float32) for k in wave_grid(shape))
        (a, b), (c, d) = (shear_matrix(self.ellipticity) * self.fwhm * ratio / PIXEL_SCALE).tolist()
        steps = np.sqrt(np.hypot(a * kx + c * ky, b * kx + d * ky)) / _TABLE_STEP
        table = _radial_table(self.outer_scale)
        below = np.minimum(steps.astype(np.int32), len(table) - 2)
        atmosphere = table[below] + np.diff(table)[below] * (steps - below).astype(np.float32)
        return atmosphere * np.sinc(kx / (2 * np.pi)) * np.sinc(ky / (2 * np.pi))


DP2_SEEING = {
    "g": Seeing(1.45, outer_scale=25.0, ellipticity=0.03),
    "r": Seeing(1.3, ellipticity=0.03j),
    "i": Seeing(1.15, outer_scale=25.0, ellipticity=-0.018 + 0.024j),
    "z": Seeing(1.0, ellipticity=0.024 + 0.018j),
}


def simulate_dp2(
    shape: tuple[int, int],
    shear: complex = 0j,
    *,
    seed: int = 0,
    seeing: Mapping[str, Seeing] = DP2_SEEING,
    visits: int = 30,
    covered: float = 0.7,
    ra: float = 150.0,
    dec: float = 2.0,
) -> dict[str, Mosaic]:
    """Simulate a blended field at the edge of a survey, with +x West and +y North.

    Each band is the mean of its visits, of which half are sharper and half broader. As in Rubin's cell
    coadds, a cell takes only the visits that cover all of it, and its PSF is their mean, cut to 35 pixels. A
    visit's cosmic rays are interpolated over, and its bad columns are left out. The mask is the OR of the
    visits' masks, and the mask fraction is the share of the visits that were interpolated or left out.

    Parameters
    ----------
    shape : `tuple` [`int`, `int`]
        Height and width, in pixels of 0.2 arcsec.
    shear : `complex`
        The reduced shear g1 + i g2.
    seed : `int`
        Fixes the galaxies, the visits and the noise.
    seeing : `~collections.abc.Mapping` [`str`, `Seeing`]
        The PSF of each band to simulate, among g, r, i and z.
    visits : `int`
        The number of visits in each band.
    covered : `float`
        The survey ends on the line where x / width + y / height is twice this. The visits thin out towards
        it, each band in its own way, and cells past it do not exist. Above 1.2 the field is all covered.
    ra, dec : `float`
        The centre, in degrees.
    """
    if not 1 <= visits <= MAX_VISITS or not seeing or not set(seeing) <= set(BANDS):
        raise InputError(
            f"Give 1 to {MAX_VISITS} visits and bands among {BANDS}, not {visits} and {list(seeing)}."
        )
    rng = np.random.default_rng(seed)
    ny, nx = (scipy.fft.next_fast_len(n + _PAD, real=True) for n in shape)
    galaxies = draw_galaxies(rng, width=nx * PIXEL_SCALE, height=ny * PIXEL_SCALE)
    galaxies = galaxies.distorted(shear_matrix(shear), move=False)
    fluxes = np.array([band_flux(galaxies, band) for band in seeing])
    spectra = render_spectrum(galaxies, fluxes, (ny, nx), PIXEL_SCALE)
    wcs = tangent_wcs(ra, dec, x=(shape[1] - 1) / 2, y=(shape[0] - 1) / 2, scale=PIXEL_SCALE)
    one_visit = Conditions(years=1 / VISITS_PER_YEAR, correlated=True)

    mosaics = {}
    for (band, psf), spectrum in zip(seeing.items(), spectra, strict=True):
        stack = _draw_visits(rng, shape, visits, covered)
        kept = stack.kept.sum(axis=0, dtype=np.float32)
        no_data = kept == 0
        per_visit = 1 / np.maximum(kept, 1)
        image = np.zeros(shape, np.float32)
        for ratio, count in zip(SEEING_RATIOS, stack.kept, strict=True):
            seen = scipy.fft.irfft2(spectrum * psf.spectrum((ny, nx), ratio), (ny, nx))
            image += seen[: shape[0], : shape[1]] * count * per_visit
        interpolated = (np.roll(image, 2, axis=1) + np.roll(image, -2, axis=1)) / 2
        image += (interpolated - image) * stack.repaired * per_visit
        noise = [one_visit.draw_noise(rng, shape, band) * np.sqrt(per_visit) * ~no_data for _ in range(2)]
        offered = _to_pixels(stack.in_cell.sum(axis=0).astype(np.float32), shape)
        repaired, rejected = stack.repaired > 0, kept < offered
        mosaics[band] = Mosaic(
            image=image + noise[0],
            variance=np.where(no_data, np.inf, one_visit.noise(band) ** 2 * per_visit),
            psf=_cell_stamps(psf, stack.in_cell),
            wcs=wcs,
            noise=noise[1],
            masks={
                "NO_DATA": no_data,
                "INTERPOLATED": repaired,
                "COSMIC_RAY": repaired,
                "REJECTED": rejected,
                "INEXACT_PSF": rejected,
            },
            mask_fractions={MASK_FRACTION: (offered - kept + stack.repaired) / np.maximum(offered, 1)},
        )
    return mosaics


class _Stack(NamedTuple):
    """Counts of visits. ``in_cell`` and ``kept`` have a plane for each of `SEEING_RATIOS`.

    ``in_cell`` counts those that cover each cell, ``kept`` those of them that are used at each pixel, and
    ``repaired`` those used that are interpolated there.
    """

    in_cell: np.ndarray
    kept: np.ndarray
    repaired: np.ndarray


def _draw_visits(rng: np.random.Generator, shape: tuple[int, int], visits: int, covered: float) -> _Stack:
    y, x = ((np.arange(math.ceil(n / CELL)) + 0.5) * CELL / n for n in shape)
    along_diagonal = np.add.outer(y, x) / 2
    in_cell = np.zeros((len(SEEING_RATIOS), *along_diagonal.shape), np.uint8)
    rejected = np.zeros((len(SEEING_RATIOS), *shape), np.uint8)
    repaired = np.zeros(shape, np.uint8)
    for visit in range(visits):
        kind = visit % len(SEEING_RATIOS)
        covers = along_diagonal < covered - rng.uniform(0, 0.15)
        covers &= rng.random(covers.shape) > GAP_CHANCE
        in_cell[kind] += covers
        # All of a visit's columns point one way, which the camera's rotation changes from visit to visit.
        columns = _draw_marks(rng, shape, covers, BAD_COLUMNS, angle=rng.uniform(0, np.pi))
        rejected[kind].flat[columns] += 1
        repaired.flat[np.setdiff1d(_draw_marks(rng, shape, covers, COSMIC_RAYS), columns)] += 1
    return _Stack(in_cell, _to_pixels(in_cell, shape) - rejected, repaired)


def _draw_marks(
    rng: np.random.Generator,
    shape: tuple[int, int],
    covers: np.ndarray,
    defect: Defect,
    angle: float | None = None,
) -> np.ndarray:
    """Give the flat index of the pixels that a visit's defects mark, in the cells that it covers."""
    count = rng.poisson(defect.share * math.prod(shape) / (defect.length * defect.width))
    angles = rng.uniform(0, np.pi, count) if angle is None else np.full(count, angle)
    starts = rng.uniform(0, shape[1], count) + 1j * rng.uniform(0, shape[0], count)
    offsets = np.add.outer(np.arange(defect.length), 1j * np.arange(defect.width)).ravel()
    points = (starts[:, None] + np.exp(1j * angles)[:, None] * offsets).ravel()
    y, x = np.floor(points.imag).astype(int) % shape[0], np.floor(points.real).astype(int) % shape[1]
    return (y * shape[1] + x)[covers[y // CELL, x // CELL]]


def _to_pixels(cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return cells.repeat(CELL, axis=-2).repeat(CELL, axis=-1)[..., : shape[0], : shape[1]]


def _cell_stamps(psf: Seeing, in_cell: np.ndarray) -> np.ndarray:
    """Average each cell's visits, and normalize what the stamp holds; NaN for a cell with none."""
    stamps = [psf.profile(r).drawImage(nx=STAMP, ny=STAMP, scale=PIXEL_SCALE).array for r in SEEING_RATIOS]
    summed = np.einsum("kij,kyx->ijyx", in_cell.astype(float), np.array(stamps, float))
    total = summed.sum(axis=(2, 3), keepdims=True)
    return summed / np.where(total > 0, total, np.nan)


@functools.cache
def _unit_profile(outer_scale: float) -> galsim.GSObject:
    """Make the round PSF whose FWHM is 1 arcsec."""
    if math.isinf(outer_scale):
        return galsim.Kolmogorov(fwhm=1.0)
    profile = galsim.VonKarman(lam=700, r0=0.1, L0=outer_scale)
    half_width = scipy.optimize.brentq(lambda r: profile.xValue(r, 0) - profile.xValue(0, 0) / 2, 0, 5)
    return profile.dilate(0.5 / half_width)


@functools.cache
def _radial_table(outer_scale: float) -> np.ndarray:
    profile = _unit_profile(outer_scale)
    return np.array([profile.kValue(root**2, 0).real for root in np.arange(0, 7, _TABLE_STEP)], np.float32)
