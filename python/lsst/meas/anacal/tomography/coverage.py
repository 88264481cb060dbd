"""Which fluxes the reference table covers."""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np
import scipy.cluster.vq
import scipy.special

TEMPLATES = 64
# A galaxy is outside if noise would put it so far from the nearest template less often than this.
TAIL = 1e-3
# A template's fluxes scatter by at least this share, and it reaches this factor past its members' brightness.
LEAST_SCATTER = 0.05
REACH = 1.2


@dataclasses.dataclass(frozen=True)
class Coverage:
    """Templates, each of which stands for reference galaxies of similar colours and brightness.

    Every array has a row for each template. ``flux`` has a column for each band, in nJy, and ``scatter`` is
    that of the members about it, once they are scaled to its brightness. ``scales`` holds the least and the
    greatest of their brightnesses over its own.
    """

    flux: np.ndarray
    scatter: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, flux: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> Coverage:
        """Group galaxies, given their fluxes in the aperture and each band's typical noise."""
        brightness = np.maximum(np.linalg.norm(flux / noise, axis=1), 1e-3)
        logs = np.arcsinh(flux / (2 * noise))
        level = logs.mean(axis=1, keepdims=True)
        with warnings.catch_warnings(action="ignore"):  # An empty group is simply not used.
            count = min(TEMPLATES, len(flux) // 8)
            group = scipy.cluster.vq.kmeans2(np.c_[logs - level, level / 3], count, minit="points", seed=rng)[
                1
            ]
        templates = []
        for members in (group == number for number in np.unique(group)):
            scales = brightness[members] / np.median(brightness[members])
            scaled = flux[members] / scales[:, None]
            mean, reach = scaled.mean(axis=0), [scales.min() / REACH, scales.max() * REACH]
            templates.append((mean, np.hypot(scaled.std(axis=0), LEAST_SCATTER * mean), reach))
        return cls(*map(np.array, zip(*templates, strict=True)))

    def is_outside(self, flux: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Tell which rows of measured fluxes no template fits. A band with no noise is missing."""
        present = noise > 0
        flux, noise = flux[:, None], np.where(present, noise, np.inf)[:, None]
        weight = np.broadcast_to(noise**-2.0, (len(flux), *self.flux.shape))
        # The best scale depends on the scatter, which grows with the scale.
        for _ in range(2):
            best = np.sum(weight * flux * self.flux, -1) / (np.sum(weight * self.flux**2, -1) + 1e-300)
            scale = best.clip(*self.scales.T)[..., None]
            weight = 1 / (noise**2 + (scale * self.scatter) ** 2)
        distance = np.sum(weight * (flux - scale * self.flux) ** 2, axis=-1).min(axis=1)
        return distance > scipy.special.chdtri(np.maximum(present.sum(axis=1), 1), TAIL)
