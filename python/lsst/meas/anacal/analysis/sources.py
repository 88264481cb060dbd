"""The sources of one estimator and sample, as maps and correlations need them."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial
from astropy.table import Table

from ..errors import InputError, NoSourcesError
from ..results.summary import TERM_DOCS, column_prefix, sum_by
from ..sky.geometry import ARCSEC_PER_RADIAN, sky_angles, unit_vectors

# Rows closer than this many arcsec are pixels of one peak.
LINKING_LENGTH = 0.45


@dataclasses.dataclass(frozen=True)
class Sources:
    """Positions in degrees, with a row of we1, we2, r11, r12, r21 and r22 for each."""

    ra: np.ndarray
    dec: np.ndarray
    terms: np.ndarray

    @classmethod
    def from_objects(cls, objects: Table, estimator: str, sample: str) -> Sources:
        """Take the rows of an ``anacal_object`` table that count."""
        names = [f"{column_prefix(estimator, sample)}_{term}" for term in TERM_DOCS]
        if names[0] not in objects.columns:
            known = [name.removesuffix("_we1") for name in objects.colnames if name.endswith("_we1")]
            raise InputError(f"The object table has no column {names[0]}; it has those of {known}.")
        terms = np.array([objects[name] for name in names], float).T
        used = terms.any(axis=1)
        if not used.any():
            raise NoSourcesError(f"No object has any weight in {column_prefix(estimator, sample)}.")
        return cls(np.asarray(objects["ra"])[used], np.asarray(objects["dec"])[used], terms[used])

    @property
    def response(self) -> np.ndarray:
        """The part of the response that has no direction, (r11 + r22) / 2; the rest averages to zero."""
        return (self.terms[:, 2] + self.terms[:, 5]) / 2

    def merged(self) -> Sources:
        """Add up the pixels of each peak. Sums stay, and rows become independent, as errors assume."""
        vectors = unit_vectors(self.ra, self.dec)
        pairs = scipy.spatial.KDTree(vectors).query_pairs(
            LINKING_LENGTH / ARCSEC_PER_RADIAN, output_type="ndarray"
        )
        links = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(vectors),) * 2)
        labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        return Sources(*sky_angles(sum_by(labels, vectors)[1]), sum_by(labels, self.terms)[1])


def check_range(smallest: float, largest: float, bins: int) -> None:
    """Refuse separations, in arcmin, that cannot be binned."""
    if not (LINKING_LENGTH / 60 < smallest < largest < math.inf and bins >= 1):
        raise InputError(
            f"Separations need {LINKING_LENGTH / 60:.4f} < min_sep < max_sep, in arcmin, and at least one "
            f"bin; got {smallest}, {largest} and {bins}."
        )


def selection(estimator: str, sample: str) -> dict[str, tuple[str, str, str]]:
    """Make the constants that say which columns a result came from."""
    return {
        "estimator": (estimator, "", "Name of the estimator"),
        "sample": (sample, "", "Name of the sample"),
    }
