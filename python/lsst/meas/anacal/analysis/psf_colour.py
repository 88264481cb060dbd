"""The slopes of the PSF with colour, from the stars' residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..modes.columns import column, make_table
from ..results.colour_index import colour_index
from .psf_residuals import ERROR_NAMES, Residuals, bands_of, floats

type Colour = tuple[str, ...]

BLUE_TO_RED = tuple("ugrizy")
# A band gives colours if it was measured at this share of the stars.
LEAST_COVERAGE = 0.95
# Slopes need this many stars, whose colours scatter by so many magnitudes.
FEWEST_STARS, LEAST_SPREAD = 10, 0.05
# The unit and the meaning of each quantity that is fitted.
_FITTED = {
    "size": ("arcsec2", "star minus model in Ixx + Iyy, which is -felt_T"),
    "q1": ("arcsec2", "star minus model in Ixx - Iyy, which is -felt_Q1"),
    "q2": ("arcsec2", "star minus model in 2 Ixy, which is -felt_Q2"),
    "x": ("arcsec", "the star's offset to the West from its place in the reddest band"),
    "y": ("arcsec", "the star's offset to the North from its place in the reddest band"),
}


class _Fit(NamedTuple):
    """One band's fit. ``line`` and ``errors`` have a row of intercepts and a row of slopes."""

    band: str
    colour: str
    pivot: float
    stars: int
    line: np.ndarray
    errors: np.ndarray


def star_colours(stars: Table, colour: Colour) -> np.ndarray:
    """Give the `colour_index` of two or three bands; NaN where a band is missing."""
    fluxes, noises = ([floats(stars[f"{band}_{name}"]) for band in colour] for name in ("flux", "flux_err"))
    return colour_index(fluxes, noises)


def _covered_bands(stars: Table) -> list[str]:
    named = [band for band in BLUE_TO_RED if f"{band}_flux" in stars.columns and len(stars)]
    return [band for band in named if np.isfinite(floats(stars[f"{band}_flux"])).mean() >= LEAST_COVERAGE]


def overall_colour(stars: Table) -> Colour | None:
    """Choose g - i if the stars have it, or else their widest colour."""
    bands = _covered_bands(stars)
    if {"g", "i"} <= set(bands):
        return "g", "i"
    return (bands[0], bands[-1]) if len(bands) > 1 else None


def neighbours_colour(stars: Table, band: str) -> Colour | None:
    """Choose the colour of a band and its two neighbours, or of it and the only one that it has.

    The PSF follows the slope of the spectrum within the band. That colour measures it for any kind of
    spectrum, whereas one far from the band ties it to the stars' kind.
    """
    bands = _covered_bands(stars)
    if band not in BLUE_TO_RED or len(bands) < 2:
        return None
    place = sum(BLUE_TO_RED.index(own) < BLUE_TO_RED.index(band) for own in bands)
    if band in bands:
        return tuple(bands[max(place - 1, 0) : place + 2])
    first = int(np.clip(place - 1, 0, len(bands) - 2))
    return tuple(bands[first : first + 2])


def colour_slopes(stars: Table, colour: Colour | None = None, pivot: float | None = None) -> Table:
    """Fit each band's felt errors and offsets against colour, and give ``anacal_psf_colour``.

    Parameters
    ----------
    stars : `astropy.table.Table`
        An ``anacal_star`` table, or several stacked.
    colour : `tuple` [`str`, ...], optional
        The bands of the colour. By default each band has its `neighbours_colour`.
    pivot : `float`, optional
        By default it is the mean colour of the stars that the PSF was fitted to, at which a model that
        ignores colour is right.

    Returns
    -------
    slopes : `astropy.table.Table`
        A row for each band in which enough stars have colours.
    """
    bands = sorted(bands_of(stars), key=lambda band: BLUE_TO_RED.index(band) if band in BLUE_TO_RED else -1)
    fits = []
    for band in bands:
        own = colour or neighbours_colour(stars, band)
        if own and (fit := _fit_band(stars, band, bands[-1], own, pivot)):
            fits.append(fit)
    lines = np.reshape([fit.line for fit in fits], (-1, 2, len(_FITTED)))
    errors = np.reshape([fit.errors for fit in fits], lines.shape)
    columns = [
        column("band", np.array([fit.band for fit in fits], str), "", "The band whose PSF is fitted"),
        column(
            "colour", np.array([fit.colour for fit in fits], str), "", "The colour that it is fitted against"
        ),
        column(
            "pivot", [fit.pivot for fit in fits], "mag", "The colour at which the model is taken to be right"
        ),
        column("n_stars", np.array([fit.stars for fit in fits], int), "", "Stars in the fit"),
    ]
    for index, (name, (unit, doc)) in enumerate(_FITTED.items()):
        columns += [
            column(f"{name}_slope", lines[:, 1, index], f"{unit} / mag", f"Change with colour of {doc}"),
            column(f"{name}_slope_err", errors[:, 1, index], f"{unit} / mag", "Its error"),
            column(
                f"{name}_at_pivot", lines[:, 0, index], unit, "The value at the pivot, which is not corrected"
            ),
            column(f"{name}_at_pivot_err", errors[:, 0, index], unit, "Its error"),
        ]
    return make_table(columns)


def _fit_band(stars: Table, band: str, reddest: str, colour: Colour, pivot: float | None) -> _Fit | None:
    colours, residuals = star_colours(stars, colour), Residuals.of(stars, band)
    offsets = [
        floats(stars[f"{band}_offset_{axis}"]) - floats(stars[f"{reddest}_offset_{axis}"]) for axis in "xy"
    ]
    values = np.c_[-residuals.values[:, len(ERROR_NAMES) :], *offsets]
    rows = (residuals.weights > 0) & np.isfinite(colours) & np.isfinite(values).all(axis=1)
    if rows.sum() < FEWEST_STARS or np.std(colours[rows]) < LEAST_SPREAD:
        return None
    if pivot is None:
        fitted_to = np.isfinite(colours) & np.asarray(stars["calib_psf_used"])
        pivot = float(np.nanmean(colours[fitted_to] if fitted_to.any() else colours))

    design, weights = np.c_[np.ones(rows.sum()), colours[rows] - pivot], residuals.weights[rows]
    solver = np.linalg.solve(design.T * weights @ design, design.T * weights)
    line = solver @ values[rows]
    # The errors come from the stars' scatter about the line, which a star's own pull on it makes too small.
    leverage = np.sum(design * solver.T, axis=1)[:, None]
    variances = (values[rows] - design @ line) ** 2 / np.maximum(1 - leverage, 1e-9)
    return _Fit(band, "-".join(colour), pivot, int(rows.sum()), line, np.sqrt(solver**2 @ variances))
