"""Fitting the network to reference galaxies, under fresh noise at every step."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.example_libraries import optimizers

from .depth import Depth
from .network import Network

HIDDEN = (16, 8)
BATCH = 512
RATE = 0.02
# The scatter of the logarithm of the noise, in all bands together and in each alone.
DEPTH_SCATTER = 0.2
# In this share of the examples, each band is left out with the second probability.
INCOMPLETE, DROPPED = 0.25, 0.3
# A relative error in every flux. It keeps the weights of bright galaxies smooth too.
FLUX_FLOOR = 0.03
# At 0 the weights would be the bins' probabilities, and at 1 they would all go to the likeliest bin.
SHARPNESS = 0.7
# The penalties on the weights' squared change under one sigma of noise, on a bin's getting another share of
# the galaxies than lies within its edges, and on large parameters.
ROUGHNESS = 0.15
IMBALANCE = 5.0
DECAY = 5e-5


class Examples(NamedTuple):
    """Each galaxy's noiseless fluxes in the aperture, its true bin, and how much it counts."""

    flux: np.ndarray
    label: np.ndarray
    weight: np.ndarray


def rough_response(flux: np.ndarray, depth: Depth) -> np.ndarray:
    """Guess each galaxy's response from its S/N, to tell how much it matters. n(z) does not use this."""
    inverse = np.isin(depth.bands, depth.shape_bands) / depth.typical_noise**2
    snr = np.maximum(flux @ inverse / np.sqrt(inverse.sum()), 0)
    return snr**4 / (snr**4 + 5.0**4) * snr**2 / (snr**2 + 8.0**2)


def train_network(examples: Examples, depth: Depth, count: int, *, steps: int, seed: int) -> Network:
    """Fit a network with ``count`` bins, by Adam's rule at a rate that falls to zero."""
    rng, share = np.random.default_rng(seed), examples.weight / examples.weight.sum()
    typical_flux = np.exp(share @ np.log(np.maximum(examples.flux, depth.typical_noise)))
    widths = (3 * len(depth.bands) + 1, *HIDDEN, count)
    layers = [rng.normal(0, 0.7 / np.sqrt(a), (a + 1, b)) for a, b in itertools.pairwise(widths)]
    network = Network(depth.bands, typical_flux, depth.typical_noise, layers)
    begin, update, layers_of = optimizers.adam(lambda step: RATE * (1 - step / steps))

    @jax.jit
    def descend(step: int, state: Any, batch: _Batch) -> Any:
        return update(step, jax.grad(_loss)(layers_of(state), network, batch), state)

    state, cumulative = begin([matrix.astype(np.float32) for matrix in layers]), np.cumsum(share)
    for step in range(steps):
        rows = np.searchsorted(cumulative[:-1], rng.uniform(size=BATCH))
        state = descend(step, state, _observe(examples.flux[rows], examples.label[rows], depth, rng))
    return dataclasses.replace(network, layers=[np.array(matrix, float) for matrix in layers_of(state)])


class _Batch(NamedTuple):
    """Noisy fluxes, their stated noise, another draw of the noise, and the true bins."""

    flux: np.ndarray
    noise: np.ndarray
    nudge: np.ndarray
    label: np.ndarray


def _observe(flux: np.ndarray, label: np.ndarray, depth: Depth, rng: np.random.Generator) -> _Batch:
    each = (len(flux), 1)
    noise = depth.noise[rng.integers(len(depth.noise), size=len(flux))]
    noise = noise * np.exp(DEPTH_SCATTER * (rng.normal(size=each) + rng.normal(size=flux.shape)))
    noise *= (rng.uniform(size=each) > INCOMPLETE) | (rng.uniform(size=flux.shape) > DROPPED)
    error, nudge = np.hypot(noise, FLUX_FLOOR * flux) * rng.normal(size=(2, *flux.shape))
    return _Batch(flux + error, noise, nudge, label)


def _loss(layers: list[jax.Array], network: Network, batch: _Batch) -> jax.Array:
    fitted = dataclasses.replace(network, layers=layers)
    weights, change = jax.jvp(lambda flux: fitted.weights(flux, batch.noise), [batch.flux], [batch.nudge])
    truth = jax.nn.one_hot(batch.label, weights.shape[-1])
    misplaced = (1 - jnp.sum(weights * truth, axis=-1) ** SHARPNESS) / SHARPNESS
    return (
        misplaced.mean()
        + ROUGHNESS * jnp.sum(change**2, axis=-1).mean()
        + IMBALANCE * jnp.sum(jnp.mean(weights - truth, axis=0) ** 2)
        + DECAY * sum(jnp.sum(matrix[:-1] ** 2) for matrix in layers)
    )
