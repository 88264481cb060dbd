"""Toy redshifts for the built-in galaxies, for tutorials and tests. They are no model of real spectra."""

from __future__ import annotations

import math

import numpy as np
from astropy.table import Table

from .population import BANDS, PAPER_DENSITY, Galaxies, draw_galaxies


def model_redshifts(galaxies: Galaxies, rng: np.random.Generator) -> np.ndarray:
    """Give each galaxy a redshift, near 0.9, that is higher if it is faint or blue, with 15% scatter."""
    g, r, i, z = (31.4 - 2.5 * np.log10(galaxies.flux)).T
    trend = 0.12 * (i - 24.5) - 0.8 * (r - i - 0.45) - 0.1 * (g - r - 0.6) + 0.3 * (i - z - 0.3)
    return np.exp(np.clip(trend + rng.normal(-0.1, 0.15, len(galaxies)), -3, 1.5))


def model_reference(count: int, seed: int = 0) -> Table:
    """Tabulate ``mag_g`` to ``mag_z`` and ``redshift`` of built-in galaxies, 230 per square arcmin."""
    rng = np.random.default_rng(seed)
    side = 60 * math.sqrt((2 * count + 100) / PAPER_DENSITY)
    galaxies = draw_galaxies(rng, width=side, height=side)
    magnitudes = dict(zip(BANDS, (31.4 - 2.5 * np.log10(galaxies.flux)).T, strict=True))
    columns = {f"mag_{band}": values for band, values in magnitudes.items()}
    return Table(columns | {"redshift": model_redshifts(galaxies, rng)})[:count]
