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
from .summary import RESPONSE_PER_ELLIPTICITY
from .tables import mode_noise

# Noise can give a faint galaxy any colour. It is held within this many magnitudes of the pivot.
LARGEST_OFFSET = 3.0
_MOMENTS = ("size", "q1", "q2")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColourCorrection:
    """How the PSF's second moments, less those of its model, change with a source's colour.

    Attributes
    ----------
    colour : `tuple` [`str`, `str`]
        Two bands. The colour is the AB magnitude in the first, minus that in the second.
    pivot : `float`
        The colour at which the model is right.
    size, q1, q2 : `~collections.abc.Mapping` [`str`, `float`]
        For each band, the slope of Ixx + Iyy, of Ixx - Iyy and of 2 Ixy, in square arcsec per magnitude.
        They are in the frame of the shear. A mapping is empty, or has every band that the shapes use.

    Examples
    --------
    >>> ColourCorrection(colour=("g", "i"), pivot=1.5, size={"r": -0.001, "i": -0.0005}).label
    'g-i'
    """

    colour: tuple[str, str] = ("g", "i")
    pivot: float
    size: Mapping[str, float] = dataclasses.field(default_factory=dict)
    q1: Mapping[str, float] = dataclasses.field(default_factory=dict)
    q2: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.colour, str) or len(self.colour) != 2 or self.colour[0] == self.colour[1]:
            raise InputError(f"colour must be two different bands, such as ('g', 'i'), not {self.colour!r}.")
        slopes = [slope for name in _MOMENTS for slope in getattr(self, name).values()]
        if not slopes:
            raise InputError("A colour correction needs the slopes size, q1 or q2.")
        if not all(map(math.isfinite, [self.pivot, *slopes])):
            raise InputError(f"The pivot and the slopes of a colour correction must be finite: {self}.")

    @classmethod
    def from_table(cls, table: Table) -> ColourCorrection:
        """Take the slopes that were fitted to stars, from an ``anacal_psf_colour`` table."""
        check_format(table, "PSF colour")
        if not len(table):
            raise InputError("The table of the PSF's colour slopes is empty: too few stars had colours.")
        if len(set(table["pivot"])) > 1 or len(set(table["colour"])) > 1:
            raise InputError("The bands in the table of the PSF's colour slopes differ in colour or pivot.")
        first, _, second = str(table["colour"][0]).partition("-")
        bands = [str(band) for band in table["band"]]
        slopes = {name: dict(zip(bands, table[f"{name}_slope"].tolist(), strict=True)) for name in _MOMENTS}
        return cls(colour=(first, second), pivot=float(table["pivot"][0]), **slopes)

    @property
    def label(self) -> str:
        """The colour's name."""
        return "-".join(self.colour)

    def excess(self, catalog: ModeCatalog) -> np.ndarray:
        """Give, for each row, the three moments of its own PSF less those of the model, over all bands."""
        require_derivatives(catalog)
        if missing := [band for band in self.colour if band not in catalog.bands]:
            raise InputError(f"The colour {self.label} needs {missing}; the catalog has {catalog.bands}.")
        used = [band for band in catalog.bands if np.any(catalog.noise[f"{band}_weight"])]
        for name in _MOMENTS:
            if getattr(self, name) and (missing := [b for b in used if b not in getattr(self, name)]):
                raise InputError(
                    f"The shapes use the bands {missing}, which have no {name} slope. Give each one, even 0."
                )
        slopes = np.array(
            [[getattr(self, name).get(band, 0.0) for name in _MOMENTS] for band in catalog.bands]
        )

        columns = at_peaks(_flux_columns, catalog, Frame.of_pixels(len(catalog)))
        fluxes = dict(zip(catalog.bands, map(np.asarray, columns), strict=True))
        first, second = (_observed_magnitude(catalog, band, fluxes[band]) for band in self.colour)
        known = np.isfinite(first) & np.isfinite(second)
        if not known[np.asarray(catalog.modes["flags"]) == 0].all():
            warnings.warn(
                f"Some cells lack a band of the colour {self.label}. Their galaxies are not corrected.",
                AnacalWarning,
                stacklevel=3,
            )
        offset = np.zeros(len(catalog))
        offset[known] = np.clip(first[known] - second[known] - self.pivot, -LARGEST_OFFSET, LARGEST_OFFSET)

        # A band's PSF counts by that band's share of the galaxy's light in the combined image.
        cells = np.asarray(catalog.modes["cell"])
        light = np.zeros((len(fluxes), len(catalog)))
        for row, (band, flux) in enumerate(fluxes.items()):
            observed = np.maximum(flux, 0) * 10 ** (-0.4 * _extinction(catalog, band))
            light[row] = np.asarray(catalog.noise[f"{band}_weight"])[cells] * observed
        shares = light / np.maximum(light.sum(axis=0), np.finfo(float).tiny)
        return offset[:, None] * (shares.T @ slopes)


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


def _observed_magnitude(catalog: ModeCatalog, band: str, flux: np.ndarray) -> np.ndarray:
    """Give the asinh magnitude, less its zero point. It is not finite where the band is missing.

    The PSF depends on the light that crossed the atmosphere, so any correction for dust is undone.
    """
    noise = mode_noise(catalog, flux_name(band))
    magnitude = -2.5 / math.log(10) * (np.arcsinh(flux / (2 * noise)) + np.log(noise))
    return magnitude + _extinction(catalog, band)


def _extinction(catalog: ModeCatalog, band: str) -> np.ndarray | float:
    name = f"{band}_extinction"
    return np.asarray(catalog.noise[name])[catalog.modes["cell"]] if name in catalog.noise.columns else 0.0
