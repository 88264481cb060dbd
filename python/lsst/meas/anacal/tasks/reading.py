"""Reading no more of a cell coadd than the measurement needs."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from typing import Any

import numpy as np
from lsst.daf.butler import Butler, DeferredDatasetHandle
from lsst.images import Box, Image
from lsst.images.cells import CellCoadd


def read_cell_coadd(handle: DeferredDatasetHandle, noise_window: int) -> CellCoadd:
    """Read a coadd with no mask fractions or provenance, and only a window of its noise realization.

    Decompression is most of a quantum's time, and a square of 600 pixels measures the noise power to
    about 1%. Everything is read if the window is 0 or much of the coadd, or if it
    is short of data.
    """
    box = handle.get(component="bbox")
    if not noise_window or min(box.shape) < 2 * noise_window:
        return handle.get()
    corner = [axis.start + (axis.size - noise_window) // 2 for axis in (box.y, box.x)]
    middle = handle.get(parameters={"bbox": Box.from_shape((noise_window,) * 2, start=corner)})
    noise = []
    if middle.noise_realizations:
        own = middle.noise_realizations[0].array
        if np.mean(np.isfinite(own) & (own != 0) & np.isfinite(middle.variance.array)) < 0.8:
            return handle.get()
        noise = [Image(np.zeros(box.shape, own.dtype), bbox=box)]
        noise[0].array[middle.bbox.slice_within(box)] = own
    parts = handle.get(
        component="components", parameters={"components": ["image", "variance", "mask", "psf"]}
    )
    return CellCoadd(
        parts.pop("image"),
        **parts,
        noise_realizations=noise,
        sky_projection=middle.sky_projection,
        patch=getattr(middle, "patch", None),
        backgrounds=middle.backgrounds,
    )


def with_own_butler(source: Any) -> Any:
    """Give a handle a new Butler, since processes cannot share the connections to a registry."""
    if isinstance(source, DeferredDatasetHandle) and isinstance(source.butler, Butler):
        return dataclasses.replace(source, butler=_reopen(source.butler))
    return source


@functools.lru_cache(maxsize=1)
def _reopen(butler: Butler) -> Butler:
    return pickle.loads(pickle.dumps(butler))
