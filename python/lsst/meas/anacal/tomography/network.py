"""The smooth function from a galaxy's fluxes and their noise to its weight in each bin."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..calculus.view import Modes
from ..modes.kernels import flux_name

# No bin's score passes this, so its exponential is finite in single precision.
MAX_SCORE = 15.0


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A small network that gives weights which are positive and sum to 1.

    Attributes
    ----------
    bands : `tuple` [`str`, ...]
        The bands that it reads.
    typical_flux, typical_noise : `numpy.ndarray`
        For each band, in nJy. Its inputs are relative to these.
    layers : `~collections.abc.Sequence` [`numpy.ndarray`]
        The matrix of each layer, with a last row of biases.
    """

    bands: tuple[str, ...]
    typical_flux: np.ndarray
    typical_noise: np.ndarray
    layers: Sequence[Any]

    def __call__(self, q: Modes) -> jax.Array:
        """Give the weights of one object."""
        names = [flux_name(band) for band in self.bands]
        return self.weights(jnp.stack([q[name] for name in names]), jnp.stack([*map(q.sigma, names)]))

    def weights(self, flux: Any, noise: Any) -> jax.Array:
        """Give the weights from fluxes and their noise along a last axis. A missing band has no noise."""
        layer = self.inputs(flux, noise)
        for matrix in self.layers[:-1]:
            layer = jnp.tanh(layer @ matrix[:-1] + matrix[-1])
        scores = layer @ self.layers[-1][:-1] + self.layers[-1][-1]
        odds = jnp.exp(MAX_SCORE * jnp.tanh(scores / MAX_SCORE))
        return odds / odds.sum(axis=-1, keepdims=True)

    def inputs(self, flux: Any, noise: Any) -> jax.Array:
        """Give the brightness, and each band's colour, depth and absence, all scaled to be about 1."""
        present = jnp.where(noise > 0, 1.0, 0.0)
        noise = jnp.where(noise > 0, noise, self.typical_noise)
        # This is the logarithm of the flux at high S/N, and is smooth through zero.
        logs = present * (jnp.arcsinh(flux / (2 * noise)) + jnp.log(noise / self.typical_flux))
        level = logs.sum(axis=-1, keepdims=True) / jnp.maximum(present.sum(axis=-1, keepdims=True), 1)
        colours = 3 * present * (logs - level)
        return jnp.concatenate([level, colours, jnp.log(noise / self.typical_noise), 1 - present], axis=-1)
