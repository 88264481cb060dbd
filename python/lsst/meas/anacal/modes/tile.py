"""Deconvolution, detection and measurement on one cell and its margin."""

from __future__ import annotations

import numpy as np
import scipy.fft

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
        self._padded = np.zeros((self.size, self.size // 2 + 1), np.complex64)
        self._stamp_row = np.dtype((np.void, 4 * (2 * basis.radius + 1)))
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

    def inverse(self, spectrum: np.ndarray, cell: Box, border: int) -> np.ndarray:
        """Transform back only the rows of the cell and of a border around it."""
        rows = slice(self.basis.margin - border, self.basis.margin + cell.shape[0] + border)
        self._padded[rows, : self._grid[1]] = scipy.fft.ifft(spectrum, axis=0)[rows]
        return scipy.fft.irfft(self._padded[rows], self.size)

    def bright_pixels(
        self, spectrum: np.ndarray, cell: Box, threshold: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the flat index, m00 and v0, v2, v4, v6 of the cell's pixels with m00 above ``threshold``."""
        smooth = self.inverse(spectrum * self._smooth, cell, 1)
        start, width = self.basis.margin, cell.shape[1]
        index = np.flatnonzero(smooth[1:-1, start : start + width] > np.float32(threshold))
        at = index + (self.size - width) * (index // width) + self.size + start
        m00 = smooth.take(at)
        return index, m00, m00 - smooth.take(at + np.array([[1], [self.size], [-1], [-self.size]]))

    def stamps(self, matched: np.ndarray, cell: Box, *, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cut a flattened stamp around each position, from an `inverse` with a border of ``basis.radius``.

        Multiplied by ``basis.stamp_kernels`` the stamps give the modes. Positions of a float type may fall
        between pixels.
        """
        side, (down, across) = 2 * self.basis.radius + 1, matched.strides
        # A sliding window whose items are whole rows of a stamp, which are copied twice as fast.
        offset = (self.basis.margin - self.basis.radius) * across
        windows = np.ndarray((*cell.shape, side), self._stamp_row, matched, offset, (down, across, down))
        if x.dtype.kind == "i":
            return windows[y, x].view(np.float32)
        column, row = np.floor(x + 0.5).astype(int), np.floor(y + 0.5).astype(int)
        nearest = windows[row, column].view(np.float32)
        if np.array_equal(x, column) and np.array_equal(y, row):
            return nearest
        # Sinc interpolation on so small a stamp is accurate because, transposed, it shifts the kernels,
        # and they are both compact and band-limited.
        taps = np.sinc(np.arange(1 - side, side) + np.array([y - row, x - column])[..., None]).astype(
            np.float32
        )
        shift_y, shift_x = taps.take(np.subtract.outer(np.arange(side), np.arange(side)) + side - 1, axis=-1)
        return (shift_y @ nearest.reshape(-1, side, side) @ shift_x.swapaxes(1, 2)).reshape(
            len(x), side * side
        )
