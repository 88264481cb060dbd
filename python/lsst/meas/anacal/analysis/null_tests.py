"""Mean shear against quantities that it should not depend on."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from astropy.table import Table

from ..estimators.estimator import Estimator
from ..estimators.objects import apply_estimator
from ..estimators.samples import sample_weight
from ..modes.catalog import ModeCatalog
from ..modes.columns import column, make_table
from ..results.summary import Sums, sum_by
from ..sky.frame import Frame, psf_moments

BINS = 5
# A PSF property that varies by less than this gets a single bin.
CONSTANT = 1e-4
SNR_EDGES = (10, 17, 30, 70)
LABELS = {
    "psf_e1": "PSF e1",
    "psf_e2": "PSF e2",
    "psf_size": "PSF Ixx + Iyy (arcsec²)",
    "snr": "S/N",
    "cell_x": "x in the cell",
    "cell_y": "y in the cell",
}
_PSF = ("psf_e1", "psf_e2", "psf_size")


class NullTests:
    """Gathers the patches of a tract, one at a time, keeping only sums for each cell.

    Bins of PSF and position are hard cuts, which is safe. Bins of S/N depend on shear, so they are smooth
    samples with their own selection response and noise correction.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        steps = ["1", *(f"above(m00 / sigma0, {edge}, {edge / 4})" for edge in SNR_EDGES), "0"]
        self._snr_bins = [estimator.times(sample_weight(f"{a} - {b}")) for a, b in itertools.pairwise(steps)]
        # For each quantity and bin, rows of a cell's six terms, its weight, and its weighted quantity.
        self._cells: dict[tuple[str, int], list[np.ndarray]] = {}

    def add(self, catalog: ModeCatalog) -> None:
        """Add one patch."""
        modes, frame = catalog.modes, Frame.from_table(catalog.modes)
        cells = np.asarray(modes["cell"])

        def measured(estimator: Estimator) -> np.ndarray:
            result = apply_estimator(estimator, catalog)
            return np.c_[frame.terms(result.values), result.weight * (np.asarray(modes["flags"]) == 0)]

        def keep(quantity: str, index: int, values: np.ndarray, terms: np.ndarray) -> None:
            self._cells.setdefault((quantity, index), []).append(
                sum_by(cells, np.c_[terms, terms[:, 6] * values])[1]
            )

        terms = measured(self._estimator)
        xx, yy, xy = psf_moments(catalog, frame)
        size = np.where(xx + yy > 0, xx + yy, np.inf)
        for quantity, values in zip(_PSF, ((xx - yy) / size, 2 * xy / size, xx + yy), strict=True):
            keep(quantity, 0, values, terms)
        for axis in "xy":
            start, stop = (np.asarray(catalog.noise[f"{axis}_{end}"])[cells] for end in ("start", "stop"))
            place = (np.asarray(modes[axis]) + 0.5 - start) / (stop - start)
            for index in range(BINS):
                keep(f"cell_{axis}", index, place, terms * (np.floor(place * BINS) == index)[:, None])
        sigma0 = np.sqrt(catalog.covariance[cells, 0, 0])
        snr = np.divide(modes["m00"], sigma0, out=np.zeros(len(cells)), where=sigma0 > 0)
        for index, estimator in enumerate(self._snr_bins):
            keep("snr", index, snr, measured(estimator))

    def _bins(self) -> Iterator[tuple[str, np.ndarray]]:
        for (quantity, _), parts in self._cells.items():
            rows = np.concatenate(parts)
            rows = rows[rows[:, 6] > 0]
            groups = [rows]
            means = rows[:, 7] / rows[:, 6]
            if quantity in _PSF and len(rows) and np.ptp(means) > CONSTANT:
                groups = np.array_split(rows[np.argsort(means, kind="stable")], BINS)
            yield from ((quantity, group) for group in groups if len(group))

    def table(self) -> Table:
        """Give a row for each bin of each quantity, with errors from a jackknife over cells."""
        bins = list(self._bins())
        sums = [Sums.from_regions(rows[:, :6], 0.0) for _, rows in bins]
        columns = [
            column("quantity", np.array([name for name, _ in bins], "U8"), "", f"One of {', '.join(LABELS)}"),
            column(
                "mean",
                [rows[:, 7].sum() / rows[:, 6].sum() for _, rows in bins],
                "",
                "Its weighted mean in the bin",
            ),
        ]
        for i in (0, 1):
            columns.append(
                column(f"g{i + 1}", [s.shear[i] for s in sums], "", "Mean shear, with x West and y North")
            )
            columns.append(column(f"g{i + 1}_err", [s.error[i] for s in sums], "", "Its jackknife error"))
        return make_table(columns)
