"""Derivatives of the smoothed image at any position, from small stamps."""

from __future__ import annotations

import math

import numpy as np

from . import hermite


class Sampler:
    """Finishes the smoothing of stamps from a partly smoothed image, and differentiates the result.

    A Gaussian's derivatives are separable and known in closed form, so they can be centred anywhere between
    pixels with no interpolation.

    Parameters
    ----------
    width : `float`
        Sigma, in pixels, of the Gaussian that is still to be applied.
    radius : `int`
        Pixels on each side of a stamp's middle.
    unit : `float`
        The length, in pixels, that derivatives are taken by.
    factor : `float`
        What the results are multiplied by.
    """

    def __init__(self, width: float, radius: int, *, unit: float, factor: float) -> None:
        self.radius = radius
        self._width = width
        self._step = np.float32(unit / width)
        self._norm = np.float32(math.sqrt(factor / (2 * math.pi)) / width)
        self._pixels = np.arange(-radius, radius + 1, dtype=np.float32)

    def _kernels(self, offsets: np.ndarray, highest: int) -> np.ndarray:
        """Give the weights along one axis, indexed by order, then offset, then pixel."""
        t = (self._pixels - offsets[:, None].astype(np.float32)) / np.float32(self._width)
        kernels = np.empty((highest + 1, *t.shape), np.float32)
        kernels[0] = self._norm * np.exp(-0.5 * t * t)
        t *= self._step
        # The recurrence of the Hermite polynomials.
        for n in range(highest):
            np.multiply(t, kernels[n], out=kernels[n + 1])
            if n:
                kernels[n + 1] -= n * self._step**2 * kernels[n - 1]
        return kernels

    def middle_kernels(self, highest: int) -> np.ndarray:
        """Give the matrix that turns flattened stamps into the derivatives at their middle pixels."""
        along = self._kernels(np.zeros(1), highest)[:, 0]
        products = np.einsum("by,ax->yxba", along, along)
        return np.ascontiguousarray(hermite.pack(products, highest).reshape(len(self._pixels) ** 2, -1))

    def at(self, stamps: np.ndarray, *, dx: np.ndarray, dy: np.ndarray, highest: int) -> np.ndarray:
        """Give a row of derivatives for each flattened stamp, at its offset in pixels from the middle."""
        side = len(self._pixels)
        along_x, along_y = self._kernels(dx, highest), self._kernels(dy, highest)
        tables = along_y.transpose(1, 0, 2) @ stamps.reshape(-1, side, side) @ along_x.transpose(1, 2, 0)
        return hermite.pack(tables, highest)
