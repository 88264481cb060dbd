"""PSF models that vary over an image: PSFEx's, read through GalSim, and Piff's."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import galsim
import galsim.des
import numpy as np
from astropy.io import fits

from ..errors import PsfError
from .files import FitsFile
from .names import Role, band_of, chip_of
from .planes import Plane, Target

_LOG = logging.getLogger(__name__)
# The stamp of a Piff model that has no grid of its own.
_ANALYTIC_SIDE = 51
# A PSFEx model's stars span -0.5 to 0.5 in its scaled coordinates. Past this it is extrapolated too far.
_PSFEX_REACH = 0.75


class Model(NamedTuple):
    """A description, and a function that draws a centred stamp at FITS pixel (x, y), counted from 1."""

    description: str
    draw: Callable[[float, float], np.ndarray]


def import_piff(purpose: str) -> ModuleType:
    """Import Piff, or say how to get it."""
    try:
        import piff
    except ImportError as error:
        raise PsfError(
            f"{purpose} needs Piff, which cannot be imported ({error}). Install it with 'pip install piff'."
        ) from error
    return piff


def list_models(file: FitsFile) -> list[Plane]:
    """List a file's Piff model, or its PSFEx models: one in each table, or one in each row of a table."""
    models = []
    for index, hdu in enumerate(file.hdus):
        if not isinstance(hdu, fits.BinTableHDU) or index not in (file.chosen or [index]):
            continue
        columns = {name.upper() for name in hdu.columns.names}
        if hdu.name.upper() == "PSF" and "TYPE" in columns:
            file.used.update(range(len(file.hdus)))
            return [Plane(file=file, index=index, role=Role.PSF)]
        if "PSF_MASK" in columns:
            rows = hdu.header["NAXIS2"]
            for row in range(rows):
                cards = _psfex_cards(file, index, row)
                models.append(
                    Plane(
                        file=file,
                        index=index,
                        layer=row if rows > 1 else None,
                        role=Role.PSF,
                        band=band_of(cards),
                        chip=chip_of(cards),
                    )
                )
    return models


def read_model(plane: Plane, target: Target, origin: tuple[float, float]) -> Model:
    """Read a model that `list_models` found. ``origin`` is where the image starts in the model's frame."""
    if plane.hdu.name.upper() == "PSF" and "PSF_MASK" not in map(str.upper, plane.hdu.columns.names):
        return _read_piff(plane, target)
    return _read_psfex(plane, target, origin)


def _psfex_cards(file: FitsFile, index: int, row: int) -> dict[str, Any]:
    """Give a model's keywords, which the Legacy Surveys keep in columns."""
    table = file.read(index)
    values = {name.upper(): table[name][row] for name in table.names}
    return {**file.cards(index), **{name: value for name, value in values.items() if np.ndim(value) == 0}}


def _read_psfex(plane: Plane, target: Target, origin: tuple[float, float]) -> Model:
    row = plane.layer or 0
    cards = _psfex_cards(plane.file, plane.index, row)
    if cards.get("POLNAXIS") == 0:
        # GalSim reads only models of two variables, so a constant one is given two of degree 0.
        cards |= {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": 0}
        for i, axis in enumerate("XY", 1):
            cards |= {f"POLNAME{i}": f"{axis}_IMAGE", f"POLGRP{i}": 1, f"POLZERO{i}": 0, f"POLSCAL{i}": 1}
    try:
        shape = [cards[f"PSFAXIS{i}"] for i in (3, 2, 1)]
        basis = np.ravel(plane.file.read(plane.index)["PSF_MASK"][row])
        # A table of many models has room for the highest degree among them.
        table = fits.BinTableHDU(
            np.array([(basis[: math.prod(shape)].reshape(shape),)], [("PSF_MASK", "f4", tuple(shape))])
        )
        table.header.update({key: value for key, value in cards.items() if key.startswith(("POL", "PSF"))})
        model = galsim.des.DES_PSFEx(table)
    except (OSError, KeyError, ValueError) as error:
        variables = [cards[key] for key in sorted(cards) if key.startswith("POLNAME")]
        raise PsfError(
            f"GalSim cannot read the PSFEx model {plane}, in the variables {variables}. It must be constant, "
            f"or one polynomial in X_IMAGE and Y_IMAGE. The fault was {error!r}."
        ) from error
    corners = np.array([[1, 1], target.plane.shape[::-1]]) + origin
    reach = np.abs((corners - [model.x_zero, model.y_zero]) / [model.x_scale, model.y_scale]).max()
    if model.fit_order and reach > _PSFEX_REACH:
        _LOG.warning(
            "%s reaches well past the stars that %s was fitted to, so the model is extrapolated. Check that "
            "it is this image's, and --psf-origin.",
            target.plane,
            plane,
        )
    side = 2 * math.floor((min(shape[1:]) - 1) // 2 * model.sample_scale + 1e-6) + 1
    # GalSim puts the centre of an even model between samples, and PSFEx on the sample after.
    offset = [-0.5 * model.sample_scale * (1 - n % 2) for n in shape[:0:-1]]

    def draw(x: float, y: float) -> np.ndarray:
        profile = model.getPSF(galsim.PositionD(x, y))
        return profile.drawImage(
            nx=side, ny=side, scale=1, method="no_pixel", offset=offset, dtype=float
        ).array

    return Model(f"{plane}, a PSFEx model of degree {model.fit_order}", draw)


def _read_piff(plane: Plane, target: Target) -> Model:
    path = plane.file.path
    piff = import_piff(f"{path} is a Piff model, which")
    try:
        psf = piff.read(str(path))
    except Exception as error:
        # It builds whichever classes the file names, so it can fail in any way.
        raise PsfError(f"Piff cannot read {path}: {error!r}") from error
    chips = np.array(list(psf.wcs)).tolist()
    stated = [chip for chip in chips if str(chip) == target.plane.chip.get("number")]
    if stated:
        chip = stated[0]
    elif len(chips) == target.in_file.total:
        chip = chips[target.in_file.number]
    elif len(chips) == target.among_chips.total:
        chip = chips[target.among_chips.number]
    else:
        raise PsfError(
            f"{path} models the chips {chips}, and {target.plane} has no CCDNUM that is one of them."
        )
    properties = {}
    for name in set(psf.interp_property_names) - {"x", "y", "u", "v", "chipnum"}:
        properties[name] = float(np.median([star[name] for star in psf.stars]))
        _LOG.warning(
            "%s depends on %s, which is set to its stars' median, %.4g, for every galaxy.",
            *(path, name, properties[name]),
        )
    return piff_model(psf, f"{path.name}, a Piff model, for its chip {chip}", chipnum=chip, **properties)


def piff_model(psf: Any, description: str, *, chipnum: int = 0, **properties: float) -> Model:
    """Wrap a `piff.PSF`. A grid of pixels is drawn only as far as it reaches, so that its cut can be seen."""
    side = _ANALYTIC_SIDE
    if hasattr(model := getattr(psf, "model", None), "maxuv"):
        pixel = psf.wcs[chipnum].maxLinearScale(psf.stars[0].image_pos)
        side = 2 * math.floor((model.size - 1) / 2 * model.scale / pixel + 0.1) + 1  # type: ignore[union-attr]

    def draw(x: float, y: float) -> np.ndarray:
        return psf.draw(x, y, chipnum=chipnum, center=True, stamp_size=side, **properties).array

    return Model(description, draw)
