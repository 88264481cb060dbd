"""Reading a user's FITS image, or cube of bands, and its PSF."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning

from ..coadds.mosaic import Mosaic, tangent_wcs
from ..coadds.record import ALIASES
from ..errors import InputError, PsfError
from ..modes.band import check_sizes
from ..modes.psf import PsfSet
from ..modes.status import CellStatus

_LOG = logging.getLogger(__name__)
_AB_ZERO_POINT_OF_NJY = 31.4


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitsSource:
    """The files that hold an image, and what their headers may not say.

    Attributes
    ----------
    image : `~pathlib.Path`
        An image or cube, in the extension IMAGE or SCI or else the first with pixels. Extensions VARIANCE
        and MASK are read too, and so are afw's ``FixedKernel`` PSF and constant ``PhotoCalib``.
    psf, variance, mask : `~pathlib.Path`, optional
        Files that replace those parts. Each holds one plane for all bands, or one for each.
    zero_point : `float`, optional
        AB magnitude of one count.
    pixel_scale : `float`, optional
        Side of a pixel in arcsec, for a file with no celestial WCS.
    """

    image: Path
    psf: Path | None = None
    variance: Path | None = None
    mask: Path | None = None
    zero_point: float | None = None
    pixel_scale: float | None = None

    def read(self, bands: Sequence[str]) -> dict[str, Mosaic]:
        """Read the image's planes, which ``bands`` names in order."""
        with _open(self.image) as hdus:
            main = _first_image(hdus, self.image, "IMAGE", "SCI")
            check_sizes(main.shape, (1, 1))
            cube = np.asarray(main.data, np.float32).reshape(-1, *main.shape[-2:])
            if len(cube) != len(bands) or len(set(bands)) != len(bands):
                raise InputError(
                    f"{self.image} holds {len(cube)} planes, so it needs as many distinct bands, not "
                    f"{list(bands)}."
                )
            wcs, scale = self._wcs(main, hdus), self._njy_per_count(main.header, hdus)
            variance = _part(self.variance, hdus, "VARIANCE", len(cube))
            mask = _part(self.mask, hdus, "MASK", len(cube))
            psf = _part(self.psf, hdus, "PSF", len(cube))
            stamps = psf[0] if psf is not None else [self._afw_psf(hdus)] * len(cube)
        mosaics = {}
        for i, band in enumerate(bands):
            image = cube[i] * np.float32(scale)
            mosaics[band] = Mosaic(
                image=image,
                variance=_estimate_variance(image, band)
                if variance is None
                else variance[0][i] * np.float32(scale**2),
                psf=_checked_psf(stamps[i], band),
                wcs=wcs,
                masks={} if mask is None else _mask_planes(mask[0][i], mask[1]),
            )
        return mosaics

    def _wcs(self, main: Any, hdus: fits.HDUList) -> WCS:
        with warnings.catch_warnings():
            # These only report dates and units that astropy has put in standard form.
            warnings.simplefilter("ignore", FITSFixedWarning)
            wcs = WCS(main.header, hdus, naxis=2)
        if wcs.has_celestial:
            if self.pixel_scale is not None:
                raise InputError(
                    f"{self.image} has a WCS, which a pixel scale would contradict; leave it out."
                )
            return wcs
        if self.pixel_scale is None or not self.pixel_scale > 0:
            raise InputError(
                f"{self.image} has no celestial WCS, so it needs a positive pixel scale (--pixel-scale)."
            )
        _LOG.warning(
            "%s has no WCS: it is placed at RA = 180, Dec = 0 with +x West and +y North.", self.image
        )
        return tangent_wcs(180, 0, x=main.shape[-1] / 2, y=main.shape[-2] / 2, scale=self.pixel_scale)

    def _njy_per_count(self, header: fits.Header, hdus: fits.HDUList) -> float:
        if self.zero_point is not None:
            return 10 ** (0.4 * (_AB_ZERO_POINT_OF_NJY - self.zero_point))
        if "PhotoCalib" in hdus:
            return float(hdus["PhotoCalib"].data["calibrationMean"][0])
        unit = u.Unit(header.get("BUNIT", ""), parse_strict="silent")
        if unit.is_equivalent(u.nJy):
            return float(unit.to(u.nJy))
        _LOG.warning(
            "%s states no flux unit and no --zero-point was given, so its pixels are taken as nJy. Fluxes, "
            "magnitudes and the estimator 'original' depend on that; the other estimators do not.",
            self.image,
        )
        return 1.0

    def _afw_psf(self, hdus: fits.HDUList) -> np.ndarray:
        # A coadd's PSF model holds fixed kernels of its inputs too, which are not the PSF.
        if (
            not ("KernelPsf" in hdus and "FixedKernel" in hdus and len(hdus["FixedKernel"].data) == 1)
            or "CoaddPsf" in hdus
        ):
            raise PsfError(f"{self.image} holds no PSF that can be read without afw; give one with --psf.")
        kernel = hdus["FixedKernel"].data[0]
        return np.array(kernel["image"], float).reshape(kernel["dimensions_y"], kernel["dimensions_x"])


def _open(path: Path) -> fits.HDUList:
    try:
        return fits.open(path, memmap=False)
    except OSError as error:
        raise InputError(f"Cannot read {path} as FITS: {error}") from error


def _first_image(hdus: fits.HDUList, path: Path, *names: str) -> Any:
    for hdu in (*(hdus[name] for name in names if name in hdus), *hdus):
        if hdu.is_image and len(hdu.shape) in (2, 3):
            return hdu
    raise InputError(f"{path} holds no 2-d image or 3-d cube.")


def _part(
    path: Path | None, hdus: fits.HDUList, name: str, count: int
) -> tuple[np.ndarray, fits.Header] | None:
    """Read a plane for each band, and their header, from a file of their own or else from an extension."""
    if path is not None:
        with _open(path) as own:
            hdu = _first_image(own, path, name)
            data = np.array(hdu.data)
    elif name in hdus:
        hdu, data = hdus[name], np.array(hdus[name].data)
    else:
        return None
    if data.ndim == 3 and len(data) not in (1, count):
        raise InputError(f"The {name} cube has shape {data.shape}, but the image has {count} bands.")
    return np.broadcast_to(data, (count, *data.shape[-2:])), hdu.header


def _checked_psf(stamp: np.ndarray, band: str) -> np.ndarray:
    check_sizes((1, 1), stamp.shape)
    checked = PsfSet.from_stamps(stamp[None].astype(float), sigma=max(min(stamp.shape) / 10, 2.0))
    status = CellStatus(checked.status[0])
    if status != CellStatus.OK:
        raise PsfError(
            f"In band {band}, {(CellStatus.PSF_INVALID if status == CellStatus.NO_DATA else status).cause}."
        )
    return checked.stamps[0]


def _mask_planes(mask: np.ndarray, header: fits.Header) -> dict[str, np.ndarray]:
    bits = {key.removeprefix("MP_"): bit for key, bit in header.items() if key.startswith("MP_")}
    if not bits:
        _LOG.warning("The mask names no planes (MP_ keywords), so every non-zero pixel counts as BAD.")
        return {"BAD": mask != 0}
    return {
        ALIASES.get(name, name): (mask.astype(np.int64) >> bit & 1).astype(bool) for name, bit in bits.items()
    }


def _estimate_variance(image: np.ndarray, band: str) -> float:
    """Take the robust scatter of second differences, two pixels apart so that warping matters little."""
    step = max(1, image.size // 4_000_000)
    rows = np.where(image[::step] == 0, np.nan, image[::step])
    curvature = rows[:, 4:] - 2 * rows[:, 2:-2] + rows[:, :-4]
    curvature = np.abs(curvature[np.isfinite(curvature)])
    variance = (1.4826 * float(np.median(curvature))) ** 2 / 6 if curvature.size else 0.0
    if not variance > 0:
        raise InputError(
            f"Band {band} has no variance plane, and no noise in its pixels to estimate one from."
        )
    _LOG.warning(
        "Band %s has no variance plane: the noise is estimated from its pixels as %.4g nJy.",
        band,
        variance**0.5,
    )
    return variance
