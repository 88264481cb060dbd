"""Flags and masked fractions, as maps over a cell."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from .settings import Settings
from .status import Flag, Pixel

_FLAG_OF = {Pixel.OUTSIDE: Flag.EDGE, Pixel.BAD: Flag.HOLE, Pixel.STAR: Flag.STAR}


@functools.lru_cache(maxsize=16)
def _windows(length: int, reach: int, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Build matrices that sum over a box, and average over a Gaussian, along one axis."""
    lag = np.arange(length) - np.arange(reach, length - reach)[:, None]
    box = np.abs(lag) <= reach
    gaussian = box * np.exp(-0.5 * np.minimum((lag / sigma) ** 2, 100))
    return box.astype(np.float32), (gaussian / gaussian.sum(axis=1, keepdims=True)).astype(np.float32)


def flag_maps(
    bands: Sequence[tuple[np.ndarray, np.float32]], settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Make a cell's flags and mfrac from each band's weight and its quality map, grown by the reach."""
    quality = np.bitwise_or.reduce([own for own, _ in bands])
    # Only the rows and columns that hold a marked pixel enter the products, and they are usually few.
    rows, columns = (np.flatnonzero(quality.any(axis=axis)) for axis in (1, 0))
    (box_y, gaussian_y), (box_x, gaussian_x) = (
        [window[:, used] for window in _windows(n, settings.reach, settings.sigma)]
        for n, used in zip(quality.shape, (rows, columns), strict=True)
    )
    quality = quality[rows][:, columns]
    masked = sum((own[rows][:, columns] != 0) * weight for own, weight in bands)
    mfrac = np.minimum(gaussian_y @ masked @ gaussian_x.T, 1)
    flags = (mfrac > settings.max_mfrac) * np.int16(Flag.MFRAC)
    for bit, flag in _FLAG_OF.items():
        marked = (quality & bit) != 0
        if marked.any():
            flags |= (box_y @ marked.astype(np.float32) @ box_x.T > 0.5) * np.int16(flag)
    return flags, mfrac
