"""Holding TreeCorr to the cores that a job was given."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import treecorr


@contextlib.contextmanager
def treecorr_threads(count: int) -> Iterator[None]:
    """Limit TreeCorr's threads. Its catalogs take no such argument, and start one on every core."""
    before = treecorr.util.max_omp_threads
    treecorr.set_max_omp_threads(count)
    try:
        yield
    finally:
        treecorr.set_max_omp_threads(before)
