"""Deconvolution, detection and measurement on one cell and its margin."""

from __future__ import annotations

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from . import psf
from .basis import Basis, wave_numbers
from .grid import Box


class Tiler:
    """Transforms of square tiles of one size, each holding a cell at ``basis.margin`` from its corner."""

    def __init__(self, basis: Basis, largest_side: int) -> None:
        self.basis = basis
        self.size = scipy.fft.next_fast_len(largest_side + 2 * basis.margin, real=True)
        kx, ky, band = wave_numbers(self.size, basis.sigma)
        k2 = kx**2 + ky**2
        self._grid = (self.size, kx.shape[1], np.dtype(np.complex64))
        self._match = (band * np.exp(-k2 * basis.matched_sigma**2 / 2)).astype(np.float32)
        self._smooth = (band * np.exp(-k2 * (basis.sigma**2 - basis.matched_sigma**2) / 2)).astype(np.float32)

    def matching_filter(self, stamp: np.ndarray) -> np.ndarray:
        """Make the filter that replaces a PSF by the basis' Gaussian."""
        return psf.invert(psf.transform(stamp, *self._grid), self._match)

    def spectrum(self, image: np.ndarray, cell: Box) -> np.ndarray:
        """Transform the tile around a cell."""
        x0, y0 = cell.x_start - self.basis.margin, cell.y_start - self.basis.margin
        return self._forward(Box(x0, y0, x0 + self.size, y0 + self.size).cut(image))

    def turned_noise(
        self, correlation: np.ndarray, matching_filter: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the spectrum of matched noise whose correlation and PSF are both turned by 90 degrees."""
        white = rng.standard_normal((self.size, self.size), np.float32)
        amplitude = np.sqrt(np.maximum(psf.transform(correlation, *self._grid).real, 0))
        noise = scipy.fft.irfft2(self._forward(white) * amplitude * matching_filter, white.shape)
        return self._forward(np.rot90(noise))

    def _forward(self, tile: np.ndarray) -> np.ndarray:
        return scipy.fft.fft(scipy.fft.rfft(tile)[:, : self._grid[1]], axis=0)

    def _inverse(self, spectrum: np.ndarray, cell: Box, border: int) -> np.ndarray:
        """Transform back only the cell and a border around it."""
        start = self.basis.margin - border
        ny, nx = cell.grown(border).shape
        rows = scipy.fft.ifft(spectrum, axis=0)[start : start + ny]
        return scipy.fft.irfft(rows, self.size)[:, start : start + nx]

    def bright_pixels(
        self, spectrum: np.ndarray, cell: Box, threshold: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the flat index, m00 and v0, v2, v4, v6 of the cell's pixels with m00 above ``threshold``."""
        smooth = np.ascontiguousarray(self._inverse(spectrum * self._smooth, cell, 1))
        index = np.flatnonzero(smooth[1:-1, 1:-1] > np.float32(threshold))
        width = cell.shape[1]
        at = index + 2 * (index // width) + width + 3
        m00 = smooth.take(at)
        return index, m00, m00 - smooth.take(at + np.array([[1], [width + 2], [-1], [-width - 2]]))

    def stamps(self, spectrum: np.ndarray, cell: Box, *, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cut a flattened stamp of the matched image around each position in the cell.

        Multiplied by ``basis.stamp_kernels`` the stamps give the modes. Positions of a float type may fall
        between pixels.
        """
        side = 2 * self.basis.radius + 1
        windows = sliding_window_view(self._inverse(spectrum, cell, self.basis.radius), (side, side))
        if x.dtype.kind == "i":
            return windows[y, x].reshape(len(x), side * side)
        column, row = np.floor(x + 0.5).astype(int), np.floor(y + 0.5).astype(int)
        if np.array_equal(x, column) and np.array_equal(y, row):
            return windows[row, column].reshape(len(x), side * side)
        # Sinc interpolation on so small a stamp is accurate because, transposed, it shifts the kernels,
        # and they are both compact and band-limited.
        taps = np.sinc(np.arange(1 - side, side) + np.array([y - row, x - column])[..., None]).astype(
            np.float32
        )
        shift_y, shift_x = taps.take(np.subtract.outer(np.arange(side), np.arange(side)) + side - 1, axis=-1)
        return (shift_y @ windows[row, column] @ shift_x.swapaxes(1, 2)).reshape(len(x), side * side)
