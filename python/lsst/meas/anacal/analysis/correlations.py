"""Shear profiles and correlation functions, through TreeCorr, with the response applied."""

from __future__ import annotations

import numpy as np
import treecorr
from astropy.table import Column, Table
from numpy.typing import ArrayLike

from ..errors import InputError
from ..modes.columns import column, make_table
from .sources import Sources, check_range, selection


def tangential_profile(
    objects: Table,
    ra: ArrayLike,
    dec: ArrayLike,
    *,
    min_sep: float = 0.5,
    max_sep: float = 20.0,
    bins: int = 10,
    estimator: str = "exact",
    sample: str = "all",
    threads: int = 1,
) -> Table:
    """Measure the tangential and cross shear, stacked around some centres.

    Parameters
    ----------
    objects : `astropy.table.Table`
        An ``anacal_object`` table, or several stacked.
    ra, dec : `float` or array
        The centres, in degrees.
    min_sep, max_sep, bins
        Logarithmic bins of radius, in arcmin.
    estimator, sample : `str`
        The columns to use.
    threads : `int`
        Cores for TreeCorr.

    Returns
    -------
    profile : `astropy.table.Table`
        ``theta``, ``n_pairs``, ``g_t``, ``g_x`` and their shape noise ``g_err``. Each bin is divided by its
        own mean response; one with no pairs has zero shear and an infinite error.
    """
    ra, dec = np.atleast_1d(ra), np.atleast_1d(dec)
    if ra.shape != dec.shape or not ra.size or not (np.isfinite(ra) & (np.abs(dec) <= 90)).all():
        raise InputError("The centres need as many finite RAs as Decs, in degrees, and at least one.")
    sources, binning = _prepare(objects, estimator, sample, min_sep, max_sep, bins)
    centres = treecorr.Catalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg")
    shear, response = treecorr.NGCorrelation(binning), treecorr.NKCorrelation(binning)
    for correlation in (shear, response):
        correlation.process(centres, sources, num_threads=threads)
    return make_table(
        _bin_columns(shear)
        + [
            column("g_t", _ratio(shear.xi, response.xi, 0), "", "Tangential reduced shear"),
            column(
                "g_x", _ratio(shear.xi_im, response.xi, 0), "", "Cross shear, which lensing leaves at zero"
            ),
            column(
                "g_err", _ratio(shear.varxi**0.5, np.abs(response.xi), np.inf), "", "Shape noise of either"
            ),
        ],
        **selection(estimator, sample),
    )


def shear_correlation(
    objects: Table,
    *,
    min_sep: float = 0.5,
    max_sep: float = 20.0,
    bins: int = 10,
    estimator: str = "exact",
    sample: str = "all",
    other_sample: str | None = None,
    threads: int = 1,
) -> Table:
    """Measure the shear correlation functions, of one sample or between it and ``other_sample``.

    Other arguments are as for `tangential_profile`.

    Returns
    -------
    correlation : `astropy.table.Table`
        ``theta``, ``n_pairs``, ``xi_plus``, ``xi_minus`` and their shape noise ``xi_err``. Each bin is
        divided by its own mean product of responses.
    """
    names = dict.fromkeys([sample, other_sample or sample])
    catalogs = [_prepare(objects, estimator, name, min_sep, max_sep, bins) for name in names]
    binning = catalogs[0][1]
    shear, response = treecorr.GGCorrelation(binning), treecorr.KKCorrelation(binning)
    for correlation in (shear, response):
        correlation.process(*(catalog for catalog, _ in catalogs), num_threads=threads)
    return make_table(
        _bin_columns(shear)
        + [
            column("xi_plus", _ratio(shear.xip, response.xi, 0), "", "<g_t g_t> + <g_x g_x>"),
            column("xi_minus", _ratio(shear.xim, response.xi, 0), "", "<g_t g_t> - <g_x g_x>"),
            column(
                "xi_err", _ratio(shear.varxip**0.5, np.abs(response.xi), np.inf), "", "Shape noise of either"
            ),
        ],
        **selection(estimator, sample),
        other_sample=(other_sample or sample, "", "The sample that it is correlated with"),
    )


def _prepare(
    objects: Table, estimator: str, sample: str, min_sep: float, max_sep: float, bins: int
) -> tuple[treecorr.Catalog, dict[str, object]]:
    check_range(min_sep, max_sep, bins)
    s = Sources.from_objects(objects, estimator, sample).merged()
    # TreeCorr's frame, West as x and North as y, is ours. The weights are already inside we and r.
    catalog = treecorr.Catalog(
        ra=s.ra, dec=s.dec, g1=s.terms[:, 0], g2=s.terms[:, 1], k=s.response, ra_units="deg", dec_units="deg"
    )
    return catalog, {
        "min_sep": min_sep,
        "max_sep": max_sep,
        "nbins": bins,
        "sep_units": "arcmin",
        "bin_slop": 0.1,
    }


def _bin_columns(correlation: treecorr.Corr2) -> list[Column]:
    return [
        column("theta", correlation.meanr, "arcmin", "Mean separation"),
        column("n_pairs", correlation.npairs, "", "Pairs in the bin"),
    ]


def _ratio(top: np.ndarray, bottom: np.ndarray, empty: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(len(top), float(empty)), where=bottom != 0)
