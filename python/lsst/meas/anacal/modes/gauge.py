"""Measuring modes, fluxes and derivatives at chosen places of a deconvolved cell."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from . import hermite
from .aperture import Aperture
from .basis import Basis
from .grid import Box
from .kernels import MODES, VALUES
from .peaks import PeakFinder
from .sampler import Sampler
from .settings import Settings
from .tile import Smoother, Tiler, shift_stamps

_SHAPE_COUNT = hermite.count(hermite.PEAK_ORDER)
_FLUX_COUNT = hermite.count(hermite.FLUX_ORDER)


class Rows(NamedTuple):
    """What is measured at some pixels or positions, along the first axis.

    ``values`` is ordered as the covariance. ``offset`` is x and y from the pixel to its peak.
    ``derivatives``, at the peak or the given position, are those of m00 and then of each band's flux. Their
    middle axis is the *side*: the image, and with added noise also the image less that noise.
    ``pixel_derivatives`` are those of the last side, at the pixel or the given position.
    """

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    is_peak: np.ndarray
    offset: np.ndarray
    derivatives: np.ndarray
    pixel_derivatives: np.ndarray

    def take(self, index: np.ndarray) -> Rows:
        """Copy some of the rows."""
        return Rows(*(field.take(index, axis=0) for field in self))


class Stamps(NamedTuple):
    """Flattened stamps of the combined bands for each side, and of each band's flux for each side."""

    combined: list[np.ndarray]
    fluxes: dict[int, list[np.ndarray]]

    def take(self, index: np.ndarray) -> Stamps:
        """Copy some of the stamps."""
        fluxes = {band: [side[index] for side in sides] for band, sides in self.fluxes.items()}
        return Stamps([side[index] for side in self.combined], fluxes)


class Gauge:
    """The kernels of one measurement. Spectra are deconvolved, and are listed by side as in `Rows`."""

    def __init__(
        self,
        tiler: Tiler,
        basis: Basis,
        aperture: Aperture,
        settings: Settings,
        *,
        bands: int,
        added_noise: bool,
    ) -> None:
        self._aperture, self._bands, self._sides = aperture, bands, 1 + added_noise
        self._match = Smoother(tiler, width=basis.matched_sigma, sigma=basis.sigma, border=basis.radius)
        self._match_flux = Smoother(
            tiler, width=aperture.matched_sigma, sigma=aperture.width, border=aperture.sampler.radius
        )
        self._kernels = basis.stamp_kernels / np.float32(settings.pixel_scale**2)
        remainder = math.sqrt(basis.sigma**2 - basis.matched_sigma**2)
        self._sampler = Sampler(remainder, basis.radius, unit=basis.sigma, factor=settings.pixel_scale**-2)
        self._derivative_kernels = self._sampler.middle_kernels(hermite.PEAK_ORDER)
        self._finder = PeakFinder(self._sampler, basis.sigma)

    def blank(self, *, x: np.ndarray, y: np.ndarray) -> Rows:
        """Make rows of zeros."""
        width = _SHAPE_COUNT + _FLUX_COUNT * self._bands
        return Rows(
            x,
            y,
            np.zeros((len(x), len(MODES) + 3 * self._bands), np.float32),
            np.zeros(len(x), bool),
            np.zeros((len(x), 2), np.float32),
            np.zeros((len(x), self._sides, width), np.float32),
            np.zeros((len(x), width), np.float32),
        )

    def cut(
        self,
        combined: Sequence[np.ndarray],
        spectra: Mapping[int, Sequence[np.ndarray]],
        cell: Box,
        *,
        x: np.ndarray,
        y: np.ndarray,
    ) -> Stamps:
        """Cut stamps around pixels, from the spectra of the combined bands and of each band."""
        fluxes = {
            band: [self._match_flux(side, cell).stamps(x=x, y=y) for side in sides]
            for band, sides in spectra.items()
        }
        return Stamps([self._match(side, cell).stamps(x=x, y=y) for side in combined], fluxes)

    def at_pixels(self, stamps: Stamps, *, x: np.ndarray, y: np.ndarray) -> Rows:
        """Measure the modes, fluxes and derivatives in the middle of each stamp."""
        rows = self.blank(x=x, y=y)
        # The first side fills every column, and a second one overwrites the responses.
        for side, combined in enumerate(stamps.combined):
            first = side * len(VALUES)
            rows.values[:, first : len(MODES)] = combined @ self._kernels[:, first:]
            for band, sides in stamps.fluxes.items():
                self._set_flux(rows, band, side, sides[side] @ self._aperture.middle_kernels)
        rows.pixel_derivatives[:, :_SHAPE_COUNT] = stamps.combined[-1] @ self._derivative_kernels
        return rows

    def _set_flux(self, rows: Rows, band: int, side: int, derivatives: np.ndarray) -> None:
        rows.pixel_derivatives[:, _flux_columns(band)] = derivatives
        flux = len(MODES) + 3 * band
        rows.values[:, flux + side : flux + 3] = derivatives @ self._aperture.with_responses[:, side:]

    def at_positions(
        self,
        combined: Sequence[np.ndarray],
        spectra: Mapping[int, Sequence[np.ndarray]],
        cell: Box,
        *,
        x: np.ndarray,
        y: np.ndarray,
    ) -> Rows:
        """Measure everything at positions that may fall between pixels."""
        if not len(x):
            return self.blank(x=x, y=y)
        column, row = np.floor(x + 0.5).astype(int), np.floor(y + 0.5).astype(int)
        dx, dy = x - column, y - row
        stamps = self.cut(combined, spectra, cell, x=column, y=row)
        rows = self.at_pixels(Stamps([shift_stamps(s, dx=dx, dy=dy) for s in stamps.combined], {}), x=x, y=y)
        for side, own in enumerate(stamps.combined):
            rows.pixel_derivatives[:, :_SHAPE_COUNT] = self._shape_derivatives(own, dx, dy)
            for band, sides in stamps.fluxes.items():
                self._set_flux(rows, band, side, self._flux_derivatives(sides[side], dx, dy))
            rows.derivatives[:, side] = rows.pixel_derivatives
        return rows

    def add_peaks(self, cells: Sequence[tuple[Rows, np.ndarray, Stamps]]) -> None:
        """Find and measure the peaks of several cells, and write them into their rows.

        Each cell is given as its rows, the index of those that may own a peak, and the stamps of those.
        """
        if not cells:
            return
        stamps = [own for _, _, own in cells]
        counts = [len(seeds) for _, seeds, _ in cells]
        combined = [np.concatenate(sides) for sides in zip(*(own.combined for own in stamps), strict=True)]
        found = self._finder.find(combined[0])
        cell_of_peak = np.repeat(np.arange(len(cells)), counts)[found.stamp]
        seed_of_peak = found.stamp - np.cumsum([0, *counts])[cell_of_peak]
        bounds = np.searchsorted(cell_of_peak, np.arange(len(cells) + 1))
        parts = [slice(*ends) for ends in zip(bounds[:-1], bounds[1:], strict=True)]

        derivatives = self.blank(x=found.dx, y=found.dy).derivatives
        derivatives[:, 0, :_SHAPE_COUNT] = found.derivatives
        for side in range(1, self._sides):
            chosen = combined[side][found.stamp]
            derivatives[:, side, :_SHAPE_COUNT] = self._shape_derivatives(chosen, found.dx, found.dy)
        for band in {band for own in stamps for band in own.fluxes}:
            having = [(own, part) for own, part in zip(stamps, parts, strict=True) if band in own.fluxes]
            peaks = np.r_[*(part for _, part in having)]
            for side in range(self._sides):
                chosen = np.concatenate([own.fluxes[band][side][seed_of_peak[part]] for own, part in having])
                measured = self._flux_derivatives(chosen, found.dx[peaks], found.dy[peaks])
                derivatives[peaks, side, _flux_columns(band)] = measured

        offsets = np.c_[found.dx, found.dy]
        for (rows, seeds, _), part in zip(cells, parts, strict=True):
            owners = seeds[seed_of_peak[part]]
            rows.is_peak[owners] = True
            rows.offset[owners] = offsets[part]
            rows.derivatives[owners] = derivatives[part]

    def _shape_derivatives(self, stamps: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        return self._sampler.at(stamps, dx=dx, dy=dy, highest=hermite.PEAK_ORDER)

    def _flux_derivatives(self, stamps: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        return self._aperture.sampler.at(stamps, dx=dx, dy=dy, highest=hermite.FLUX_ORDER)


def _flux_columns(band: int) -> slice:
    return slice(_SHAPE_COUNT + _FLUX_COUNT * band, _SHAPE_COUNT + _FLUX_COUNT * (band + 1))
