"""Comparing the data with what the bins were learned from."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..modes.catalog import ModeCatalog
from ..modes.kernels import flux_name
from .depth import evenly, flux_noise, shape_bands_of

if TYPE_CHECKING:
    from .bins import RedshiftBins

# Warn if the table does not cover this share of the galaxies. Blends and stars give some by themselves.
MAX_OUTSIDE = 0.05
# Warn if a band's noise differs by this factor, or its share of the area by this much.
MAX_NOISE_FACTOR = 1.25
MAX_AREA_CHANGE = 0.1
# So many galaxies of each catalog are compared with the table, of those above this S/N.
COMPARED = 2000
MIN_SNR = 7.0


class BinsMonitor:
    """Gathers, over one or more catalogs, the ways in which the bins' n(z) may not hold for them.

    None of these biases the shear, since any smooth weight has its own response.
    """

    def __init__(self, bins: RedshiftBins) -> None:
        self._bins = bins
        self._count = self._outside = 0.0
        self._noise: list[np.ndarray] = []
        self._apertures: set[float] = set()
        self._shape_bands: set[str] = set()

    def add(self, catalog: ModeCatalog) -> None:
        """Add a catalog."""
        bands, modes = self._bins.depth.bands, catalog.modes
        noise, cells = flux_noise(catalog, bands), np.asarray(modes["cell"])
        self._noise.append(noise[np.asarray(catalog.noise["area"]) > 0])
        self._apertures.add(catalog.settings.flux_aperture or catalog.settings.sigma_h)
        self._shape_bands.update(shape_bands_of(catalog))
        counts = (modes["m00"] > MIN_SNR * np.sqrt(catalog.covariance[cells, 0, 0])) & (modes["flags"] == 0)
        if len(rows := np.flatnonzero(counts & modes["is_peak"] if catalog.has_peaks else counts)):
            some = evenly(rows, min(COMPARED, len(rows)))
            flux = np.transpose([np.asarray(modes[flux_name(band)], float)[some] for band in bands])
            self._count += len(rows)
            self._outside += len(rows) * self._bins.coverage.is_outside(flux, noise[cells[some]]).mean()

    @property
    def outside(self) -> float:
        """The share of the detections whose fluxes the reference table does not cover."""
        return float(self._outside / self._count) if self._count else 0.0

    @property
    def cautions(self) -> list[str]:
        """A sentence for each way in which the data differ from what the bins were learned for."""
        if not self._count:
            return []
        depth, noise, found = self._bins.depth, np.concatenate(self._noise), []
        if self.outside > MAX_OUTSIDE:
            found.append(
                f"The reference table does not cover the colours or brightness of {self.outside:.0%} of the "
                "detections."
            )
        for band, own, assumed, typical in zip(
            depth.bands, noise.T, depth.noise.T, depth.typical_noise, strict=True
        ):
            if abs((lacking := np.mean(own == 0)) - np.mean(assumed == 0)) > MAX_AREA_CHANGE:
                found.append(
                    f"Band {band} is missing in {lacking:.0%} of the cells, but the bins were learned for "
                    f"{np.mean(assumed == 0):.0%}."
                )
            factor = np.median(own[own > 0]) / typical if own.any() else 1.0
            if max(factor, 1 / factor) > MAX_NOISE_FACTOR:
                found.append(f"Band {band} has {factor:.2g} times the noise that the bins were learned for.")
        if others := sorted(width for width in self._apertures if abs(width / depth.aperture - 1) > 0.01):
            found.append(f"Fluxes have apertures of {others} arcsec, but the bins' is {depth.aperture}.")
        if self._shape_bands != set(depth.shape_bands):
            found.append(
                f"Shapes come from the bands {sorted(self._shape_bands)}, but the bins were learned for "
                f"{sorted(depth.shape_bands)}."
            )
        return [f"{caution} The bins' shears are unbiased, but their n(z) may be wrong." for caution in found]
