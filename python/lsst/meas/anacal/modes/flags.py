"""Flags and masked fractions, as maps over a cell."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

import numpy as np

from .settings import Settings
from .status import Flag, Pixel

_FLAG_OF = {Pixel.OUTSIDE: Flag.EDGE, Pixel.BAD: Flag.HOLE, Pixel.STAR: Flag.STAR}


@functools.lru_cache(maxsize=16)
def _windows(length: int, reach: int, sigma: float) -> np.ndarray:
    """Build matrices whose columns sum over a box, and average over a Gaussian, along one axis."""
    lag = np.arange(length)[:, None] - np.arange(reach, length - reach)
    box = np.abs(lag) <= reach
    gaussian = box * np.exp(-0.5 * np.minimum((lag / sigma) ** 2, 100))
    return np.array([box, gaussian / gaussian.sum(axis=0)], np.float32)


def flag_maps(
    bands: Sequence[tuple[np.ndarray, np.float32]], settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Make a cell's flags and mfrac from each band's weight and its quality map, grown by the reach."""
    quality = functools.reduce(operator.or_, [own for own, _ in bands])
    # Only the rows and columns that hold a marked pixel enter the products, and they are usually few.
    rows = np.flatnonzero(quality.max(axis=1))
    columns = np.flatnonzero(quality[rows].max(axis=0))
    (box_y, gaussian_y), (box_x, gaussian_x) = (
        _windows(n, settings.reach, settings.sigma)[:, used]
        for n, used in zip(quality.shape, (rows, columns), strict=True)
    )
    quality = quality[rows].take(columns, axis=1)
    masked = sum((own[rows].take(columns, axis=1) != 0) * weight for own, weight in bands)
    mfrac = np.minimum(gaussian_y.T @ masked @ gaussian_x, 1)
    flags = (mfrac > settings.max_mfrac) * np.int16(Flag.MFRAC)
    for bit, flag in _FLAG_OF.items():
        marked = (quality & bit) != 0
        if marked.any():
            flags |= (box_y.T @ marked.astype(np.float32) @ box_x > 0.5) * np.int16(flag)
    return flags, mfrac
