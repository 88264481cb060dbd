"""Measuring an image, and the sums that a pair of images gives."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...estimators.objects import apply_estimator
from ...estimators.registry import get_estimator
from ...modes.arrays import measure
from ...simulation.observing import PIXEL_SCALE

ESTIMATOR = "exact"
# The size of the shear.
SHEAR = 0.02
# Every scene is sheared in two directions, 45 degrees apart on the sky. On the axes they are g1 and g2.
DIRECTIONS = ("first", "second")

type Sums = Mapping[str, float]


class Objects(NamedTuple):
    """Rows of the peaks' x and y, and rows of their we1, we2, r11, r12, r21 and r22."""

    positions: np.ndarray
    terms: np.ndarray


def measure_objects(image: np.ndarray, **keywords: Any) -> Objects:
    """Run the default measurement and estimator, and keep the objects that count."""
    catalog = measure(image, pixel_scale=PIXEL_SCALE, **keywords)
    terms = apply_estimator(get_estimator(ESTIMATOR), catalog).values
    rows = np.flatnonzero(terms.any(axis=1))
    modes = catalog.modes
    positions = [
        np.asarray(modes[axis], float)[rows] + np.asarray(modes[f"peak_d{axis}"])[rows] for axis in "xy"
    ]
    return Objects(np.transpose(positions), terms[rows])


def multiplicative_sums(direction: str, shear: complex, plus: np.ndarray, minus: np.ndarray) -> Sums:
    """Give the sums for m, from the six summed terms of the images at plus and minus a shear.

    They are turned to the frame in which the shear is g1: r11 is the response along it, and r22 across it.
    """
    along, across = np.array([[shear.real, shear.imag], [-shear.imag, shear.real]]) / abs(shear)
    response = (plus + minus)[2:].reshape(2, 2)
    return {
        f"{direction}/signal": (plus - minus)[:2] @ along / abs(shear),
        f"{direction}/r11": along @ response @ along,
        f"{direction}/r22": across @ response @ across,
    }


def additive_sums(first: np.ndarray, second: np.ndarray) -> Sums:
    """Give the sums for c, from the six summed terms of two images with opposite shears."""
    we1, we2, r11, _, _, r22 = first + second
    return {"additive/we1": we1, "additive/we2": we2, "additive/r11": r11, "additive/r22": r22}


def total(parts: Iterable[Sums]) -> dict[str, float]:
    """Add up sums by their names, in an order that does not depend on theirs."""
    row: dict[str, float] = collections.defaultdict(float)
    for part in parts:
        for name, value in part.items():
            row[name] += float(value)
    return dict(sorted(row.items()))
