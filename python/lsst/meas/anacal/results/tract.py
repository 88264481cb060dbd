"""The tables of a tract, gathered one patch at a time."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ..estimators.estimator import Estimator
from ..estimators.objects import apply_estimator
from ..modes.catalog import ModeCatalog
from ..modes.preselection import NEIGHBOURS
from ..sky.frame import Frame
from .galaxies import GalaxyTable
from .summary import Sums, column_prefix, square_regions, sum_by
from .tables import TableBuilder, estimator_columns, object_columns, patch_columns


class TractTables:
    """Runs each estimator on each sample of each patch, and keeps the objects, the galaxies and the sums.

    Parameters
    ----------
    tract : `int`
        The tract's number.
    capacity : `int`
        The number of rows of all its catalogs.
    jackknife_size : `int`
        Side of the jackknife regions, in pixels.
    """

    def __init__(self, tract: int, capacity: int, jackknife_size: int) -> None:
        self._tract, self._jackknife_size = tract, jackknife_size
        self._objects, self._galaxies = TableBuilder(capacity), GalaxyTable(capacity, on_sky=True)
        self._regions: dict[tuple[str, str], list[tuple[np.ndarray, ...]]] = collections.defaultdict(list)
        self._corrections: dict[tuple[str, str], float] = collections.defaultdict(float)
        self._area = 0.0

    def add(self, patch: int, catalog: ModeCatalog, selections: Mapping[tuple[str, str], Estimator]) -> None:
        """Add a patch, given the estimator to run for each name of an estimator and of a sample."""
        modes, frame = catalog.modes, Frame.from_table(catalog.modes)
        columns = object_columns(catalog, frame, self._tract, patch)
        regions = square_regions(modes["x"], modes["y"], self._jackknife_size)
        # Every local maximum has a row, so that stars and other objects with no weight can be found too.
        keep = (np.min([modes[name] for name in NEIGHBOURS], axis=0) > 0) | catalog.forced
        on_sky = {}
        for key, estimator in selections.items():
            result = apply_estimator(estimator, catalog)
            terms = frame.terms(result.values)
            keep |= result.weight != 0
            columns += estimator_columns(column_prefix(*key), result.weight, terms)
            on_sky[f"{column_prefix(*key)}_"] = dataclasses.replace(result, values=terms)
            self._corrections[key] += result.correction
            self._regions[key].append(sum_by(regions, terms))
        self._objects.append(columns, np.flatnonzero(keep))
        self._galaxies.add(catalog, on_sky, patch_columns(catalog, self._tract, patch))
        self._area += catalog.area

    def sums(self, *, large_shear: bool) -> dict[tuple[str, str], Sums]:
        """Give the sums of each estimator and sample."""
        sums = {}
        for key, parts in self._regions.items():
            # A region that straddles patches has a part in each.
            _, terms = sum_by(*map(np.concatenate, zip(*parts, strict=True)))
            sums[key] = Sums.from_regions(terms, self._area, self._corrections[key], large_shear=large_shear)
        return sums

    def finish(self, **constants: tuple[Any, str, str]) -> dict[str, Table]:
        """Give the tables ``objects`` and ``galaxies``, with constants as for `make_table`."""
        return {"objects": self._objects.finish(**constants), "galaxies": self._galaxies.finish(**constants)}
