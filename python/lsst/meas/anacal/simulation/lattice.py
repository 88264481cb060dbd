"""Shearing a periodic scene exactly, in any direction, with no second rendering.

A square periodic scene is a sum of harmonics. Shear turns its two periods into the sides of a parallelogram.
If those are whole numbers of pixels, the sheared scene is the same sum of harmonics on the new lattice of
periods, and one FFT evaluates it. Harmonics of white noise give white noise on every lattice.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..errors import InputError

# An image continues this many pixels past the parallelogram, so that all of that can be measured.
PAD = 48
# Harmonics are held up to this fraction of the scene's side. That allows for a shear of about 0.04.
_REACH = 0.53


class Periods(NamedTuple):
    """The matrix, in whole pixels, whose columns are the two periods of a sheared scene."""

    xx: int
    xy: int
    yx: int
    yy: int

    @classmethod
    def sheared(cls, side: int, step: complex) -> Periods:
        """Give the periods for the shear g1 + i g2 = ``step / side``; both parts of ``step`` are whole."""
        along, across = round(step.real), round(step.imag)
        return cls(side + along, across, across, side - along)

    @property
    def area(self) -> int:
        """The number of pixels in the parallelogram."""
        return self.xx * self.yy - self.xy * self.yx

    def turned(self) -> Periods:
        """Turn the whole sheared scene by 90 degrees, which negates its shear."""
        return Periods(-self.yx, -self.yy, self.xx, self.xy)


def harmonics(spectrum: np.ndarray) -> np.ndarray:
    """Arrange the real FFT of a square scene for `Lattice.place`, leaving out the Nyquist frequency."""
    reach, kept = _reach(len(spectrum)), (len(spectrum) - 1) // 2
    full = np.zeros((2 * reach + 1,) * 2, np.complex64)
    rows = slice(reach - kept, reach + kept + 1)
    half = spectrum[np.arange(-kept, kept + 1), : kept + 1]
    full[rows, reach - kept : reach + 1] = half[::-1, ::-1].conj()
    full[rows, reach : reach + kept + 1] = half
    return full.ravel()


def noise_harmonics(rng: np.random.Generator, side: int) -> np.ndarray:
    """Draw harmonics of unit variance. Times the root of a lattice's area, they give unit white noise."""
    count = (2 * _reach(side) + 1) ** 2 // 2
    half = rng.standard_normal(2 * count, np.float32).view(np.complex64) * np.float32(0.5**0.5)
    return np.concatenate([half, rng.standard_normal(1, np.float32), half[::-1].conj()])


class Lattice:
    """The pixels of a square scene of ``side`` pixels, once its periods have been changed to ``periods``.

    Pixels that are whole periods apart are one pixel. The distinct ones fill a rectangular array, in a
    scrambled order in which convolution is still a product of FFTs. A "spectrum" here is the real FFT of such
    an array, and `unfold` puts the array back in order.

    Attributes
    ----------
    shape : `tuple` [`int`, `int`]
        Height and width of an unfolded image, which holds the parallelogram and `PAD` pixels around it.
    matrix : `numpy.ndarray`
        The map from the square scene to the sheared one.
    """

    def __init__(self, side: int, periods: Periods) -> None:
        self.side, self.periods = side, periods
        columns = np.reshape(periods, (2, 2))
        self.matrix = columns / side
        self._by_pixel, self._sizes, by_harmonic = _diagonalize(columns)

        corners = columns @ [[0, 1, 0, 1], [0, 0, 1, 1]]
        self._origin = corners.min(axis=1) - PAD
        x, y = map(np.arange, self._origin, corners.max(axis=1) + PAD + 1)
        self.shape = len(y), len(x)
        self._order = self._flat_index(x, y[:, None])

        # Each wave of the array is the one harmonic that lies within the pixels' Nyquist square.
        h = np.arange(-_reach(side), _reach(side) + 1)
        twice_kx = 2 * (periods.yy * h - periods.yx * h[:, None])
        twice_ky = 2 * (periods.xx * h[:, None] - periods.xy * h)
        inside = np.flatnonzero(
            (np.minimum(twice_kx, twice_ky) >= -periods.area)
            & (np.maximum(twice_kx, twice_ky) < periods.area)
        )
        if len(inside) != periods.area:
            raise InputError(f"{periods} are too far from a square of {side} pixels.")
        row, column = (
            ((a * h + b * h[:, None]) % size).take(inside)
            for (a, b), size in zip(by_harmonic.T, self._sizes, strict=True)
        )
        stored = column <= self._sizes[1] // 2
        self._source = np.zeros((self._sizes[0], self._sizes[1] // 2 + 1), np.intp)
        self._source[row[stored], column[stored]] = inside[stored]

    def place(self, values: np.ndarray) -> np.ndarray:
        """Give the spectrum of the sheared scene, from `harmonics` or `noise_harmonics`."""
        return values.take(self._source)

    def transform(self, stamp: np.ndarray) -> np.ndarray:
        """Give the spectrum of a centred square stamp of odd size, such as a PSF."""
        offset = np.arange(len(stamp)) - len(stamp) // 2
        array = np.zeros(self._sizes, np.float32)
        np.add.at(array.ravel(), self._flat_index(offset, offset[:, None]), stamp.astype(np.float32))
        return scipy.fft.rfft2(array)

    def pixels(self, spectrum: np.ndarray) -> np.ndarray:
        """Give the scrambled array that has a spectrum."""
        return scipy.fft.irfft2(spectrum, self._sizes)

    def unfold(self, pixels: np.ndarray) -> np.ndarray:
        """Turn a scrambled array into an image."""
        return pixels.take(self._order)

    def image(self, spectrum: np.ndarray) -> np.ndarray:
        """Give the image that has a spectrum."""
        return self.unfold(self.pixels(spectrum))

    def to_image(self, points: np.ndarray) -> np.ndarray:
        """Take rows of x and y in the square scene to the image."""
        return points @ self.matrix.T - self._origin

    def to_scene(self, points: np.ndarray) -> np.ndarray:
        """Take rows of x and y in the image to the square scene."""
        return (points + self._origin) @ np.linalg.inv(self.matrix).T

    def copies(self, points: np.ndarray, margin: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Find the periodic copies of points of the scene that lie within ``margin`` pixels of the image.

        Returns
        -------
        rows, positions : `numpy.ndarray`
            For each copy, its row of ``points``, and its x and y in the image.
        """
        shifts = self.side * np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
        positions = self.to_image(points + shifts[:, None])
        half = (np.array(self.shape[::-1]) - 1) / 2
        near = (np.abs(positions - half) - half).max(axis=-1) < margin
        return np.nonzero(near)[1], positions[near]

    def _flat_index(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        row, column = (
            (a * x + b * y) % size for (a, b), size in zip(self._by_pixel, self._sizes, strict=True)
        )
        return row * self._sizes[1] + column


@functools.lru_cache(maxsize=8)
def get_lattice(side: int, periods: Periods) -> Lattice:
    """Make a `Lattice`, or reuse a recent one."""
    return Lattice(side, periods)


def _reach(side: int) -> int:
    return int(_REACH * side) + 1


def _diagonalize(matrix: np.ndarray) -> tuple[np.ndarray, tuple[int, int], np.ndarray]:
    """Find whole-number U and V, of determinant ±1, for which U M V is diagonal, by Euclid's algorithm."""
    work, left, right = matrix.copy(), np.eye(2, dtype=int), np.eye(2, dtype=int)
    while work[0, 1] or work[1, 0]:
        # Operations on the columns are those on the rows of the transposes.
        for rows, record in ((work, left), (work.T, right.T)):
            while rows[1, 0]:
                quotient = rows[1, 0] // rows[0, 0] if rows[0, 0] else 0
                for array in (rows, record):
                    array[1] -= quotient * array[0]
                if rows[1, 0]:
                    for array in (rows, record):
                        array[:] = array[::-1].copy()
    left *= np.sign(work.diagonal())[:, None]
    # The longer axis comes last, where the real FFT halves it; on a plain grid, x does.
    first, second = np.abs(work.diagonal()).tolist()
    if first > second or not (matrix[0, 1] or matrix[1, 0]):
        return left[::-1], (second, first), right[:, ::-1]
    return left, (first, second), right
