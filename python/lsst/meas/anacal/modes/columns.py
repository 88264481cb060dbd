"""Documented columns, and the format version that every table carries."""

from __future__ import annotations

import functools
from typing import Any

import astropy.units
import numpy as np
from astropy.table import Column, Table

from ..errors import InputError

FORMAT_VERSION = 1

_unit = functools.cache(astropy.units.Unit)


def column(name: str, data: Any, unit: str, doc: str) -> Column:
    """Make a column with its unit (empty for a pure number) and its description."""
    return Column(np.asarray(data), name=name, unit=_unit(unit), description=doc, copy=False)


def make_table(columns: list[Column], **meta: Any) -> Table:
    """Make a table that carries the format version."""
    return Table(columns, meta={"format_version": FORMAT_VERSION, **meta}, copy=False)


def check_format(table: Table, what: str) -> None:
    """Refuse a table that this release cannot read."""
    version = table.meta.get("format_version")
    if version is None:
        raise InputError(
            f"The {what} table has no format_version in its metadata: meas_anacal did not write it."
        )
    if version != FORMAT_VERSION:
        raise InputError(
            f"The {what} table has format version {version}, and this release of meas_anacal reads version "
            f"{FORMAT_VERSION}. Upgrade meas_anacal."
        )
