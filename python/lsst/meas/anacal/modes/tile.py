"""Deconvolving and smoothing one cell and its margin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from . import psf
from .basis import wave_numbers
from .grid import Box


class Tiler:
    """Transforms of square tiles of one size, each holding a cell at ``margin`` pixels from its corner.

    They keep the wave numbers that kernels of width ``sigma`` reach.
    """

    def __init__(self, sigma: float, margin: int, largest_side: int) -> None:
        self.margin = margin
        self.size = scipy.fft.next_fast_len(largest_side + 2 * margin, real=True)
        kx, _, band = wave_numbers(self.size, sigma)
        self._grid = (self.size, kx.shape[1], np.dtype(np.complex64))
        self._band = band.astype(np.float32)

    def deconvolving_filter(self, stamp: np.ndarray) -> np.ndarray:
        """Make the filter that removes a PSF."""
        return psf.invert(psf.transform(stamp, *self._grid), self._band)

    def spectrum(self, image: np.ndarray, cell: Box) -> np.ndarray:
        """Transform the tile around a cell."""
        x0, y0 = cell.x_start - self.margin, cell.y_start - self.margin
        return self._forward(Box(x0, y0, x0 + self.size, y0 + self.size).cut(image))

    def turned_noise(
        self, correlation: np.ndarray, deconvolving_filter: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the spectrum of deconvolved noise whose correlation and PSF are both turned by 90 degrees."""
        white = rng.standard_normal((self.size, self.size), np.float32)
        amplitude = np.sqrt(np.maximum(psf.transform(correlation, *self._grid).real, 0))
        noise = scipy.fft.irfft2(self._forward(white) * amplitude * deconvolving_filter, white.shape)
        return self._forward(np.rot90(noise))

    def _forward(self, tile: np.ndarray) -> np.ndarray:
        return scipy.fft.fft(scipy.fft.rfft(tile)[:, : self._grid[1]], axis=0)


class BrightPixels(NamedTuple):
    """Pixels of a cell, with their m00 and rows of their v0, v2, v4 and v6."""

    x: np.ndarray
    y: np.ndarray
    m00: np.ndarray
    neighbours: np.ndarray


class Smoothed(NamedTuple):
    """The rows of a smoothed tile that hold a cell and ``border`` pixels around it."""

    pixels: np.ndarray
    cell: Box
    margin: int
    border: int

    def above(self, threshold: float) -> BrightPixels:
        """Find the cell's pixels that exceed ``threshold``."""
        (height, width), size = self.cell.shape, self.pixels.shape[1]
        inside = self.pixels[self.border : self.border + height, self.margin : self.margin + width]
        y, x = np.divmod(np.flatnonzero(inside > np.float32(threshold)), width)
        at = self._flat_index(x, y)
        m00 = self.pixels.take(at)
        return BrightPixels(x, y, m00, m00 - self.pixels.take(at + np.array([[1], [size], [-1], [-size]])))

    def twist(self, *, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Give the second derivative by x and y, as a finite difference."""
        size = self.pixels.shape[1]
        corners = np.array([[size + 1], [size - 1], [1 - size], [-1 - size]])
        signs = np.array([1, -1, -1, 1], np.float32)
        return signs / 4 @ self.pixels.take(self._flat_index(x, y) + corners)

    def _flat_index(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y * self.pixels.shape[1] + x + (self.border * self.pixels.shape[1] + self.margin)

    def stamps(self, *, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cut a flattened stamp of radius ``border`` around each of some pixels of the cell."""
        side, (down, across) = 2 * self.border + 1, self.pixels.strides
        # A sliding window whose items are whole rows of a stamp, which are copied twice as fast.
        row, offset = np.dtype((np.void, side * across)), (self.margin - self.border) * across
        windows = np.ndarray((*self.cell.shape, side), row, self.pixels, offset, (down, across, down))
        return windows[y, x].view(np.float32)


class Smoother:
    """Turns deconvolved spectra into images whose PSF is a Gaussian of ``width`` pixels.

    The images keep the wave numbers that kernels of width ``sigma`` reach, and ``border`` pixels around the
    cell.
    """

    def __init__(self, tiler: Tiler, *, width: float, sigma: float, border: int) -> None:
        self._tiler, self._border = tiler, border
        kx, ky, band = wave_numbers(tiler.size, sigma)
        self._filter = (band * np.exp(-(kx**2 + ky**2) * width**2 / 2)).astype(np.complex64)
        self._padded = np.zeros((tiler.size, tiler.size // 2 + 1), np.complex64)

    def __call__(self, spectrum: np.ndarray, cell: Box) -> Smoothed:
        """Transform back only the rows that are needed."""
        margin, columns = self._tiler.margin, self._filter.shape[1]
        rows = slice(margin - self._border, margin + cell.shape[0] + self._border)
        filtered = spectrum[:, :columns] * self._filter
        self._padded[rows, :columns] = scipy.fft.ifft(filtered, axis=0, overwrite_x=True)[rows]
        return Smoothed(scipy.fft.irfft(self._padded[rows], self._tiler.size), cell, margin, self._border)
