"""How the bands combine in each cell: their weights, and the covariance that follows."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from .band import Band
from .basis import Basis
from .grid import Grid
from .kernels import MODES, turn_covariance, with_responses
from .settings import Settings
from .status import CellStatus, Pixel

# A band is left out of a cell when it has lost this much more of the cell than the most complete band has.
MAX_EXTRA_HOLES = 0.2
# The modes of a single band that, times a constant, are its flux and the flux's responses.
FLUX_ROWS = [MODES.index(name) for name in with_responses(["m00"])]


@dataclasses.dataclass(frozen=True)
class Blend:
    """``status`` and ``weights`` have a row for each band and a column for each cell.

    ``covariance`` has a matrix for each cell, over `MODES` and then each band's flux and its responses.
    """

    status: np.ndarray
    weights: np.ndarray
    covariance: np.ndarray


def blend_bands(
    bands: Mapping[str, Band | None], grid: Grid, basis: Basis, settings: Settings, *, added_noise: bool
) -> Blend:
    """Weigh each band by the inverse variance of its m00. A band that is `None` has no data."""
    count = len(MODES)
    status = np.full((len(bands), len(grid)), CellStatus.NO_DATA, np.int16)
    holes = np.zeros(status.shape)
    variance = np.ones(status.shape)
    unit_covariances = {}
    used, inverse = np.unique(grid.psf_index, return_inverse=True)
    for row, band in enumerate(bands.values()):
        if band is None:
            continue
        covariance, too_broad = basis.covariance(band.psfs.stamps[used], band.noise.correlation)
        if added_noise:
            signs = np.repeat(np.array([1, -1, -1], np.float32), count // 3)
            covariance += turn_covariance(covariance, MODES) * np.outer(signs, signs)
        level = np.nan_to_num(band.noise.level) / settings.pixel_scale**4
        unit_covariances[row] = covariance, level
        variance[row] = covariance[inverse, 0, 0] * level
        status[row] = np.where((band.status == 0) & too_broad[inverse], CellStatus.PSF_TOO_BROAD, band.status)
        if band.quality is not None:
            holes[row] = [
                np.count_nonzero(band.quality[c.slices] & Pixel.MISSING) / math.prod(c.shape) for c in grid
            ]
    fewest = np.where(status == 0, holes, 1).min(axis=0)
    status[(status == 0) & (holes > fewest + MAX_EXTRA_HOLES)] = CellStatus.NO_DATA

    weights = np.divide(1, variance, out=np.zeros(status.shape), where=status == 0)
    weights /= np.where(weights.any(axis=0), weights.sum(axis=0), 1)
    total = np.zeros((len(grid), count + 3 * len(bands), count + 3 * len(bands)), np.float32)
    for row, (covariance, level) in unit_covariances.items():
        own = covariance[inverse] * (level * (status[row] == 0)).astype(np.float32)[:, None, None]
        weight = weights[row].astype(np.float32)[:, None, None]
        flux = slice(count + 3 * row, count + 3 * row + 3)
        total[:, :count, :count] += weight**2 * own
        total[:, flux, :count] = settings.flux_per_m00 * weight * own[:, FLUX_ROWS]
        total[:, :count, flux] = total[:, flux, :count].swapaxes(1, 2)
        total[:, flux, flux] = settings.flux_per_m00**2 * own[:, FLUX_ROWS][:, :, FLUX_ROWS]
    return Blend(status, weights, total)
