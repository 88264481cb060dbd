"""How the modes at each pixel change with the errors of the PSF model.

Each change is another linear mode, as a response to shear is. ``m00_T`` names the change of m00 with T.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..modes.catalog import ModeCatalog
from ..modes.kernels import PSF_ERRORS, SHEARS, change_name
from .derivatives import algebra_of


@dataclasses.dataclass(frozen=True)
class _ExtendedCatalog(ModeCatalog):
    """A catalog with more modes than were measured."""

    all_names: tuple[str, ...]
    all_covariance: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        return self.all_names

    @property
    def covariance(self) -> np.ndarray:
        return self.all_covariance


def require_derivatives(catalog: ModeCatalog) -> None:
    """Refuse a catalog that cannot give the response to the PSF."""
    if not catalog.has_derivatives:
        raise InputError(
            "The response to the PSF needs modes that a catalog of format 1 lacks. Measure the images again."
        )


def psf_mode_names(catalog: ModeCatalog) -> dict[str, str]:
    """Give the error that each of the possible changes belongs to."""
    return {change_name(name, error): error for error in PSF_ERRORS for name in _values(catalog)}


def with_psf_modes(catalog: ModeCatalog, errors: Collection[str]) -> ModeCatalog:
    """Add the change of every mode with each of some errors, and its covariance with the modes."""
    values = _values(catalog)
    changes, blocks = _changes(catalog, list(errors))
    added = [change_name(name, error) for error in errors for name in values]
    modes = Table(catalog.modes, copy=False)
    modes.add_columns(list(np.concatenate(changes)), names=added, copy=False)
    covariance = np.pad(catalog.covariance, [(0, 0), (0, len(added)), (0, len(added))])
    index = [catalog.names.index(name) for name in values]
    covariance[:, index, -len(added) :] = np.concatenate(blocks, axis=-1)
    covariance[:, -len(added) :] = covariance[..., -len(added) :].swapaxes(1, 2)
    return _ExtendedCatalog(modes, catalog.noise, (*catalog.names, *added), covariance)


def in_place_of_shear(catalog: ModeCatalog, errors: Sequence[str]) -> ModeCatalog:
    """Put the changes with two errors where the responses to g1 and g2 were.

    Whatever computes a noise-corrected response to shear then gives that to those errors.
    """
    values = _values(catalog)
    modes, covariance = Table(catalog.modes, copy=False), catalog.covariance.copy()
    rows = np.array([catalog.names.index(name) for name in values])
    for shear, changes, block in zip(SHEARS, *_changes(catalog, errors), strict=True):
        names = [change_name(name, shear) for name in values]
        for name, change in zip(names, changes, strict=True):
            modes.replace_column(name, change, copy=False)
        columns = np.array([catalog.names.index(name) for name in names])
        covariance[:, rows[:, None], columns] = covariance[:, columns, rows[:, None]] = block
    return _ExtendedCatalog(modes, catalog.noise, catalog.names, covariance)


def _values(catalog: ModeCatalog) -> list[str]:
    return [name for name in catalog.names if not name.endswith(("_g1", "_g2"))]


def _changes(catalog: ModeCatalog, errors: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give the changes, by error, mode and row; and Cov(mode, change), by error, cell, mode and change."""
    require_derivatives(catalog)
    algebra = algebra_of(catalog)
    derivatives = algebra.read(catalog.modes["pixel_derivatives"], np.arange(len(catalog)))
    modes = algebra.rows(_values(catalog))
    changes = modes @ np.array([algebra.changes[error] for error in errors]) @ derivatives
    # Only the symmetric part of the covariance can meet a Hessian, and that is what the moments give.
    moments = algebra.correction_moments(catalog, errors)[1:] / 2
    blocks = np.tensordot(moments, modes @ algebra.noise_basis @ modes.T, 1)
    return changes.astype(np.float32), blocks.astype(np.float32)
