"""Positions and directions on the sky, in ways that hold at RA = 0 and near the poles."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

type Transform = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

ARCSEC_PER_RADIAN = 3600 * 180 / math.pi


@dataclasses.dataclass(frozen=True)
class Wcs:
    """Maps between tract pixels and RA and Dec in degrees.

    ``centre`` is the x and y at which the pixel scale is taken: the tract's, so that its patches agree.
    """

    to_sky: Transform
    to_pixel: Transform
    centre: tuple[float, float]

    @property
    def pixel_scale(self) -> float:
        """The side of a pixel at the centre, in arcsec."""
        jacobian = self.linearize(*np.array(self.centre)[:, None])[2]
        return round(math.sqrt(abs(np.linalg.det(jacobian[0]))), 7)

    def linearize(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give RA, Dec and the Jacobian d(West, North) / d(x, y), in arcsec per pixel, at each position."""
        if not len(x):
            return np.zeros(0), np.zeros(0), np.zeros((0, 2, 2))
        x, y = np.asarray(x, float), np.asarray(y, float)
        ra, dec = np.reshape(
            self.to_sky(np.concatenate([x, x + 1, x]), np.concatenate([y, y, y + 1])), (2, 3, -1)
        )
        vectors = unit_vectors(ra, dec)
        axes = _west_and_north(ra[0], dec[0])
        return (
            ra[0] % 360,
            dec[0],
            np.einsum("ink,jnk->nij", axes, vectors[1:] - vectors[0]) * ARCSEC_PER_RADIAN,
        )

    def project(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """Give rows of x and y; NaN for positions over 10 degrees from the centre, where a WCS may wrap."""
        centre = unit_vectors(*self.to_sky(*np.array(self.centre, float)[:, None]))[0]
        near = unit_vectors(ra, dec) @ centre > math.cos(math.radians(10))
        pixels = np.full((len(ra), 2), np.nan)
        if near.any():
            pixels[near] = np.transpose(self.to_pixel(ra[near], dec[near]))
        return pixels


def tangent_plane(direction: np.ndarray, *, scale: float) -> Wcs:
    """Make the gnomonic projection about a vector, with x West and y North in pixels of ``scale`` arcsec."""
    middle = direction / np.linalg.norm(direction)
    west, north = _west_and_north(*sky_angles(middle))
    pixel = scale / ARCSEC_PER_RADIAN

    def to_sky(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sky_angles(middle + pixel * (np.multiply.outer(x, west) + np.multiply.outer(y, north)))

    def to_pixel(ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors = unit_vectors(ra, dec)
        depth = pixel * (vectors @ middle)
        return vectors @ west / depth, vectors @ north / depth

    return Wcs(to_sky, to_pixel, (0, 0))


def count_tiles(corners: np.ndarray, side: float) -> int:
    """Count the squares of ``side`` arcsec that cover a rectangle, given vectors to its corners in order."""
    x, y = tangent_plane(corners.sum(axis=0), scale=side).to_pixel(*sky_angles(corners))
    # The allowance keeps a WCS's distortion, or rounding, from adding a row of squares.
    lengths = np.hypot(np.diff(x[:3]), np.diff(y[:3])) - 0.02
    return int(np.prod(np.maximum(np.ceil(lengths), 1)))


def displace(
    ra: np.ndarray, dec: np.ndarray, *, west: np.ndarray, north: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move positions, in degrees, by small steps in arcsec."""
    steps = np.einsum("in,ink->nk", np.array([west, north]), _west_and_north(ra, dec))
    return sky_angles(unit_vectors(ra, dec) + steps / ARCSEC_PER_RADIAN)


def _west_and_north(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    return np.array([unit_vectors(ra - 90, np.zeros_like(dec)), unit_vectors(ra, dec + 90)])


def unit_vectors(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Turn degrees into unit vectors, along a new last axis."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def sky_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn vectors of any length into RA and Dec in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
