"""Giving a noisy catalog the responses of the noiseless sky."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from astropy.table import Table

from ..modes.catalog import ModeCatalog

# Measures the noiseless image at rows of x and y.
type Forced = Callable[[np.ndarray], ModeCatalog]


def with_true_responses(catalog: ModeCatalog, noiseless: Forced, *, pixels: bool, peaks: bool) -> ModeCatalog:
    """Copy a catalog, with the responses of its pixels, of its peaks or of both taken from the noiseless sky.

    An estimator's mean slope along those responses is its true response, and needs no noise correction.
    At peaks it must include `Peaks.density`.
    """
    modes = Table(catalog.modes, copy=False)
    if pixels:
        truth = noiseless(np.c_[modes["x"], modes["y"]]).modes
        for name in catalog.names:
            if name.endswith(("_g1", "_g2")):
                modes.replace_column(name, truth[name], copy=False)
    if peaks:
        rows = np.flatnonzero(modes["is_peak"])
        cells = catalog.noise["x_start", "x_stop", "y_start", "y_stop"][modes["cell"][rows]]
        # A peak may lie a hundredth of a pixel outside the cell whose PSF it was measured with.
        positions = [
            np.clip(
                (modes[axis] + modes[f"peak_d{axis}"])[rows],
                cells[f"{axis}_start"] - 0.5,
                cells[f"{axis}_stop"] - 0.5001,
            )
            for axis in "xy"
        ]
        derivatives = np.zeros(modes["derivatives"].shape, np.float32)
        derivatives[rows] = noiseless(np.transpose(positions)).modes["derivatives"]
        modes["derivatives_less_noise"] = derivatives
    return ModeCatalog(modes, catalog.noise)
