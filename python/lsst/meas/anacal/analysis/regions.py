"""Correlations whose errors come from the parts that separate regions of the sky contribute."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np
import treecorr

from ..sky.geometry import tangent_plane, unit_vectors
from .sources import Sources, check_range

REGIONS_PER_SIDE = 8


def binning(min_sep: float, max_sep: float, bins: int, threads: int = 1) -> dict[str, object]:
    """Give TreeCorr's settings for logarithmic bins in arcmin."""
    check_range(min_sep, max_sep, bins)
    limits = {"min_sep": min_sep, "max_sep": max_sep, "nbins": bins, "sep_units": "arcmin"}
    return limits | {"bin_slop": 0.2, "angle_slop": 0.1, "num_threads": threads}


@dataclasses.dataclass(frozen=True)
class Field:
    """Positions in degrees, each with a weight and with a spin-2 value, g1 + i g2, times that weight."""

    ra: np.ndarray
    dec: np.ndarray
    weighted: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_shear(cls, sources: Sources) -> Field:
        """Take the galaxies' weighted ellipticities, less their mean shear's part, and their responses."""
        we, response = sources.terms[:, 0] + 1j * sources.terms[:, 1], sources.response
        return cls(sources.ra, sources.dec, we - response * we.sum() / (response.sum() or np.inf), response)

    def __getitem__(self, rows: np.ndarray) -> Field:
        return Field(self.ra[rows], self.dec[rows], self.weighted[rows], self.weights[rows])

    @functools.cached_property
    def catalog(self) -> treecorr.Catalog:
        """TreeCorr's catalog, whose g is the weighted value and whose k is the weight."""
        g1, g2 = np.array([self.weighted.real, self.weighted.imag])
        return treecorr.Catalog(
            ra=self.ra, dec=self.dec, g1=g1, g2=g2, k=self.weights, ra_units="deg", dec_units="deg"
        )

    @functools.cached_property
    def regions(self) -> list[Field]:
        """Up to `REGIONS_PER_SIDE` squared compact parts, with about equal numbers of rows."""
        plane = tangent_plane(unit_vectors(self.ra, self.dec).sum(axis=0), scale=1.0)
        x, y = plane.to_pixel(self.ra, self.dec)
        shape = math.sqrt((np.std(x) + 1) / (np.std(y) + 1))
        across = int(np.clip(round(REGIONS_PER_SIDE * shape), 1, REGIONS_PER_SIDE**2))
        parts = []
        for strip in np.array_split(np.argsort(x, kind="stable"), across):
            parts += np.array_split(strip[np.argsort(y[strip], kind="stable")], REGIONS_PER_SIDE**2 // across)
        return [self[rows] for rows in parts if len(rows)]


def correlate(
    kind: type[treecorr.Corr2], first: Field, second: Field, settings: Mapping[str, object]
) -> treecorr.Corr2:
    """Run one of TreeCorr's correlations."""
    correlation = kind(dict(settings))
    correlation.process(first.catalog, second.catalog)
    return correlation


@dataclasses.dataclass(frozen=True)
class Binned:
    """Two statistics in bins of separation.

    Attributes
    ----------
    theta, pairs : `numpy.ndarray`
        The mean separation in arcmin, and the number of pairs, of each bin.
    parts : `numpy.ndarray`
        What each region contributes, indexed by the region, the statistic and the bin.
    shares : `numpy.ndarray`
        Each region's share of the weight.
    """

    theta: np.ndarray
    pairs: np.ndarray
    parts: np.ndarray
    shares: np.ndarray

    @classmethod
    def of_sums(cls, sums: np.ndarray, weights: treecorr.Corr2, regions: list[Field]) -> Binned:
        """Divide each region's sums by the summed weights of all the pairs, which a correlation holds."""
        total = weights.xi * weights.weight
        shares = np.array([region.weights.sum() for region in regions])
        parts = sums / np.where(total != 0, total, np.inf)
        return cls(weights.meanr, weights.npairs, parts, shares / (shares.sum() or np.inf))

    @property
    def values(self) -> np.ndarray:
        """The statistics."""
        return self.parts.sum(axis=0)

    @property
    def influence(self) -> np.ndarray:
        """Each region's part in their errors."""
        return self.parts - np.multiply.outer(self.shares, self.values)

    @property
    def errors(self) -> np.ndarray:
        """Their errors, which are infinite in a bin with under two pairs."""
        return np.where(self.pairs > 1, np.linalg.norm(self.influence, axis=0), np.inf)


def cross_correlation(noisy: Field, other: Field, settings: Mapping[str, object]) -> Binned:
    """Give xi+ and xi-, with errors from the regions of the first field."""
    parts = [correlate(treecorr.GGCorrelation, region, other, settings) for region in noisy.regions]
    sums = np.array([[part.xip * part.weight, part.xim * part.weight] for part in parts])
    return Binned.of_sums(sums, correlate(treecorr.KKCorrelation, noisy, other, settings), noisy.regions)


def shear_around(ra: np.ndarray, dec: np.ndarray, shear: Field, settings: Mapping[str, object]) -> Binned:
    """Give the tangential and the cross shear around some centres, with errors from the galaxies' regions."""
    centres = Field(ra, dec, np.zeros(len(ra), complex), np.ones(len(ra)))
    parts = [correlate(treecorr.NGCorrelation, centres, region, settings) for region in shear.regions]
    sums = np.array([[part.xi * part.weight, part.xi_im * part.weight] for part in parts])
    return Binned.of_sums(sums, correlate(treecorr.NKCorrelation, centres, shear, settings), shear.regions)
