"""`measure`, the interface for plain arrays."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, PsfError
from .band import Band, check_sizes, prepare_band
from .catalog import ModeCatalog
from .grid import Box, Grid
from .run import measure_bands
from .scale import choose_settings
from .settings import Settings
from .status import CellStatus, Pixel

type PerBand = ArrayLike | Mapping[str, ArrayLike]

# The name of the band when the image is a bare array.
ONLY_BAND = "image"


def measure(
    image: PerBand,
    psf: PerBand,
    variance: PerBand,
    pixel_scale: float = 0.2,
    *,
    sigma_h: float | None = None,
    flux_aperture: float | None = None,
    min_snr: float = Settings.min_snr,
    min_peak: float = Settings.min_peak,
    peak_slack: float = Settings.peak_slack,
    mask: PerBand | None = None,
    suspect: PerBand | None = None,
    max_mfrac: float = Settings.max_mfrac,
    stars: ArrayLike | None = None,
    noise_image: PerBand | None = None,
    noise_power: PerBand | None = None,
    blank_noise: bool = False,
    positions: ArrayLike | None = None,
    added_noise_seed: int | None = None,
    border: int = 0,
) -> ModeCatalog:
    """Detect sources and measure their linear modes, in the pixel frame.

    For several bands, give ``image`` as a mapping from band name to array. Every other array may then be
    such a mapping too, or one array for all bands.

    Parameters
    ----------
    image : array, shape (ny, nx)
        Sky-subtracted pixels, in nJy.
    psf : array, shape (py, px) or (cells_y, cells_x, py, px)
        The PSF, including the pixel, centred on pixel (px // 2, py // 2), with any positive sum. Cells
        divide the image evenly, and a stamp that is all NaN marks a missing cell.
    variance : `float` or array
        Pixel variance. It is taken as white noise, at its median in each cell, unless ``noise_image``,
        ``noise_power`` or ``blank_noise`` is given. Pixels where it is not finite and positive are bad.
    pixel_scale : `float`
        Side of a pixel, in arcsec.
    sigma_h : `float`, optional
        Scale of the shapelets and of the detection kernel, in arcsec. By default it is chosen from the PSFs,
        at about 0.65 times their FWHM, and ``catalog.settings.sigma_h`` holds the choice.
    flux_aperture : `float`, optional
        Sigma, in arcsec, of the Gaussian that band fluxes are matched to. By default it is ``sigma_h``.
    min_snr, min_peak, peak_slack : `float`
        The pre-selection. A candidate's m00 exceeds ``min_snr`` times its noise. Each of its v0, v2, v4 and
        v6 exceeds ``min_peak`` times their noise, or else ``-peak_slack`` times their mean. Every weight used
        later must vanish outside these cuts.
    mask : array, optional
        Non-zero at bad pixels. They are zeroed, and objects near them are flagged.
    suspect : array, optional
        Non-zero at repaired pixels. They are kept, and count towards ``mfrac``.
    max_mfrac : `float`
        Objects with a larger masked fraction are flagged.
    stars : array, shape (n, 3), optional
        x, y and radius, in pixels, of circles to mask with a soft edge.
    noise_image : array, optional
        A realization of the image's noise, on which the noise power is measured.
    noise_power : array, optional
        The noise power over the variance, in `numpy.fft.fft2` order on a grid of any size.
    blank_noise : `bool`
        Measure the noise power between the sources of the image.
    positions : array, shape (n, 2), optional
        Measure at these x and y, in this order, and detect nothing.
    added_noise_seed : `int`, optional
        Add noise turned by 90 degrees, drawn from this seed, so that hard cuts become safe.
    border : `int`
        Pixels along each edge that are read but not searched.

    Returns
    -------
    catalog : `ModeCatalog`
        The candidates, with 0-based pixel positions.

    Raises
    ------
    InputError
        If the arguments do not fit together or leave no pixel to measure.
    PsfError
        If a PSF is not finite, is off centre, or is too broad for ``sigma_h``.

    Examples
    --------
    >>> import numpy as np
    >>> r2 = np.add.outer(*[np.arange(-32, 33) ** 2] * 2)
    >>> catalog = measure(100 * np.exp(-r2 / 12), np.exp(-r2 / 6), variance=1.0)
    >>> catalog.modes["x", "y"].as_array().tolist()
    [(32, 32)]
    """
    if (noise_image is not None) + (noise_power is not None) + bool(blank_noise) > 1:
        raise InputError("Give only one of noise_image, noise_power and blank_noise.")
    if border < 0 or (added_noise_seed is not None and added_noise_seed < 0):
        raise InputError("border and added_noise_seed cannot be negative.")
    names = list(image) if isinstance(image, Mapping) else [ONLY_BAND]
    if not names:
        raise InputError("image holds no band.")
    images = {name: _array("image", image, name) for name in names}
    shape = images[names[0]].shape
    if len(shape) != 2:
        raise InputError(f"image has shape {shape}, not (ny, nx). Give several bands as a dict of images.")
    psfs = {name: _array("psf", psf, name) for name in names}
    cells = _psf_cells(psfs, shape)
    settings_for = functools.partial(
        choose_settings,
        pixel_scale=pixel_scale,
        sigma_h=sigma_h,
        flux_aperture=flux_aperture,
        min_snr=min_snr,
        min_peak=min_peak,
        peak_slack=peak_slack,
        max_mfrac=max_mfrac,
    )
    settings = settings_for(psfs.values())
    y_edges, x_edges = (np.arange(n + 1) * side // n for n, side in zip(cells, shape, strict=True))
    region = Box(0, 0, shape[1], shape[0]).grown(-border)
    grid = Grid.cover(region, x_edges=x_edges, y_edges=y_edges, settings=settings)
    forced = None if positions is None else _rows("positions", positions, "x, y")
    if forced is not None and (outside := grid.locate(x=forced[:, 0], y=forced[:, 1]) < 0).any():
        raise InputError(
            f"{outside.sum()} positions, the first at {forced[outside][0]}, lie outside {region}."
        )

    def plane(what: str, value: PerBand, name: str) -> np.ndarray:
        array = _array(what, value, name)
        if array.shape != shape and not (what == "variance" and array.ndim == 0):
            raise InputError(
                f"The {what} of band {name!r} has shape {array.shape}, but the image has {shape}."
            )
        return array

    bands: dict[str, Band | None] = {}
    for name in names:
        quality = None
        for what, value, bit in (("mask", mask, Pixel.BAD), ("suspect", suspect, Pixel.SUSPECT)):
            if value is not None:
                quality = (plane(what, value, name) != 0) * np.uint8(bit) | (
                    0 if quality is None else quality
                )
        stamp_shape = psfs[name].shape[-2:]
        bands[name] = prepare_band(
            name,
            plane("image", images, name),
            np.broadcast_to(psfs[name], cells + stamp_shape).reshape(-1, *stamp_shape),
            plane("variance", variance, name),
            grid,
            settings_for([psfs[name]]),
            quality=quality,
            stars=None if stars is None else _rows("stars", stars, "x, y, radius"),
            noise_image=None if noise_image is None else plane("noise_image", noise_image, name),
            noise_power=None if noise_power is None else _array("noise_power", noise_power, name),
            blank_noise=blank_noise,
        )
    catalog = measure_bands(bands, grid, settings, positions=forced, noise_seed=added_noise_seed, strict=True)
    if np.all(catalog.noise["status"] == CellStatus.NO_DATA):
        raise InputError(f"Nothing can be measured: {CellStatus.NO_DATA.cause}.")
    return catalog


def _array(what: str, value: Any, band: str) -> np.ndarray:
    if isinstance(value, Mapping):
        if band not in value:
            raise InputError(f"{what} has the bands {list(value)}, but the image has band {band!r}.")
        value = value[band]
    array = np.asarray(value)
    if array.dtype.kind not in "buif":
        raise InputError(f"{what} must hold real numbers, not {array.dtype}.")
    return np.where(np.ma.getmaskarray(value), np.nan, array) if np.ma.is_masked(value) else array


def _rows(what: str, value: ArrayLike, fields: str) -> np.ndarray:
    array, width = np.asarray(value, float), fields.count(",") + 1
    if array.size and (array.ndim != 2 or array.shape[1] != width or not np.isfinite(array).all()):
        raise InputError(f"{what} must be finite rows of ({fields}); it has shape {array.shape}.")
    return array.reshape(-1, width)


def _psf_cells(psfs: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Find the grid of PSF cells that all the bands share."""
    for psf in psfs.values():
        if psf.ndim not in (2, 4):
            raise InputError(f"psf has shape {psf.shape}, not (ny, nx) or (cells_y, cells_x, ny, nx).")
        check_sizes(shape, psf.shape)
        if np.isnan(psf).all():
            raise PsfError("The PSF is not finite: every value is NaN.")
    grids = {psf.shape[:2] for psf in psfs.values() if psf.ndim == 4} or {(1, 1)}
    if len(grids) > 1:
        raise InputError(f"The bands have different grids of PSF cells: {sorted(grids)}.")
    cells = grids.pop()
    if cells[0] > shape[0] or cells[1] > shape[1]:
        raise InputError(f"psf has {cells} cells, more than the image of shape {shape} has pixels.")
    return cells
