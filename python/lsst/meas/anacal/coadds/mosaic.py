"""A whole image of one band, before it is cut into patches."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
from astropy.wcs import WCS

from ..errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mosaic:
    """An image in nJy, whose pixel (0, 0) will be that of its tract.

    Attributes
    ----------
    image, variance : `numpy.ndarray`
        The pixels; the variance may be a single number.
    psf : `numpy.ndarray`
        One odd stamp, or a grid of them for the cells that cover the image from its first pixel. A cell
        whose stamp is all NaN does not exist.
    wcs : `astropy.wcs.WCS`
        The celestial WCS.
    masks : `~collections.abc.Mapping` [`str`, `numpy.ndarray`]
        Mask planes by name.
    noise : `numpy.ndarray`, optional
        A realization of the noise.
    mask_fractions : `~collections.abc.Mapping` [`str`, `numpy.ndarray`]
        For each named mask plane, the share of a pixel's weight that came from visits with that plane set.
    """

    image: np.ndarray
    variance: np.ndarray | float
    psf: np.ndarray
    wcs: WCS
    masks: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    noise: np.ndarray | None = None
    mask_fractions: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        fractions = {f"{name} fraction": plane for name, plane in self.mask_fractions.items()}
        for name, plane in {
            "variance": self.variance,
            "noise": self.noise,
            **self.masks,
            **fractions,
        }.items():
            if isinstance(plane, np.ndarray) and plane.ndim and plane.shape != self.image.shape:
                raise InputError(
                    f"The {name} plane has shape {plane.shape}, but the image has {self.image.shape}."
                )


def tangent_wcs(
    ra: float, dec: float, *, x: float, y: float, scale: float, rotation: float = 0.0, mirrored: bool = False
) -> WCS:
    """Make a gnomonic WCS that puts RA and Dec, in degrees, at the 0-based pixel (x, y).

    By default +x is West and +y is North, with pixels of ``scale`` arcsec. ``mirrored`` reverses x, and then
    ``rotation`` turns the pixel axes from West towards North by that many degrees.
    """
    c, s = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix = [ra, dec], [x + 1, y + 1]
    wcs.wcs.cd = np.array([[-c, s], [s, c]]) * [-1 if mirrored else 1, 1] * scale / 3600
    return wcs
