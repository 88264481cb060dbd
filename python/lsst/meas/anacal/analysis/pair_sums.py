"""Sums over pairs of galaxies, through TreeCorr, with what each jackknife region adds to them."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import treecorr

from ..sky.geometry import ARCSEC_PER_RADIAN, unit_vectors
from .survey_galaxies import SurveyGalaxies
from .threads import treecorr_threads

# The B modes need pairs in at least this many fine bins, none wider than this in ln(separation).
FINE_BINS, FINE_WIDTH = 200, 0.02
# TreeCorr's catalog and two trees take this much for each galaxy of each sample.
BYTES_PER_TREE_ROW = 700
# Trees are kept for reuse until they hold this many rows.
CACHED_TREE_ROWS = 500_000


@dataclasses.dataclass(frozen=True)
class Binning:
    """Logarithmic bins of separation, in arcmin, each split into `parts` fine ones."""

    min_sep: float
    max_sep: float
    bins: int

    @property
    def parts(self) -> int:
        """The number of fine bins in a bin."""
        return math.ceil(max(FINE_BINS, math.log(self.max_sep / self.min_sep) / FINE_WIDTH) / self.bins)

    @property
    def fine_edges(self) -> np.ndarray:
        """The edges of the fine bins."""
        return np.geomspace(self.min_sep, self.max_sep, self.bins * self.parts + 1)

    @property
    def edges(self) -> np.ndarray:
        """The edges of the bins."""
        return self.fine_edges[:: self.parts]

    def coarsen(self, fine: np.ndarray) -> np.ndarray:
        """Add up the fine bins, along the last axis, of each bin."""
        return fine.reshape(*fine.shape[:-1], self.bins, self.parts).sum(axis=-1)


class PairSums(NamedTuple):
    """Sums over pairs of galaxies. The last two axes are the pair of samples, and the fine bin.

    ``plus`` and ``minus`` sum the products of weighted ellipticities that make xi+ and xi-, and ``response``
    sums the product of the two responses.
    """

    pairs: np.ndarray
    plus: np.ndarray
    minus: np.ndarray
    response: np.ndarray


class Resampled(NamedTuple):
    """The sums of the whole survey, and along a new first axis those with each region left out.

    ``across`` has, for each fine bin, the share of the pairs whose galaxies lie in two regions.
    """

    whole: PairSums
    left_out: PairSums
    across: np.ndarray


def sample_pairs(count: int) -> list[tuple[int, int]]:
    """List the pairs of samples in their order: (0, 0), (0, 1) ... (1, 1) and so on."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def sum_pairs(
    galaxies: SurveyGalaxies, binning: Binning, *, regions: int, slop: float, threads: int
) -> Resampled:
    """Sum over every pair of galaxies, for every pair of samples.

    A galaxy that is in two samples is never paired with itself, since it lies under the least separation.
    TreeCorr's own jackknife is not used, because it keeps every fine bin of every pair of regions, and
    refuses a sample that is empty in one.

    Parameters
    ----------
    galaxies : `SurveyGalaxies`
        The survey.
    binning : `Binning`
        The separations.
    regions : `int`
        The number of jackknife regions.
    slop : `float`
        The largest error that TreeCorr may make in a pair's ln(separation), or in its direction in radians.
    threads : `int`
        Cores for TreeCorr.
    """
    rows = galaxies.regions(regions)
    trees, counter = _Trees(galaxies, rows), _Counter(binning, slop, threads)
    shape = (len(PairSums._fields), len(sample_pairs(len(galaxies.samples))), binning.bins * binning.parts)
    whole, across, removed = np.zeros(shape), np.zeros(shape), np.zeros((regions, *shape))
    # Leaving a region out removes this share of each pair that it shares with another. Removing all of it
    # would count that pair's noise twice (Mohammad and Percival 2022; TreeCorr calls this weight "match").
    share = regions / (2 + math.sqrt(2) * (regions - 1))
    with treecorr_threads(threads):
        for a, b in _regions_within_reach(galaxies, rows, binning.max_sep):
            if a == b:
                sums = counter.within(trees[a])
                removed[a] += sums
            else:
                sums = counter.between(trees[a], trees[b])
                removed[[a, b]] += share * sums
                across += sums
            whole += sums
    left_out = np.subtract(whole, removed, out=removed)
    counts, counts_across = (PairSums(*sums).pairs.sum(axis=0) for sums in (whole, across))
    return Resampled(
        PairSums(*whole), PairSums(*left_out.swapaxes(0, 1)), counts_across / np.maximum(counts, 1)
    )


def jackknife_covariance(left_out: np.ndarray) -> np.ndarray:
    """Give the covariance of a vector from its values, in rows, with each region left out."""
    deviations = left_out - left_out.mean(axis=0)
    return deviations.T @ deviations * (1 - 1 / len(left_out))


def _regions_within_reach(
    galaxies: SurveyGalaxies, regions: Sequence[np.ndarray], max_sep: float
) -> Iterator[tuple[int, int]]:
    """Give each pair of regions, a <= b, whose bounding circles come within ``max_sep`` arcmin."""
    centres, radii = np.zeros((len(regions), 3)), np.zeros(len(regions))
    for i, rows in enumerate(regions):
        vectors = unit_vectors(galaxies.ra[rows], galaxies.dec[rows])
        centres[i] = vectors.mean(axis=0)
        radii[i] = np.linalg.norm(vectors - centres[i], axis=1).max()
    for a in range(len(regions)):
        gaps = np.linalg.norm(centres[a:] - centres[a], axis=1) - radii[a:] - radii[a]
        for b in a + np.flatnonzero(gaps * ARCSEC_PER_RADIAN < 60 * max_sep):
            yield a, int(b)


# TreeCorr's catalog of each sample in one region; None where the sample is empty.
type _Catalogs = list[treecorr.Catalog | None]


class _Trees:
    """Makes the catalogs of a region, which hold their trees, and keeps those that were used last."""

    def __init__(self, galaxies: SurveyGalaxies, regions: Sequence[np.ndarray]) -> None:
        self._galaxies, self._regions = galaxies, regions
        self._capacity = max(2, CACHED_TREE_ROWS // (len(regions[0]) * len(galaxies.samples)))
        self._kept: collections.OrderedDict[int, _Catalogs] = collections.OrderedDict()

    def __getitem__(self, region: int) -> _Catalogs:
        if region not in self._kept:
            if len(self._kept) == self._capacity:
                self._release_oldest()
            self._kept[region] = [self._catalog(own, self._regions[region]) for own in self._galaxies.terms]
        self._kept.move_to_end(region)
        return self._kept[region]

    def _release_oldest(self) -> None:
        """Free the catalogs that were used longest ago."""
        for catalog in self._kept.popitem(last=False)[1]:
            # A catalog and its trees refer to each other, so left alone they would outlive their use.
            if catalog is not None:
                catalog.clear_cache()
                vars(catalog).clear()

    def _catalog(self, terms: np.ndarray, rows: np.ndarray) -> treecorr.Catalog | None:
        rows = rows[terms[rows].any(axis=1)]
        if not len(rows):
            return None
        we1, we2, response = terms[rows].T
        # TreeCorr's frame is ours, and the weights are inside the terms.
        return treecorr.Catalog(
            ra=self._galaxies.ra[rows],
            dec=self._galaxies.dec[rows],
            g1=we1,
            g2=we2,
            k=response,
            ra_units="deg",
            dec_units="deg",
        )


class _Counter:
    """Gives the sums within a region or between two, as an array that is ordered like `PairSums`."""

    def __init__(self, binning: Binning, slop: float, threads: int) -> None:
        edges = binning.fine_edges
        config = {
            "min_sep": binning.min_sep,
            "max_sep": binning.max_sep,
            "nbins": len(edges) - 1,
            "sep_units": "arcmin",
            "bin_slop": slop / math.log(edges[1] / edges[0]),
            "angle_slop": slop,
            # TreeCorr tries every pair of top cells, which are what it shares among threads. Its default of
            # 1024 of them would cost more than the sums do between two regions that barely touch.
            "min_top": 5,
            "max_top": 5,
        }
        self._shear, self._response = treecorr.GGCorrelation(config), treecorr.KKCorrelation(config)
        self._threads = threads

    def within(self, region: _Catalogs) -> np.ndarray:
        """Sum the pairs that lie in one region."""
        sums = [
            self._sum([region[i]] if i == j else [region[i], region[j]]) for i, j in sample_pairs(len(region))
        ]
        return np.stack(sums, axis=1)

    def between(self, first: _Catalogs, second: _Catalogs) -> np.ndarray:
        """Sum the pairs that have a galaxy in each of two regions. Either may hold either sample's."""
        sums = [
            self._sum([first[i], second[j]], *([] if i == j else [[first[j], second[i]]]))
            for i, j in sample_pairs(len(first))
        ]
        return np.stack(sums, axis=1)

    def _sum(self, *groups: _Catalogs) -> np.ndarray:
        """Add up the pairs inside each lone catalog, and between each two."""
        for correlation in (self._shear, self._response):
            correlation.clear()
            for catalogs in groups:
                if all(catalog is not None for catalog in catalogs):
                    process = correlation.process_auto if len(catalogs) == 1 else correlation.process_cross
                    process(*catalogs, num_threads=self._threads)
        # These are plain sums until TreeCorr is asked to finalize them.
        return np.array([self._shear.npairs, self._shear.xip, self._shear.xim, self._response.xi])
