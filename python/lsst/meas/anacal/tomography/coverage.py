"""Which colours and brightnesses the reference table covers."""

from __future__ import annotations

import dataclasses
import warnings

import numpy as np
import scipy.cluster.vq

# There are at most this many groups, with about this many reference galaxies or more in each.
MAX_GROUPS = 48
PER_GROUP = 6
# The table is seen under so many draws of noise.
DRAWS = 4
# Only galaxies whose fluxes together have this S/N are compared. Nearly all such are detected.
MIN_SNR = 9.0
# The table covers a group's detections up to this many times its own share there.
SLACK = 2.0


@dataclasses.dataclass(frozen=True)
class Coverage:
    """Groups of similar colour and brightness, and the share of the reference galaxies in each.

    A galaxy belongs to the group with the nearest centre. So those that the table lacks crowd into the
    groups at its edge, and there outnumber what the table predicts. This notices a table that stops a
    magnitude too soon, which no test of one noisy galaxy at a time can.

    Attributes
    ----------
    centres, shares : `numpy.ndarray`
        These have a row for each group.
    noise : `numpy.ndarray`
        Each band's typical noise in nJy, which sets the S/N and softens the magnitudes.
    """

    centres: np.ndarray
    shares: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, flux: np.ndarray, weight: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> Coverage:
        """Group galaxies, given their noiseless fluxes in the aperture and their weights."""
        seen = np.concatenate(flux + noise * rng.normal(size=(DRAWS, *flux.shape)))
        # If none is bright enough, the brightest stands for them all.
        bright = _snr(seen, noise) >= min(MIN_SNR, _snr(seen, noise).max())
        count = int(np.clip(bright.sum() // (DRAWS * PER_GROUP), 1, MAX_GROUPS))
        places = _places(seen[bright], noise)
        with warnings.catch_warnings(action="ignore"):  # A group that is left empty does no harm.
            centres = scipy.cluster.vq.kmeans2(places, count, minit="points", seed=rng)[0]
        totals = np.bincount(scipy.cluster.vq.vq(places, centres)[0], np.tile(weight, DRAWS)[bright], count)
        return cls(centres, totals / totals.sum(), noise)

    def count(self, flux: np.ndarray) -> np.ndarray:
        """Count, in each group, the rows of measured fluxes that are bright enough to compare."""
        places = _places(flux[_snr(flux, self.noise) >= MIN_SNR], self.noise)
        groups = scipy.cluster.vq.vq(places, self.centres)[0] if len(places) else np.zeros(0, int)
        return np.bincount(groups, minlength=len(self.shares))

    def uncovered(self, counts: np.ndarray) -> float:
        """Give the share of some detections that is beyond what the table, and chance, can account for."""
        covered = SLACK * self.shares * counts.sum()
        return float(np.maximum(counts - covered - np.sqrt(covered + 1), 0).sum() / max(counts.sum(), 1))


def _snr(flux: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return flux @ noise**-2 / np.sqrt(np.sum(noise**-2))


def _places(flux: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Give the colours, and the brightness on a scale that makes it matter about as much."""
    logs = np.arcsinh(flux / (2 * noise))
    level = logs.mean(axis=1, keepdims=True)
    return np.c_[logs - level, level / 2]
