"""Putting whole images into a Butler repository, as the patches of a tract."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from lsst.daf.butler import Butler, DatasetType
from lsst.daf.butler.registry import ConflictingDefinitionError
from lsst.images import YX, Box, Image, Mask, MaskPlane, MaskSchema, SkyProjection, TractFrame
from lsst.images.cells import (
    CellCoadd,
    CellGrid,
    CellGridBounds,
    CellIJ,
    CellPointSpreadFunction,
    PatchDefinition,
)
from lsst.sphgeom import ConvexPolygon, UnitVector3d

from ..coadds.mosaic import Mosaic
from ..errors import InputError
from ..sky.geometry import unit_vectors

COLLECTION = "coadds"
DATASET_TYPE = "deep_coadd"
# The Butler knows a band only through some instrument's filter.
_INSTRUMENT = "meas_anacal"


def open_repository(root: Path) -> Butler:
    """Open a repository for writing, and create a SQLite one if there is none."""
    if not (root / "butler.yaml").exists():
        Butler.makeRepo(root)
    return Butler.from_config(root, writeable=True)


def put_tract(
    butler: Butler,
    mosaics: Mapping[str, Mosaic],
    *,
    skymap: str,
    tract: int = 0,
    collection: str = COLLECTION,
    cell: int = 150,
    patch_cells: int = 20,
    tick: Callable[[], Any] = lambda: None,
) -> int:
    """Store each band as ``deep_coadd`` patches that overlap by one cell, and return the number of patches.

    Either every patch is stored or none is. Patches have ``patch_cells`` cells of ``cell`` pixels a side.
    """
    first = next(iter(mosaics.values()))
    whole = Box.from_shape(first.image.shape)
    rows, columns = (math.ceil(n / (cell * patch_cells)) for n in whole.shape)
    grid = Box.from_shape([math.ceil(n / cell) * cell for n in whole.shape])
    patches = []
    for number, (row, column) in enumerate(itertools.product(range(rows), range(columns))):
        side = cell * patch_cells
        square = Box.from_shape((side, side), start=(row * side, column * side))
        cells = CellGrid(bbox=square.dilated_by(cell).intersection(grid), cell_shape=YX(cell, cell))
        patches.append(
            PatchDefinition(
                id=number, index=YX(row, column), inner_bbox=square.intersection(whole), cells=cells
            )
        )

    registry = butler.registry
    registry.registerDatasetType(
        DatasetType(DATASET_TYPE, ("tract", "patch", "band"), "CellCoadd", universe=butler.dimensions)
    )
    butler.collections.register(collection)
    place = {"skymap": skymap, "tract": tract}
    records: list[tuple[str, dict[str, Any]]] = [("instrument", {"name": _INSTRUMENT})]
    records += [
        ("physical_filter", {"instrument": _INSTRUMENT, "name": band, "band": band}) for band in mosaics
    ]
    digest = hashlib.sha1(skymap.encode(), usedforsecurity=False).digest()
    records += [
        (
            "skymap",
            {
                "name": skymap,
                "hash": digest,
                "tract_max": 100_000,
                "patch_nx_max": columns,
                "patch_ny_max": rows,
            },
        ),
        ("tract", {"skymap": skymap, "id": tract, "region": _region(first, whole)}),
    ]
    records += [
        (
            "patch",
            {
                **place,
                "id": p.id,
                "cell_x": p.index.x,
                "cell_y": p.index.y,
                "region": _region(first, p.outer_bbox),
            },
        )
        for p in patches
    ]
    try:
        with butler.transaction():
            for element, record in records:
                registry.syncDimensionData(element, record)
            for (band, mosaic), patch in itertools.product(mosaics.items(), patches):
                coadd = make_cell_coadd(
                    mosaic, patch, TractFrame(skymap=skymap, tract=tract, bbox=whole), band
                )
                butler.put(coadd, DATASET_TYPE, place, patch=patch.id, band=band, run=collection)
                tick()
    except ConflictingDefinitionError as error:
        raise InputError(
            f"Tract {tract} of skymap {skymap!r} already holds this band, or the skymap was made for an "
            "image of another size or position. Nothing was stored; choose another --skymap or --tract."
        ) from error
    return len(patches)


def make_cell_coadd(mosaic: Mosaic, patch: PatchDefinition, frame: TractFrame, band: str) -> CellCoadd:
    """Cut one patch out of a mosaic."""
    box = patch.outer_bbox.intersection(frame.bbox)
    where = box.slice_within(frame.bbox)

    def plane(array: Any, unit: u.UnitBase | None) -> Image:
        return Image(
            np.array(np.broadcast_to(array, frame.bbox.shape)[where], np.float32), bbox=box, unit=unit
        )

    mask = Mask(
        schema=MaskSchema([MaskPlane(name, name) for name in {"NO_DATA": 0, **mosaic.masks}]), bbox=box
    )
    for name, pixels in mosaic.masks.items():
        mask.set(name, pixels[where])
    return CellCoadd(
        plane(mosaic.image, u.nJy),
        mask=mask,
        variance=plane(mosaic.variance, u.nJy**2),
        mask_fractions={name: plane(share, None) for name, share in mosaic.mask_fractions.items()},
        noise_realizations=[] if mosaic.noise is None else [plane(mosaic.noise, u.nJy)],
        sky_projection=SkyProjection.from_fits_wcs(mosaic.wcs, frame),
        band=band,
        psf=_cell_psf(mosaic.psf, patch),
        patch=patch,
    )


def _cell_psf(stamps: np.ndarray, patch: PatchDefinition) -> CellPointSpreadFunction:
    """Give a patch's stamps, bounded as Rubin's are by the smallest box round the cells that exist."""
    size, cell, outer = patch.cells.grid_size, patch.cells.cell_shape.x, patch.outer_bbox
    if stamps.ndim == 4:
        stamps = stamps[outer.y.start // cell :, outer.x.start // cell :][: size.i, : size.j]
    stamps = np.broadcast_to(stamps, (size.i, size.j, *stamps.shape[-2:]))
    absent = np.isnan(stamps).all(axis=(2, 3))
    # Bounds cannot be empty, so a patch with no cell keeps its whole box.
    kept = np.argwhere(absent if absent.all() else ~absent)
    start, stop = kept.min(axis=0), kept.max(axis=0) + 1
    block = slice(start[0], stop[0]), slice(start[1], stop[1])
    corner = np.array([outer.y.start, outer.x.start]) + start * cell
    bounds = CellGridBounds(
        grid=patch.cells,
        bbox=Box.from_shape(((stop - start) * cell).tolist(), start=corner.tolist()),
        missing=frozenset(CellIJ(i=i, j=j) for i, j in (np.argwhere(absent[block]) + start).tolist()),
    )
    return CellPointSpreadFunction(np.array(stamps[block], float), bounds)


def _region(mosaic: Mosaic, box: Box) -> ConvexPolygon:
    x, y = np.meshgrid([box.x.start - 0.5, box.x.stop - 0.5], [box.y.start - 0.5, box.y.stop - 0.5])
    sky = mosaic.wcs.pixel_to_world(x.ravel(), y.ravel()).icrs
    return ConvexPolygon.convexHull([UnitVector3d(*v) for v in unit_vectors(sky.ra.deg, sky.dec.deg)])
