"""Choosing the pixels to measure: those that may be candidates, or may own a peak."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .peaks import lowest_owner, may_own_peak
from .preselection import margins
from .settings import Settings
from .tile import Smoothed

# The image-wide search is looser than the pre-selection by this many standard deviations, so that the cut
# which counts is made on the very numbers that are stored.
SEARCH_SLACK = 0.02


class Summits(NamedTuple):
    """Bright pixels that are near the top of the smoothed image, along the last axis.

    ``neighbours`` has rows of v0, v2, v4 and v6, and ``twist`` is the second derivative by x and y.
    """

    x: np.ndarray
    y: np.ndarray
    m00: np.ndarray
    neighbours: np.ndarray
    twist: np.ndarray


NO_SUMMITS = Summits(*np.zeros((2, 0), int), *(np.zeros(shape, np.float32) for shape in (0, (4, 0), 0)))


def find_summits(smooth: Smoothed, sigma0: float, sigma_v: float, settings: Settings) -> Summits:
    """Make the cheap cuts on one cell. The noise levels are in the unit of the smoothed image."""
    bright = smooth.above((settings.min_snr * lowest_owner(settings.sigma) - SEARCH_SLACK) * sigma0)
    # No pixel near a peak slopes by more than it curves.
    curvature = bright.neighbours.sum(axis=0)
    limit = np.maximum(max(1.2, settings.peak_slack) / 4 * curvature, -settings.min_peak * sigma_v)
    limit += SEARCH_SLACK * sigma_v + 1e-6 * bright.m00
    near = np.flatnonzero(bright.neighbours.min(axis=0) > -limit)
    x, y, m00, neighbours = (values.take(near, axis=-1) for values in bright)
    return Summits(x, y, m00, neighbours, smooth.twist(x=x, y=y))


def sift(
    summits: Summits, sigma0: np.ndarray, sigma_v: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which summits may be candidates, and which may own a peak."""
    flux_margin, peak_margin = margins(summits.m00, summits.neighbours, sigma0, sigma_v, settings)
    candidate = (flux_margin > -SEARCH_SLACK) & (peak_margin > -SEARCH_SLACK - 1e-6 * summits.m00 / sigma_v)
    return candidate, may_own_peak(summits.neighbours, summits.twist)
