"""Preparing the bands of one patch, and placing its catalog on the sky."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..coadds.record import Coadd, Layout
from ..errors import AnacalWarning, InputError
from ..modes.band import Band, prepare_band
from ..modes.catalog import ModeCatalog
from ..modes.columns import column
from ..modes.grid import Grid
from ..modes.stars import star_radius
from ..results.tables import OVERLAPS_DOC
from ..sky.frame import JACOBIAN_COLUMNS, Frame
from ..sky.geometry import Wcs
from .measure_config import AnacalMeasureConfig, StarMaskConfig

# An id packs the tract, y and x, which makes it the same however the tract is cut into patches.
_COORDINATE_BITS = 21


class Outline(NamedTuple):
    """A patch's cells, and the RA and Dec of their corners."""

    layout: Layout
    corners: np.ndarray

    def matches(self, other: Outline) -> bool:
        """Whether another band has the same cells, at the same place to a milliarcsecond."""
        return (
            self.layout == other.layout
            and np.abs((self.corners - other.corners + 180) % 360 - 180).max() < 3e-7
        )


class Patch:
    """The geometry of a patch. Its grid is in the pixels of the patch's own arrays."""

    def __init__(self, layout: Layout, wcs: Wcs, config: AnacalMeasureConfig) -> None:
        self.wcs, self.config = wcs, config
        self.origin = np.array([layout.outer.x_start, layout.outer.y_start])
        if np.abs(layout.outer).max() >= 2 ** (_COORDINATE_BITS - 1):
            raise InputError(
                f"The patch {layout.outer} lies past the limit of {2 ** (_COORDINATE_BITS - 1)} pixels."
            )
        x, y = np.meshgrid(layout.x_edges, layout.y_edges)
        ra, dec, jacobian = wcs.linearize(x.ravel(), y.ravel())
        self.outline = Outline(layout, np.array([ra, dec]))
        distortion = np.hypot(*Frame.from_jacobian(jacobian).distortion.T).max()
        if not distortion <= config.max_distortion:
            raise InputError(
                f"The WCS distorts the image with a shear of {distortion:.3g}, more than max_distortion = "
                f"{config.max_distortion}. Warp the image to square pixels."
            )
        self.settings = config.settings(wcs.pixel_scale)
        self.grid = Grid.cover(
            layout.inner.shifted(x=-layout.outer.x_start, y=-layout.outer.y_start),
            x_edges=layout.x_edges - self.origin[0],
            y_edges=layout.y_edges - self.origin[1],
            settings=self.settings,
        )

    def prepare(self, name: str, coadd: Coadd, stars: np.ndarray | None, *, overwrite: bool) -> Band:
        """Clean one band, in place with ``overwrite``, and measure its noise.

        ``stars`` has rows of RA, Dec and radius in arcsec.
        """
        source = self.config.noise_from
        if source == "realization" and coadd.noise is None:
            raise InputError(f"Band {name} has no noise realization, which noise_from='realization' needs.")
        noise = coadd.noise if source in ("auto", "realization") else None
        if source == "auto" and noise is not None and not noise.any():
            warnings.warn(
                f"Band {name}: the noise realization is all zero, so it is ignored.",
                AnacalWarning,
                stacklevel=2,
            )
            noise = None
        if stars is not None:
            stars = np.c_[self.to_pixels(stars[:, 0], stars[:, 1]), stars[:, 2] / self.settings.pixel_scale]
            stars = stars[np.isfinite(stars).all(axis=1)]
        return prepare_band(
            name,
            coadd.on_patch(coadd.image),
            coadd.psf.reshape(-1, *coadd.psf.shape[2:]),
            coadd.on_patch(coadd.variance),
            self.grid,
            self.config.settings(self.settings.pixel_scale, [coadd.psf]),
            quality=coadd.quality(bad=self.config.bad_planes, suspect=self.config.suspect_planes),
            stars=stars,
            noise_image=None if noise is None else coadd.on_patch(noise),
            blank_noise=noise is None and source != "variance",
            require_noise=source != "auto",
            overwrite=overwrite,
        )

    def to_pixels(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """Give rows of x and y in the patch's arrays; NaN far from the tract."""
        return self.wcs.project(ra, dec) - self.origin

    def place(self, catalog: ModeCatalog, tract: int, sky_map: Any, ids: np.ndarray | None) -> ModeCatalog:
        """Move a catalog to tract pixels, add its sky geometry and ids, and drop what other tracts own."""
        modes, noise = catalog.modes, catalog.noise
        for axis, origin in zip("xy", self.origin.tolist(), strict=True):
            modes[axis] += origin
            noise[f"{axis}_start"] += origin
            noise[f"{axis}_stop"] += origin
            modes[axis].description = f"{modes[axis].description}, in tract pixels"
        if ids is None:
            x, y = (np.asarray(modes[axis], np.int64) + 2 ** (_COORDINATE_BITS - 1) for axis in "xy")
            ids = (tract << 2 * _COORDINATE_BITS) + (y << _COORDINATE_BITS) + x
        ra, dec, jacobian = self.wcs.linearize(modes["x"], modes["y"])
        added = [
            column("id", ids, "", "Unique in the skymap; when forced, the id of the given position"),
            column("ra", ra, "deg", "ICRS right ascension"),
            column("dec", dec, "deg", "ICRS declination"),
        ]
        modes.add_columns(added, [0, 2, 2], copy=False)
        for name, values in zip(JACOBIAN_COLUMNS, jacobian.reshape(-1, 4).T, strict=True):
            modes.add_column(
                column(name, values.astype(np.float32), "arcsec / pix", "Element of the WCS's Jacobian")
            )
        noise.add_column(
            column("tract_overlaps_removed", [sky_map is not None] * len(noise), "", OVERLAPS_DOC)
        )
        if sky_map is None:
            return catalog

        def in_tract(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
            return sky_map.findTractIdArray(ra, dec, degrees=True) == tract if len(ra) else np.zeros(0, bool)

        # An 8 x 8 sample of each cell gives the share of its area that stays.
        x, y = (
            np.array(noise[f"{a}_start"])[:, None]
            + np.outer(noise[f"{a}_stop"] - noise[f"{a}_start"], t.ravel())
            - 0.5
            for a, t in zip("xy", np.meshgrid(*[(np.arange(8) + 0.5) / 8] * 2), strict=True)
        )
        noise["area"] *= in_tract(*self.wcs.to_sky(x.ravel(), y.ravel())).reshape(x.shape).mean(axis=1)
        return ModeCatalog(modes[in_tract(ra, dec)], noise)


def star_circles(catalogs: Sequence[Any], config: StarMaskConfig) -> np.ndarray:
    """Give rows of RA, Dec and radius in arcsec for the stars to mask."""
    if not catalogs:
        raise InputError("Star masking is enabled, but there is no star catalog.")
    names = ("coord_ra", "coord_dec") if config.format == "refcat" else ("ra", "dec")
    parts = []
    for catalog in catalogs:
        known = catalog.schema.getNames() if config.format == "refcat" else catalog.colnames
        if missing := [name for name in (*names, config.flux_column) if name not in known]:
            raise InputError(f"The star catalog has no columns {missing}; see stars.flux_column.")
        parts.append([np.ma.filled(catalog[name], np.nan) for name in (*names, config.flux_column)])
    ra, dec, flux = np.concatenate(parts, axis=1, dtype=float)
    if config.format == "refcat":
        ra, dec = np.degrees([ra, dec])
    bright = flux > 10 ** (0.4 * (31.4 - config.max_magnitude))
    return np.c_[
        ra[bright], dec[bright], star_radius(31.4 - 2.5 * np.log10(flux[bright]), config.radius, config.slope)
    ]
