"""The config of the correction for Galactic extinction."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from lsst.pex.config import ChoiceField, Config, DictField, Field, ListField, RangeField

from ..errors import InputError
from ..modes.catalog import ModeCatalog
from ..sky.dust_maps import FRAMES, MAX_DISTANCE, read_dust_map
from ..sky.extinction import DEREDDENED_DOC, RUBIN_COEFFICIENTS, check_coefficients, check_ebv, deredden


class ExtinctionConfig(Config):
    """Where E(B-V) comes from. With neither ``maps`` nor ``ebv``, fluxes stay as they were observed."""

    maps = ListField[str](
        "Files of E(B-V): HEALPix or HealSparse maps, FITS images, or tables of ra, dec and ebv. A position "
        "gets the first that covers it.",
        default=[],
    )
    ebv = Field[float]("One E(B-V) for the whole sky, in place of maps.", default=None, optional=True)
    coefficients = DictField[str, float](
        "The extinction in each band over E(B-V). The default is for Rubin's bands.",
        default=dict(RUBIN_COEFFICIENTS),
    )
    column = Field[str](
        "The column or extension that holds E(B-V), if that is not plain.", default=None, optional=True
    )
    frame = ChoiceField[str](
        "The frame of a HEALPix or HealSparse map whose header does not say.",
        allowed={name: f"The map is in {name} coordinates." for name in FRAMES},
        default=None,
        optional=True,
    )
    max_distance = RangeField(
        "A table covers the positions within this many arcmin of one of its rows.",
        dtype=float,
        default=MAX_DISTANCE,
        min=0.0,
        max=600.0,
        inclusiveMin=False,
        inclusiveMax=True,
    )

    @property
    def enabled(self) -> bool:
        """Whether fluxes are corrected."""
        return bool(self.maps) or self.ebv is not None

    def validate(self) -> None:
        """Refuse settings that clash, or that would have no effect."""
        super().validate()
        if len(self.maps) > 1 and all(len(name) == 1 for name in self.maps):
            # A list field takes a bare string for a list of its letters.
            raise InputError(f"extinction.maps is a list: write it as {[''.join(self.maps)]}.")
        if self.ebv is not None:
            check_ebv(self.ebv)
            if self.maps:
                raise InputError("Set extinction.maps or extinction.ebv, not both.")
        if not self.maps and (self.column or self.frame or self.max_distance != MAX_DISTANCE):
            raise InputError("extinction.column, frame and max_distance have no effect without its maps.")
        if not self.enabled and dict(self.coefficients) != RUBIN_COEFFICIENTS:
            raise InputError("extinction.coefficients has no effect without extinction.maps or its ebv.")

    def check(self, bands: Sequence[str]) -> None:
        """Raise, before any work, the error that a missing coefficient or an unreadable file would."""
        if self.enabled:
            check_coefficients(self.coefficients, bands)
            self.corrector()

    def corrector(self) -> Callable[[ModeCatalog], ModeCatalog]:
        """Open the maps, and give the function that corrects a catalog, or that leaves it as it is."""
        if not self.enabled:
            return lambda catalog: catalog
        ebv = self.ebv
        if ebv is None:
            ebv = read_dust_map(
                list(self.maps), column=self.column, frame=self.frame, max_distance=self.max_distance
            )
        return functools.partial(deredden, ebv=ebv, coefficients=dict(self.coefficients))

    def constants(self) -> dict[str, tuple[Any, str, str]]:
        """Make the constant, for `make_table`, that says whether fluxes were corrected."""
        return {"dereddened": (self.enabled, "", DEREDDENED_DOC)}
