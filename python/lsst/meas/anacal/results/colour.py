"""Correcting each galaxy, to first order, for a PSF that depends on its colour."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ..calculus.psf_modes import require_derivatives
from ..errors import AnacalWarning, InputError
from ..estimators.objects import ObjectTerms
from ..modes.catalog import ModeCatalog
from ..modes.columns import check_format, column
from ..modes.kernels import flux_name
from ..sky.frame import Frame
from .centres import at_peaks
from .colour_index import colour_index
from .summary import RESPONSE_PER_ELLIPTICITY
from .tables import mode_noise

# Noise can give a faint galaxy any colour. It is held within this many magnitudes of the pivot.
LARGEST_OFFSET = 3.0
_MOMENTS = ("size", "q1", "q2")
_SLOPES = (*_MOMENTS, "x", "y")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColourCorrection:
    """How the PSF's second moments, less those of its model, change with a source's colour.

    Attributes
    ----------
    colour : `tuple` [`str`, ...], or a mapping
        Two bands, and the colour is the AB magnitude in the first minus that in the second; or three, as for
        `colour_index`. A mapping gives each band its own: that of it and its two neighbours says most.
    pivot : `float`, or a mapping
        The colour at which the model is right. It is a mapping if ``colour`` is.
    size, q1, q2 : `~collections.abc.Mapping` [`str`, `float`]
        For each band, the slope of Ixx + Iyy, of Ixx - Iyy and of 2 Ixy, in square arcsec per magnitude.
        They are in the frame of the shear. A mapping is empty, or has every band that the shapes use.
    x, y : `~collections.abc.Mapping` [`str`, `float`]
        Likewise, the slope of a source's position, in arcsec per magnitude. Refraction moves the bands apart,
        which smears their sum.

    Examples
    --------
    >>> ColourCorrection(colour=("g", "i"), pivot=1.5, size={"r": -0.001, "i": -0.0005}).label
    'g-i'
    """

    colour: tuple[str, ...] | Mapping[str, tuple[str, ...]] = ("g", "i")
    pivot: float | Mapping[str, float]
    size: Mapping[str, float] = dataclasses.field(default_factory=dict)
    q1: Mapping[str, float] = dataclasses.field(default_factory=dict)
    q2: Mapping[str, float] = dataclasses.field(default_factory=dict)
    x: Mapping[str, float] = dataclasses.field(default_factory=dict)
    y: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        slopes = [slope for name in _SLOPES for slope in getattr(self, name).values()]
        if not slopes:
            raise InputError("A colour correction needs the slopes size, q1 or q2.")
        if isinstance(self.colour, Mapping) != isinstance(self.pivot, Mapping):
            raise InputError("Give one colour and one pivot, or a mapping of each.")
        for own, pivot in map(self._colour_of, self._bands):
            if isinstance(own, str) or len(own) not in (2, 3) or len(set(own)) < len(own):
                raise InputError(
                    f"colour must be two different bands or three, as in ('g', 'i'), not {own!r}."
                )
            if not all(map(math.isfinite, [pivot, *slopes])):
                raise InputError(f"The pivot and the slopes of a colour correction must be finite: {self}.")

    @classmethod
    def from_table(cls, table: Table) -> ColourCorrection:
        """Take the slopes that were fitted to stars, from an ``anacal_psf_colour`` table."""
        check_format(table, "PSF colour")
        if not len(table):
            raise InputError("The table of the PSF's colour slopes is empty: too few stars had colours.")

        def by_band(name: str) -> dict[str, Any]:
            return dict(zip(table["band"].tolist(), table[name].tolist(), strict=True))

        colours = {band: tuple(label.split("-")) for band, label in by_band("colour").items()}
        slopes = {name: by_band(f"{name}_slope") for name in _SLOPES if f"{name}_slope" in table.columns}
        return cls(colour=colours, pivot=by_band("pivot"), **slopes)

    @property
    def _bands(self) -> list[str]:
        """The bands that have a slope."""
        return list(dict.fromkeys(band for name in _SLOPES for band in getattr(self, name)))

    def _colour_of(self, band: str) -> tuple[Any, Any]:
        """Give the colour that a band's slopes are against, and its pivot."""
        if not (isinstance(self.colour, Mapping) and isinstance(self.pivot, Mapping)):
            return self.colour, self.pivot
        if band not in self.colour or band not in self.pivot:
            raise InputError(f"Band {band} has a slope, but no colour or no pivot.")
        return self.colour[band], self.pivot[band]

    @property
    def label(self) -> str:
        """The name of the colour, or those of the colours."""
        return ", ".join(dict.fromkeys("-".join(self._colour_of(band)[0]) for band in self._bands))

    def excess(self, catalog: ModeCatalog) -> np.ndarray:
        """Give, for each row, the three moments of its own PSF less those of the model, over all bands."""
        require_derivatives(catalog)
        used = [band for band in catalog.bands if np.any(catalog.noise[f"{band}_weight"])]
        needed = dict.fromkeys(own for band in self._bands for own in self._colour_of(band)[0])
        if missing := [band for band in needed if band not in catalog.bands]:
            raise InputError(f"The colour {self.label} needs {missing}; the catalog has {catalog.bands}.")
        for name in _SLOPES:
            if getattr(self, name) and (missing := [b for b in used if b not in getattr(self, name)]):
                raise InputError(
                    f"The shapes use the bands {missing}, which have no {name} slope. Give each one, even 0."
                )

        columns = at_peaks(_flux_columns, catalog, Frame.of_pixels(len(catalog)))
        # The PSF depends on the light that crossed the atmosphere, so any correction for dust is undone.
        dimming = {band: 10 ** (-0.4 * _extinction(catalog, band)) for band in catalog.bands}
        fluxes = {own.name: np.asarray(own) * dimming[own.name] for own in columns}
        noises = {band: mode_noise(catalog, flux_name(band)) * dimming[band] for band in needed}
        known = {band: np.isfinite(own) for band, own in noises.items()}
        if not all(own[np.asarray(catalog.modes["flags"]) == 0].all() for own in known.values()):
            warnings.warn(
                f"Some cells lack a band of the colour {self.label}. They are not corrected for it.",
                AnacalWarning,
                stacklevel=3,
            )

        # A band's PSF counts by that band's share of the galaxy's light in the combined image.
        cells = np.asarray(catalog.modes["cell"])
        light = {b: np.asarray(catalog.noise[f"{b}_weight"])[cells] * np.maximum(fluxes[b], 0) for b in used}
        total = np.maximum(sum(light.values()), np.finfo(np.float32).tiny)
        excess, centre = np.zeros((len(catalog), len(_MOMENTS))), np.zeros(len(catalog), complex)
        for band in used:
            colour, pivot = self._colour_of(band)
            rows, offset = np.all([known[b] for b in colour], axis=0), np.zeros(len(catalog))
            offset[rows] = (
                colour_index([fluxes[b][rows] for b in colour], [noises[b][rows] for b in colour]) - pivot
            )
            offset = np.clip(offset, -LARGEST_OFFSET, LARGEST_OFFSET)
            *slopes, by_x, by_y = (getattr(self, name).get(band, 0.0) for name in _SLOPES)
            share, shift = light[band] / total, complex(by_x, by_y) * offset
            excess += share[:, None] * (np.outer(offset, slopes) + _moments_of(shift))
            centre += share * shift
        return excess - _moments_of(centre)


def _moments_of(shift: np.ndarray) -> np.ndarray:
    """Give the three moments of a point at x + iy."""
    return np.c_[np.abs(shift) ** 2, (shift**2).real, (shift**2).imag]


def corrected(terms: ObjectTerms, excess: np.ndarray) -> ObjectTerms:
    """Correct terms, which are in the frame of the slopes, for the `ColourCorrection.excess` of each row."""
    assert terms.psf is not None
    # The model's error is minus the excess. It added to we, and it made the true response differ from ours.
    by_ellipticity, error = terms.psf[:, :1], -excess
    values = terms.values.copy()
    values[:, :2] -= by_ellipticity * error[:, 1:]
    values[:, [2, 5]] += RESPONSE_PER_ELLIPTICITY[0] * by_ellipticity * error[:, :1]
    return dataclasses.replace(terms, values=values)


def _flux_columns(catalog: ModeCatalog, frame: Frame) -> list[Any]:
    return [column(band, catalog.modes[flux_name(band)], "nJy", "") for band in catalog.bands]


def _extinction(catalog: ModeCatalog, band: str) -> np.ndarray | float:
    name = f"{band}_extinction"
    return np.asarray(catalog.noise[name])[catalog.modes["cell"]] if name in catalog.noise.columns else 0.0
