"""The measurement of prepared bands, cell by cell."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .band import Band
from .basis import get_basis
from .blend import blend_bands
from .flags import cell_flags
from .gauge import Gauge, Rows, Stamps
from .grid import Box, Grid
from .kernels import MODES
from .parallel import fork_map
from .peaks import lowest_owner, may_own_peak
from .preselection import NEIGHBOURS, margins, noise_levels
from .settings import Settings
from .status import CellStatus, Flag
from .tile import Smoother, Tiler

# A cell in which a larger fraction of the pixels are candidates holds no field of galaxies.
MAX_CANDIDATE_FRACTION = 0.15
# The image-wide search is looser than the pre-selection by this many standard deviations, so that the cut
# which counts is made on the very numbers that are stored.
SEARCH_SLACK = 0.02
# The peaks of so many cells are located together, which hides Python's overhead.
CELLS_PER_BATCH = 16
_NEIGHBOUR_ROWS = [MODES.index(name) for name in NEIGHBOURS]


@dataclasses.dataclass
class CellResult:
    """The objects of one cell. ``pixels`` counts those of its pixels that raise no flag."""

    status: CellStatus
    pixels: int
    rows: Rows
    flags: np.ndarray
    mfrac: np.ndarray


class _Job(NamedTuple):
    """A cell, its number, and the positions in it that are to be measured, if they are given."""

    number: int
    cell: Box
    forced: np.ndarray | None


class _Draft(NamedTuple):
    """A cell whose pixels are measured. ``seeds`` are the rows that may own a peak, with their ``stamps``."""

    status: CellStatus
    rows: Rows
    seeds: np.ndarray = np.zeros(0, int)
    stamps: Stamps | None = None


class Engine:
    """Measures the cells of one image.

    Parameters
    ----------
    bands : `~collections.abc.Mapping` [`str`, `Band` or `None`]
        The bands, of one shape. `None` stands for a band with no data; at least one has data.
    grid : `Grid`
        The cells to measure.
    settings : `Settings`
        Scale and pre-selection.
    noise_seed : `int`, optional
        If given, noise turned by 90 degrees is added to the modes and subtracted from their responses.
    """

    def __init__(
        self, bands: Mapping[str, Band | None], grid: Grid, settings: Settings, noise_seed: int | None = None
    ) -> None:
        self.bands = bands
        self.grid = grid
        self.noise_seed = noise_seed
        self._present = {row: band for row, band in enumerate(bands.values()) if band is not None}
        sigma = settings.sigma
        basis = get_basis(sigma, max(band.psfs.stamps.shape[-1] for band in self._present.values()))
        self.blend = blend_bands(bands, grid, basis, settings, added_noise=noise_seed is not None)
        aperture = self.blend.aperture
        self.settings = settings
        self.flux_aperture = round(aperture.width * settings.pixel_scale, 9)
        self._tiler = Tiler(min(sigma, aperture.width), aperture.margin, grid.largest_side)
        self._smooth = Smoother(self._tiler, width=sigma, sigma=sigma, border=1)
        self._gauge = Gauge(
            self._tiler, basis, aperture, settings, bands=len(bands), added_noise=noise_seed is not None
        )
        self._last_filters: dict[int, tuple[int, np.ndarray]] = {}
        self._sigmas = noise_levels(self.blend.covariance, MODES)

    def run(self, positions: np.ndarray | None = None, cores: int = 1) -> list[CellResult]:
        """Measure every cell, at its candidates or else at ``positions``, rows of x and y inside the grid.

        Forced results keep the order that their positions have within each cell.
        """
        forced: list[np.ndarray | None] = [None] * len(self.grid)
        if positions is not None:
            cells = self.grid.locate(x=positions[:, 0], y=positions[:, 1])
            ends = np.cumsum(np.bincount(cells, minlength=len(self.grid)))
            forced = [*np.split(positions[np.argsort(cells, kind="stable")], ends[:-1])]
        jobs = map(_Job, range(len(self.grid)), self.grid, forced)
        batches = fork_map(self._measure_batch, list(itertools.batched(jobs, CELLS_PER_BATCH)), cores)
        return [result for batch in batches for result in batch]

    def _measure_batch(self, jobs: Sequence[_Job]) -> list[CellResult]:
        drafts = [self._measure_pixels(job) for job in jobs]
        self._gauge.add_peaks([(d.rows, d.seeds, d.stamps) for d in drafts if d.stamps is not None])
        return [self._finish(job, draft) for job, draft in zip(jobs, drafts, strict=True)]

    def _weights(self, job: _Job) -> dict[int, np.float32]:
        return {row: np.float32(w) for row, w in enumerate(self.blend.weights[:, job.number]) if w > 0}

    def _measure_pixels(self, job: _Job) -> _Draft:
        weights, cell = self._weights(job), job.cell
        if not weights:
            return self._failed(CellStatus(self.blend.status[:, job.number].max()), job)
        # Each list has the spectrum for the values and, with added noise, one for the responses.
        measured = np.flatnonzero(self.blend.status[:, job.number] == CellStatus.OK).tolist()
        spectra = {row: self._spectra(row, job) for row in measured}
        combined = spectra[next(iter(weights))]
        if len(weights) > 1:
            combined = [
                functools.reduce(operator.iadd, map(operator.mul, weights.values(), side))
                for side in zip(*(spectra[row] for row in weights), strict=True)
            ]
        if job.forced is not None:
            x, y = (job.forced - [cell.x_start, cell.y_start]).T
            return _Draft(CellStatus.OK, self._gauge.at_positions(combined, spectra, cell, x=x, y=y))
        x, y, seeds = self._detect(combined[0], job)
        if not len(x):
            return self._failed(CellStatus.OK, job)
        if len(x) > MAX_CANDIDATE_FRACTION * max(cell.shape[0] * cell.shape[1], 2500):
            return self._failed(CellStatus.CROWDED, job)
        stamps = self._gauge.cut(combined, spectra, cell, x=x, y=y)
        return _Draft(CellStatus.OK, self._gauge.at_pixels(stamps, x=x, y=y), seeds, stamps.take(seeds))

    def _failed(self, status: CellStatus, job: _Job) -> _Draft:
        corner = [job.cell.x_start, job.cell.y_start]
        x, y = np.zeros((2, 0), int) if job.forced is None else (job.forced - corner).T
        return _Draft(status, self._gauge.blank(x=x, y=y))

    def _spectra(self, row: int, job: _Job) -> list[np.ndarray]:
        """Give a band's deconvolved spectrum; with added noise, one with it and one less it."""
        band, psf_index = self._present[row], int(self.grid.psf_index[job.number])
        if row not in self._last_filters or self._last_filters[row][0] != psf_index:
            self._last_filters[row] = psf_index, self._tiler.deconvolving_filter(band.psfs.stamps[psf_index])
        _, deconvolve = self._last_filters[row]
        spectrum = self._tiler.spectrum(band.image, job.cell)
        spectrum *= deconvolve
        if self.noise_seed is None:
            return [spectrum]
        rng = np.random.default_rng([self.noise_seed, row, job.number])
        noise = self._tiler.turned_noise(
            band.noise.correlation * band.noise.level[job.number], deconvolve, rng
        )
        return [spectrum + noise, spectrum - noise]

    def _detect(self, spectrum: np.ndarray, job: _Job) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give x and y of the pixels that may be candidates or own a peak, and which of them may own one."""
        settings = self.settings
        sigma0, sigma_v = (sigma[job.number] * settings.pixel_scale**2 for sigma in self._sigmas)
        smooth = self._smooth(spectrum, job.cell)
        bright = smooth.above((settings.min_snr * lowest_owner(settings.sigma) - SEARCH_SLACK) * sigma0)
        # No pixel near a peak slopes by more than it curves, and this cheap test removes most of the others.
        v0, v2, v4, v6 = bright.neighbours
        slope, curvature = -np.minimum(np.minimum(v0, v2), np.minimum(v4, v6)), (v0 + v2 + v4 + v6) / 4
        slack = SEARCH_SLACK * sigma_v + 1e-6 * bright.m00
        limit = np.maximum(max(1.2, settings.peak_slack) * curvature, -settings.min_peak * sigma_v)
        near = np.flatnonzero(slope < limit + slack)
        x, y, m00, neighbours = (values.take(near, axis=-1) for values in bright)
        flux_margin, peak_margin = margins(m00, neighbours, sigma0, sigma_v, settings)
        candidate = (flux_margin > -SEARCH_SLACK) & (peak_margin > -SEARCH_SLACK - 1e-6 * m00 / sigma_v)
        seed = may_own_peak(neighbours, smooth.twist(x=x, y=y))
        keep = candidate | seed
        return x[keep], y[keep], np.flatnonzero(seed[keep])

    def _finish(self, job: _Job, draft: _Draft) -> CellResult:
        """Make the pre-selection, flag the rows, and move them to the image's pixels."""
        rows, cell = draft.rows, job.cell
        if job.forced is None:
            sigma0, sigma_v = (sigma[job.number] for sigma in self._sigmas)
            m00, neighbours = rows.values[:, 0], rows.values[:, _NEIGHBOUR_ROWS].T
            candidate = margins(m00, neighbours, sigma0, sigma_v, self.settings).min(axis=0) > 0
            bright_peak = rows.is_peak & (rows.derivatives[:, 0, 0] > self.settings.min_snr * sigma0)
            rows = rows.take(np.flatnonzero(candidate | bright_peak))
        count = len(rows.x)
        placed = rows._replace(x=rows.x + cell.x_start, y=rows.y + cell.y_start)
        if draft.status != CellStatus.OK:
            flags = np.full(count, Flag.NOT_MEASURED, np.int16)
            return CellResult(draft.status, 0, placed, flags, np.ones(count, np.float32))

        used = [(self._present[row], weight) for row, weight in self._weights(job).items()]
        pixels = cell.shape[0] * cell.shape[1]
        flags, mfrac = np.zeros(count, np.int16), np.zeros(count, np.float32)
        if maps := cell_flags(used, cell, self.settings):
            flag_map, mfrac_map = maps
            at = np.floor(rows.y + 0.5).astype(int), np.floor(rows.x + 0.5).astype(int)
            flags, mfrac = flag_map[at], mfrac_map[at]
            pixels -= int(np.count_nonzero(flag_map))
        return CellResult(CellStatus.OK, pixels, placed, flags, mfrac)
