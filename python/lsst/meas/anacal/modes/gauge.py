"""Measuring modes, fluxes and derivatives at chosen places of some deconvolved cells."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from . import hermite
from .aperture import Aperture
from .basis import Basis
from .grid import Box
from .kernels import MODES, VALUES
from .peaks import locate_roughly, refine
from .sampler import Sampler
from .settings import Settings
from .tile import Smoothed, Smoother, Tiler

_SHAPE_COUNT = hermite.count(hermite.PEAK_ORDER)
_FLUX_COUNT = hermite.count(hermite.FLUX_ORDER)


class Places(NamedTuple):
    """Places in a batch of cells: the index of each one's cell, which ascends, and its x and y there."""

    cell: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def take(self, index: np.ndarray) -> Places:
        """Copy some of the places."""
        return Places(*(field[index] for field in self))

    def by_cell(self) -> Iterator[tuple[int, slice]]:
        """Give each cell that has places, and where they lie in the arrays."""
        starts = np.flatnonzero(np.diff(self.cell, prepend=-1)).tolist()
        for start, stop in itertools.pairwise([*starts, len(self.cell)]):
            yield int(self.cell[start]), slice(start, stop)


class Rows(NamedTuple):
    """What is measured at some places, along the first axis.

    ``values`` is ordered as the covariance. ``offset`` is x and y from the pixel to its peak.
    ``derivatives``, at the peak or the given position, are those of m00 and then of each band's flux. Their
    middle axis is the *side*: the image, and with added noise also the image less that noise.
    ``pixel_derivatives`` are those of the last side, at the pixel or the given position.
    """

    values: np.ndarray
    is_peak: np.ndarray
    offset: np.ndarray
    derivatives: np.ndarray
    pixel_derivatives: np.ndarray

    def take(self, index: np.ndarray) -> Rows:
        """Copy some of the rows."""
        return Rows(*(field.take(index, axis=0) for field in self))


# The partly smoothed images of one cell, by side and by what they measure: a band's flux, or the shapes.
type Matched = Mapping[tuple[int, int | None], Smoothed]
_SHAPES = None


class Gauge:
    """The kernels of one measurement."""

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
        self._basis, self._aperture, self._bands, self._sides = basis, aperture, bands, 1 + added_noise
        self._match = Smoother(tiler, width=basis.matched_sigma, sigma=basis.sigma, border=basis.radius)
        self._match_flux = Smoother(
            tiler, width=aperture.matched_sigma, sigma=aperture.width, border=aperture.sampler.radius
        )
        remainder = math.sqrt(basis.sigma**2 - basis.matched_sigma**2)
        self._sampler = Sampler(remainder, basis.radius, unit=basis.sigma, factor=settings.pixel_scale**-2)
        self._middle_kernels = self._sampler.middle_kernels(hermite.PEAK_ORDER)

    def match(
        self, combined: Sequence[np.ndarray], spectra: Mapping[int, Sequence[np.ndarray]], cell: Box
    ) -> Matched:
        """Smooth the deconvolved spectra of the combined bands and of each band, which are listed by side."""
        images: dict[tuple[int, int | None], Smoothed] = {}
        for side, spectrum in enumerate(combined):
            images[side, _SHAPES] = self._match(spectrum, cell)
            for band, sides in spectra.items():
                images[side, band] = self._match_flux(sides[side], cell)
        return images

    def at_pixels(self, cells: Sequence[Matched], places: Places, seeds: np.ndarray) -> Rows:
        """Measure at pixels, and find and measure the peaks that the pixels at the index ``seeds`` own."""
        derivatives = self._zeros(len(places.x))
        for cell, part in places.by_cell():
            for (side, band), image in cells[cell].items():
                kernels = self._middle_kernels if band is _SHAPES else self._aperture.middle_kernels
                stamps = image.stamps(x=places.x[part], y=places.y[part])
                np.matmul(stamps, kernels, out=derivatives[part, side, _columns(band)])
        rows = self._rows(derivatives, np.zeros_like(derivatives))

        near, dx, dy = locate_roughly(derivatives[seeds, 0], self._basis.sigma)
        seeds = seeds[near]
        measured = self._sample(cells, places.take(seeds), (0, _SHAPES), dx, dy)
        found = refine(measured, dx, dy, self._basis.sigma)
        owners = seeds[found.which]
        rows.is_peak[owners] = True
        rows.offset[owners] = np.c_[found.dx, found.dy]
        rows.derivatives[owners, 0, :_SHAPE_COUNT] = found.derivatives
        peaks = places.take(owners)
        for side, band in set().union(*cells) - {(0, _SHAPES)}:
            measured = self._sample(cells, peaks, (side, band), found.dx, found.dy)
            rows.derivatives[owners, side, _columns(band)] = measured
        return rows

    def at_positions(self, cells: Sequence[Matched], places: Places) -> Rows:
        """Measure at positions that may fall between pixels. A cell with no images gives zeros."""
        pixels = Places(places.cell, *(np.floor(p + 0.5).astype(int) for p in (places.x, places.y)))
        derivatives = self._zeros(len(places.x))
        for side, band in set().union(*cells):
            measured = self._sample(cells, pixels, (side, band), places.x - pixels.x, places.y - pixels.y)
            derivatives[:, side, _columns(band)] = measured
        return self._rows(derivatives, derivatives)

    def _zeros(self, count: int) -> np.ndarray:
        return np.zeros((count, self._sides, _SHAPE_COUNT + _FLUX_COUNT * self._bands), np.float32)

    def _sample(
        self,
        cells: Sequence[Matched],
        pixels: Places,
        key: tuple[int, int | None],
        dx: np.ndarray,
        dy: np.ndarray,
    ) -> np.ndarray:
        """Give the derivatives of one of the images at offsets from pixels; zero in a cell that lacks it."""
        sampler, order = self._sampler, hermite.PEAK_ORDER
        if key[1] is not _SHAPES:
            sampler, order = self._aperture.sampler, hermite.FLUX_ORDER
        stamps = np.zeros((len(dx), (2 * sampler.radius + 1) ** 2), np.float32)
        for cell, part in pixels.by_cell():
            if key in cells[cell]:
                stamps[part] = cells[cell][key].stamps(x=pixels.x[part], y=pixels.y[part])
        return sampler.at(stamps, dx=dx, dy=dy, highest=order)

    def _rows(self, at_pixels: np.ndarray, at_peaks: np.ndarray) -> Rows:
        """Make rows with no peak. The values come from the first side, and the responses from the last."""
        count, modes, of_flux = len(at_pixels), self._basis.from_derivatives, self._aperture.with_responses
        first, last = at_pixels[:, 0], at_pixels[:, -1]
        values = np.empty((count, len(MODES) + 3 * self._bands), np.float32)
        values[:, : len(VALUES)] = first[:, :_SHAPE_COUNT] @ modes[:, : len(VALUES)]
        values[:, len(VALUES) : len(MODES)] = last[:, :_SHAPE_COUNT] @ modes[:, len(VALUES) :]
        for band in range(self._bands):
            flux = len(MODES) + 3 * band
            values[:, flux] = first[:, _columns(band).start]
            values[:, flux + 1 : flux + 3] = last[:, _columns(band)] @ of_flux[:, 1:]
        return Rows(values, np.zeros(count, bool), np.zeros((count, 2), np.float32), at_peaks, last)


def _columns(band: int | None) -> slice:
    """Find the derivatives of a band's flux, or of the shapes, in a row."""
    if band is None:
        return slice(_SHAPE_COUNT)
    return slice(_SHAPE_COUNT + _FLUX_COUNT * band, _SHAPE_COUNT + _FLUX_COUNT * (band + 1))
