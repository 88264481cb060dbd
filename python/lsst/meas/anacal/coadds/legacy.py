"""Reading the stack's ``ExposureF`` and ``MultipleCellCoadd``, which pip cannot install."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..modes.grid import Box
from ..sky.geometry import Wcs
from .record import Coadd, Layout

# An exposure has no cells, so its PSF is sampled in the middle of squares of this side, as in a cell coadd.
CELL_SIDE = 150


def from_exposure(exposure: Any, tract_info: Any, patch: int) -> Coadd:
    """Describe an `lsst.afw.image.ExposureF` that is patch ``patch`` of an `lsst.skymap.TractInfo`."""
    from lsst.afw.detection import InvalidPsfError
    from lsst.geom import Point2D

    model, calibration, wcs = exposure.getPsf(), exposure.getPhotoCalib(), exposure.getWcs()
    for part, name in ((model, "PSF"), (calibration, "photoCalib"), (wcs, "WCS")):
        if part is None:
            raise InputError(f"The exposure has no {name}.")
    info = tract_info.getPatchInfo(patch)
    outer, inner = _box(info.getOuterBBox()), _box(info.getInnerBBox())
    layout = Layout(
        outer,
        inner,
        _edges(outer.x_start, inner.x_start, inner.x_stop, outer.x_stop),
        _edges(outer.y_start, inner.y_start, inner.y_stop, outer.y_stop),
    )
    stamps = {}
    for (row, ys), (column, xs) in itertools.product(
        enumerate(itertools.pairwise(layout.y_edges)), enumerate(itertools.pairwise(layout.x_edges))
    ):
        try:
            image = model.computeKernelImage(Point2D((sum(xs) - 1) / 2, (sum(ys) - 1) / 2))
        except InvalidPsfError:
            # A zero stamp marks the cell as failed, which is counted unless its pixels are missing too.
            stamps[row, column] = np.zeros((1, 1)), Box(0, 0, 1, 1)
        else:
            stamps[row, column] = image.array, _box(image.getBBox())
    pixels = calibration.calibrateImage(exposure.maskedImage)
    return _describe(
        layout, _box(exposure.getBBox()), pixels, None, _centred(stamps, layout), wcs, tract_info
    )


def from_multiple_cell_coadd(coadd: Any, tract_info: Any, patch: int) -> Coadd:
    """Describe an `lsst.cell_coadds.MultipleCellCoadd` that is patch ``patch`` of a ``TractInfo``."""
    if coadd.units.value != "nJy":
        raise InputError(f"The coadd's unit is {coadd.units.value!r}, not nJy.")
    grid = coadd.grid
    inner = _box(tract_info.getPatchInfo(patch).getInnerBBox())
    layout = Layout.regular(
        _box(grid.bbox), inner, cell_width=grid.cell_size.getX(), cell_height=grid.cell_size.getY()
    )
    stamps = {}
    for index, cell in coadd.cells.items():
        ny, nx = cell.psf_image.array.shape
        stamps[index.y, index.x] = cell.psf_image.array, Box(0, 0, nx, ny).shifted(x=-(nx // 2), y=-(ny // 2))
    stitched = coadd.stitch(grid.bbox)
    noise = stitched.noise_realizations[0].array if stitched.noise_realizations else None
    return _describe(
        layout, _box(stitched.bbox), stitched, noise, _centred(stamps, layout), coadd.wcs, tract_info
    )


def _describe(
    layout: Layout,
    box: Box,
    pixels: Any,
    noise: np.ndarray | None,
    psf: np.ndarray,
    wcs: Any,
    tract_info: Any,
) -> Coadd:
    bits, mask = pixels.mask.getMaskPlaneDict(), pixels.mask.array
    return Coadd(
        layout=layout,
        box=box,
        image=pixels.image.array,
        variance=pixels.variance.array,
        noise=noise,
        psf=psf,
        planes=tuple(bits),
        mask=lambda names: (mask.view(np.uint32) & np.uint32(sum(1 << bits[name] for name in names))) != 0,
        wcs=Wcs(
            lambda x, y: wcs.pixelToSkyArray(x, y, degrees=True),
            lambda ra, dec: wcs.skyToPixelArray(ra, dec, degrees=True),
            _box(tract_info.getBBox()).centre,
        ),
    )


def _centred(stamps: Mapping[tuple[int, int], tuple[np.ndarray, Box]], layout: Layout) -> np.ndarray:
    """Pad stamps of any size, each with the box that puts its centre at (0, 0), to one odd square."""
    half = max(
        (max(-box.x_start, -box.y_start, box.x_stop - 1, box.y_stop - 1) for _, box in stamps.values()),
        default=0,
    )
    psf = np.full((*layout.cells, 2 * half + 1, 2 * half + 1), np.nan)
    for cell, (stamp, box) in stamps.items():
        psf[cell] = 0
        if np.isfinite(stamp).all():
            psf[cell][box.shifted(x=half, y=half).slices] = stamp
    return psf


def _edges(start: int, inner_start: int, inner_stop: int, stop: int) -> tuple[int, ...]:
    count = max(round((inner_stop - inner_start) / CELL_SIDE), 1)
    return tuple(
        sorted(
            {start, stop, *(inner_start + (inner_stop - inner_start) * i // count for i in range(count + 1))}
        )
    )


def _box(box: Any) -> Box:
    return Box(box.getBeginX(), box.getBeginY(), box.getEndX(), box.getEndY())
