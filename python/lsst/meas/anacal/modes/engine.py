"""The measurement of prepared bands, cell by cell."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Mapping

import numpy as np

from .band import Band
from .basis import get_basis
from .blend import FLUX_ROWS, blend_bands
from .flags import cell_flags
from .grid import Box, Grid
from .kernels import MODES, VALUES
from .parallel import fork_map
from .preselection import NEIGHBOURS, margins, noise_levels
from .settings import Settings
from .status import CellStatus, Flag
from .tile import Tiler

# A cell in which a larger fraction of the pixels are candidates holds no field of galaxies.
MAX_CANDIDATE_FRACTION = 0.15
# The image-wide search is looser than the pre-selection by this many standard deviations, so that the cut
# which counts is made on the very numbers that are stored.
SEARCH_SLACK = 0.02
_NEIGHBOUR_ROWS = [MODES.index(name) for name in NEIGHBOURS]


@dataclasses.dataclass
class CellResult:
    """The objects of one cell; ``values`` has a row for each, ordered as the covariance."""

    status: CellStatus
    pixels: int
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    flags: np.ndarray
    mfrac: np.ndarray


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
        self.settings = settings
        self.noise_seed = noise_seed
        self._present = {row: band for row, band in enumerate(bands.values()) if band is not None}
        basis = get_basis(settings.sigma, max(band.psfs.stamps.shape[-1] for band in self._present.values()))
        self.blend = blend_bands(bands, grid, basis, settings, added_noise=noise_seed is not None)
        self._tiler = Tiler(basis, grid.largest_side)
        self._kernels = basis.stamp_kernels / np.float32(settings.pixel_scale**2)
        self._flux_kernels = self._kernels.take(FLUX_ROWS, axis=1) * np.float32(settings.flux_per_m00)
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
        jobs = list(zip(range(len(self.grid)), self.grid, forced, strict=True))
        return fork_map(lambda job: self._measure_cell(*job), jobs, cores)

    def _measure_cell(self, index: int, cell: Box, forced: np.ndarray | None) -> CellResult:
        weights = {row: np.float32(w) for row, w in enumerate(self.blend.weights[:, index]) if w > 0}
        if not weights:
            return self._failed(CellStatus(self.blend.status[:, index].max()), forced)
        spectra = {row: self._spectra(row, index, cell) for row in weights}
        if forced is None:
            combined = functools.reduce(operator.iadd, (w * spectra[row][0] for row, w in weights.items()))
            x, y = self._detect(combined, index, cell)
            if len(x) > MAX_CANDIDATE_FRACTION * max(cell.shape[0] * cell.shape[1], 2500):
                return self._failed(CellStatus.CROWDED, None)
        else:
            x, y = forced[:, 0] - cell.x_start, forced[:, 1] - cell.y_start
        values = self._values(spectra, weights, cell, x, y)
        if forced is None:
            sigma0, sigma_v = (sigma[index] for sigma in self._sigmas)
            keep = (
                margins(values[:, 0], values[:, _NEIGHBOUR_ROWS].T, sigma0, sigma_v, self.settings).min(
                    axis=0
                )
                > 0
            )
            x, y, values = x[keep], y[keep], values[keep]

        pixels = cell.shape[0] * cell.shape[1]
        flags, mfrac = np.zeros(len(x), np.int16), np.zeros(len(x), np.float32)
        if maps := cell_flags([(self._present[row], w) for row, w in weights.items()], cell, self.settings):
            flag_map, mfrac_map = maps
            at = np.floor(y + 0.5).astype(int), np.floor(x + 0.5).astype(int)
            flags, mfrac = flag_map[at], mfrac_map[at]
            pixels -= int(np.count_nonzero(flag_map))
        return CellResult(CellStatus.OK, pixels, x + cell.x_start, y + cell.y_start, values, flags, mfrac)

    def _failed(self, status: CellStatus, forced: np.ndarray | None) -> CellResult:
        x, y = np.zeros((2, 0), int) if forced is None else forced.T
        values = np.zeros((len(x), self.blend.covariance.shape[-1]), np.float32)
        flags = np.full(len(x), Flag.NOT_MEASURED, np.int16)
        return CellResult(status, 0, x, y, values, flags, np.ones(len(x), np.float32))

    def _spectra(self, row: int, index: int, cell: Box) -> tuple[np.ndarray, ...]:
        """Give a band's matched spectrum; with added noise, one for the values and one for the responses."""
        band, psf_index = self._present[row], int(self.grid.psf_index[index])
        last = self._last_filters.get(row)
        if last is None or last[0] != psf_index:
            last = self._last_filters[row] = (
                psf_index,
                self._tiler.matching_filter(band.psfs.stamps[psf_index]),
            )
        spectrum = self._tiler.spectrum(band.image, cell)
        spectrum *= last[1]
        if self.noise_seed is None:
            return (spectrum,)
        rng = np.random.default_rng([self.noise_seed, row, index])
        noise = self._tiler.turned_noise(band.noise.correlation * band.noise.level[index], last[1], rng)
        return spectrum + noise, spectrum - noise

    def _detect(self, spectrum: np.ndarray, index: int, cell: Box) -> tuple[np.ndarray, np.ndarray]:
        sigma0, sigma_v = (sigma[index] * self.settings.pixel_scale**2 for sigma in self._sigmas)
        at, m00, neighbours = self._tiler.bright_pixels(
            spectrum, cell, (self.settings.min_snr - SEARCH_SLACK) * sigma0
        )
        slack = SEARCH_SLACK + 1e-6 * m00 / sigma_v
        y, x = np.divmod(
            at[margins(m00, neighbours, sigma0, sigma_v, self.settings)[1] > -slack], cell.shape[1]
        )
        return x, y

    def _values(
        self,
        spectra: dict[int, tuple[np.ndarray, ...]],
        weights: dict[int, np.float32],
        cell: Box,
        x: np.ndarray,
        y: np.ndarray,
    ) -> np.ndarray:
        values = np.zeros((len(x), self.blend.covariance.shape[-1]), np.float32)
        if not len(x):
            return values
        # The first pass fills every column. With added noise a second one overwrites the responses.
        for part, band_spectra in enumerate(zip(*spectra.values(), strict=True)):
            combined = None
            for (row, weight), spectrum in zip(weights.items(), band_spectra, strict=True):
                matched = self._tiler.inverse(spectrum, cell, self._tiler.basis.radius)
                stamps = self._tiler.stamps(matched, cell, x=x, y=y)
                flux = len(MODES) + 3 * row
                values[:, flux + part : flux + 3] = stamps @ self._flux_kernels[:, part:]
                if len(weights) > 1:
                    matched *= weight
                    combined = matched if combined is None else np.add(combined, matched, out=combined)
            if combined is not None:
                stamps = self._tiler.stamps(combined, cell, x=x, y=y)
            first = part * len(VALUES)
            values[:, first : len(MODES)] = stamps @ self._kernels[:, first:]
        return values
