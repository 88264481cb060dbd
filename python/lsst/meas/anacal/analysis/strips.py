"""Mean shear in strips across an image, where seams and bad columns show."""

from __future__ import annotations

import itertools

import numpy as np
from astropy.table import Table

from ..results.summary import TERM_DOCS, Sums, square_regions, sum_by

# Side of a jackknife region, in pixels, and the most strips along one axis.
REGION = 150
MAX_STRIPS = 20
# A strip is odd this many errors from the median, if it has regions enough for its error to be trusted.
ODD_SIGMAS = 5
_FEWEST_REGIONS = 12


def shear_of(objects: Table, estimator: str = "exact") -> Sums:
    """Sum rows of ``anacal_object`` that were chosen by position, with a jackknife over squares."""
    terms = np.array([objects[f"{estimator}_{term}"] for term in TERM_DOCS], float).T
    return Sums.from_regions(sum_by(square_regions(objects["x"], objects["y"], REGION), terms)[1], 0.0)


def strip_shears(objects: Table, axis: str, estimator: str = "exact") -> Table:
    """Give the ``middle``, ``width``, ``regions``, ``g1``, ``g2`` and errors of each strip with a shear."""
    position = np.asarray(objects[axis])
    span = np.ptp(position) if len(position) else 0
    width = REGION * (span // (REGION * MAX_STRIPS) + 1)
    strips = position // width
    sums = {strip: shear_of(objects[strips == strip], estimator) for strip in np.unique(strips)}
    rows = [
        ((strip + 0.5) * width, width, s.regions, *s.shear, *s.error)
        for strip, s in sums.items()
        if np.isfinite(s.error).all()
    ]
    return Table(
        np.reshape(rows, (-1, 7)), names=("middle", "width", "regions", "g1", "g2", "g1_err", "g2_err")
    )


def odd_strips(objects: Table, estimator: str = "exact") -> list[str]:
    """Describe each strip whose shear is far from that of the typical strip."""
    found = []
    for axis, name in itertools.product("xy", ("g1", "g2")):
        strips = strip_shears(objects, axis, estimator)
        strips = strips[strips["regions"] >= _FEWEST_REGIONS]
        for row in strips:
            error = row[f"{name}_err"]
            if abs(row[name] - np.median(strips[name])) > ODD_SIGMAS * error:
                start, stop = row["middle"] - row["width"] / 2, row["middle"] + row["width"] / 2
                found.append(
                    f"{name} = {row[name]:+.3f} ± {error:.3f} at {axis} = {start:.0f} to {stop - 1:.0f}"
                )
    return found
