"""The modes at each peak, and how they change when shear or noise moves the peak.

A peak sits where the slope of m00 is zero. A change of the image that tilts it by s moves it by -h^-1 s,
where h is its matrix of second derivatives, and every mode is then read at the new place. So a function of
the modes at a peak is still a smooth function of linear modes, and the exact noise correction applies to it.
``doc/method.md`` has the derivation. Arrays here have the peaks along their last axis.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from astropy.table import Table

from ..errors import InputError
from ..modes import hermite
from ..modes.catalog import ModeCatalog
from ..modes.kernels import VALUES, flux_name, with_responses

# Where the slopes, and the second and third derivatives, of m00 lie in a vector of derivatives.
_SLOPES = [1, 2]
_SECOND = np.array([[3, 4], [4, 5]])
_THIRD = np.array([[[6, 7], [7, 8]], [[7, 8], [8, 9]]])
_SHAPE_COUNT = hermite.count(hermite.PEAK_ORDER)
_FLUX_COUNT = hermite.count(hermite.FLUX_ORDER)


@dataclasses.dataclass(frozen=True)
class PeakCatalog(ModeCatalog):
    """A catalog with a row for each peak. Its covariance is that of the values, which lead `names`."""

    value_covariance: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        """The modes and fluxes, then their g1 responses, then their g2 responses."""
        return with_responses(_value_names(self.bands))

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the modes and fluxes in each cell."""
        return self.value_covariance


class Jet(NamedTuple):
    """A function of the modes ``names``: its components, with their gradients and Hessians."""

    names: Sequence[str]
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    def times(self, scalar: Jet) -> Jet:
        """Multiply by a function with one component, by the product rule."""
        names = [*self.names, *(name for name in scalar.names if name not in self.names)]
        own, other = slice(len(self.names)), np.array([names.index(name) for name in scalar.names])
        components, count = self.value.shape
        gradient = np.zeros((components, len(names), count))
        gradient[:, own] = self.gradient * scalar.value
        gradient[:, other] += self.value[:, None] * scalar.gradient
        hessian = np.zeros((components, len(names), len(names), count))
        np.multiply(self.hessian, scalar.value, out=hessian[:, own, own])
        for row, slope, curvature in zip(other, scalar.gradient[0], scalar.hessian[0], strict=True):
            mixed = self.gradient * slope
            hessian[:, row, own] += mixed
            hessian[:, own, row] += mixed
            hessian[:, row, other] += self.value[:, None] * curvature
        return Jet(names, self.value * scalar.value, gradient, hessian)


class _Operators(NamedTuple):
    """Matrices that act on the stacked derivatives of m00 and of each flux."""

    modes: np.ndarray
    slopes: np.ndarray
    responses: np.ndarray


class Peaks:
    """The peaks of a catalog.

    Parameters
    ----------
    catalog : `ModeCatalog`
        A catalog that has peaks.

    Attributes
    ----------
    rows : `numpy.ndarray`
        The row of ``catalog.modes`` that owns each peak.
    catalog : `PeakCatalog`
        The modes at each peak, with responses that include the peak's motion.
    """

    def __init__(self, catalog: ModeCatalog) -> None:
        if not catalog.has_peaks:
            raise InputError(
                "This catalog has no peaks: it is forced, or was measured by an earlier release."
            )
        modes, settings = catalog.modes, catalog.settings
        self.rows = np.flatnonzero(modes["is_peak"])
        self._cells = np.asarray(modes["cell"])[self.rows]
        self._names = _value_names(catalog.bands)
        flux_variance = ((settings.flux_aperture or settings.sigma_h) / settings.sigma_h) ** 2
        self._operators = operators = _operators(settings.sigma, flux_variance, len(catalog.bands))
        self._noise = _Noise(catalog, flux_variance)

        def stacked(name: str) -> np.ndarray:
            rows = np.asarray(modes[name])[self.rows].reshape(len(self.rows), operators.modes.shape[1])
            return np.ascontiguousarray(rows.T, float)

        self._derivatives = source = own = stacked("derivatives")
        if "derivatives_less_noise" in modes.columns:
            source = stacked("derivatives_less_noise")
        (xx, xy), (_, yy) = own[_SECOND]
        # A peak too flat to invert has no weight, so any finite number will do for it.
        determinant = np.where(xx * yy > xy**2, xx * yy - xy**2, np.inf)
        self._inverse = np.array([[yy, -xy], [-xy, xx]]) / determinant
        motion = -np.einsum("ikn,jkn->jin", self._inverse, operators.responses[:, _SLOPES] @ source)
        slopes = operators.modes @ operators.slopes @ own
        responses = operators.modes @ operators.responses @ source + np.einsum("jin,imn->jmn", motion, slopes)

        values = np.concatenate([operators.modes @ own, *responses], dtype=np.float32)
        columns = {
            name: modes[name][self.rows] for name in modes.colnames if _describes_the_row(name, catalog)
        }
        for axis in "xy":
            columns[axis] = columns[axis] + columns[f"peak_d{axis}"].data.astype(float)
        table = Table(columns | dict(zip(with_responses(self._names), values, strict=True)), copy=False)
        covariance = operators.modes @ self._noise.covariance @ operators.modes.T
        self.catalog = PeakCatalog(table, catalog.noise, covariance.astype(np.float32))

    def response(self, jet: Jet, peaks: np.ndarray) -> np.ndarray:
        """Give a function's derivatives by g1 and g2 at some of the peaks, with no noise correction."""
        table = self.catalog.modes
        moving = np.array([[np.asarray(table[f"{name}_g{j}"])[peaks] for name in jet.names] for j in (1, 2)])
        return np.einsum("cmn,jmn->cjn", jet.gradient, moving)

    def noise_terms(self, jet: Jet, peaks: np.ndarray) -> np.ndarray:
        """Give the bias of a function from anisotropic noise, and those of its responses to g1 and g2.

        Each is the change of the function's mean if noise of a small covariance T were added. T is K - K_s
        for the first, and C plus its transpose for the others. They lie along the second axis.
        """
        operators, cells = self._operators, self._cells[peaks]
        own, inverse = self._derivatives[:, peaks], self._inverse[..., peaks]
        modes = operators.modes[[self._names.index(name) for name in jet.names]]
        slope_rows = modes @ operators.slopes
        slopes, curvatures = slope_rows @ own, slope_rows[:, None] @ operators.slopes @ own

        # Blocks of each T: the modes with themselves, and the tilt with itself, the modes and their slopes.
        first = cells.min(initial=len(self._noise.changes))
        changes, cells = self._noise.changes[first : cells.max(initial=0) + 1], cells - first
        tilt = changes[:, :, _SLOPES]
        of_modes, of_tilt, tilt_modes, tilt_slopes = (
            np.ascontiguousarray(np.moveaxis(block, 0, -1)).take(cells, axis=-1)
            for block in (
                modes @ changes @ modes.T,
                tilt[..., _SLOPES],
                tilt @ modes.T,
                np.tensordot(tilt, slope_rows, (-1, -1)),
            )
        )
        # The covariance of the peak's position, and its mean shift on a lopsided peak.
        wander = np.einsum("tkin,ijn->tkjn", np.einsum("kln,tlin->tkin", inverse, of_tilt), inverse)
        drift = -np.einsum("ikn,tkn->tin", inverse, np.einsum("kijn,tijn->tkn", own[_THIRD], wander)) / 2
        mean_change = (
            np.einsum("imn,tin->tmn", slopes, drift)
            + np.einsum("ijmn,tijn->tmn", curvatures, wander) / 2
            - np.einsum("ijn,tijmn->tmn", inverse, tilt_slopes)
        )

        along = np.einsum("cabn,ibn->cian", jet.hessian, slopes)
        traces = (
            np.einsum("cabn,tabn->ctn", jet.hessian, of_modes)
            - 2 * np.einsum("cian,tian->ctn", along, np.einsum("ijn,tjan->tian", inverse, tilt_modes))
            + np.einsum("cijn,tijn->ctn", np.einsum("cian,jan->cijn", along, slopes), wander)
        )
        return np.einsum("cmn,tmn->ctn", jet.gradient, mean_change) + traces / 2


class _Noise:
    """Covariances of the stacked derivatives in each cell, from the stored moments."""

    def __init__(self, catalog: ModeCatalog, flux_variance: float) -> None:
        self._added = catalog.added_noise
        cells, self._bands = len(catalog.noise), len(catalog.bands)
        # Each kind of moments, with its order and the variance of its two Gaussians together.
        self._kinds = [
            (np.asarray(catalog.noise[name], float).reshape(cells, -1, hermite.count(order)), order, variance)
            for name, order, variance in (
                ("moments", hermite.MOMENT_ORDER, 2.0),
                ("cross_moments", hermite.CROSS_MOMENT_ORDER, 1 + flux_variance),
                ("flux_moments", hermite.FLUX_MOMENT_ORDER, 2 * flux_variance),
            )
        ]

    @property
    def covariance(self) -> np.ndarray:
        """K, with any added noise."""
        return self._matrices([m + self._added * hermite.turn_moments(m, n) for m, n, _ in self._kinds])

    @functools.cached_property
    def changes(self) -> np.ndarray:
        """K - K_s, and C plus its transpose for g1 and for g2, along the second axis."""
        parts = []
        for moments, order, variance in self._kinds:
            skew = moments - hermite.turn_moments(moments, order)
            # Added noise makes K equal K_s, and takes its own C away from the image's.
            anisotropy, sheared = (0 * skew, skew) if self._added else (skew / 2, moments)
            responses = [sheared @ matrix.T for matrix in hermite.response_matrices(order, variance)]
            parts.append(np.stack([anisotropy, *responses], axis=1))
        return self._matrices(parts)

    def _matrices(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        shape, flux = hermite.PEAK_ORDER, hermite.FLUX_ORDER
        own = hermite.covariance_from_moments(parts[0][..., 0, :], hermite.MOMENT_ORDER, shape, shape)
        cross = hermite.covariance_from_moments(parts[1], hermite.CROSS_MOMENT_ORDER, shape, flux)
        fluxes = hermite.covariance_from_moments(parts[2], hermite.FLUX_MOMENT_ORDER, flux, flux)
        side = _SHAPE_COUNT + _FLUX_COUNT * self._bands
        matrices = np.zeros((*own.shape[:-2], side, side))
        matrices[..., :_SHAPE_COUNT, :_SHAPE_COUNT] = own
        for band in range(self._bands):
            at = slice(_SHAPE_COUNT + _FLUX_COUNT * band, _SHAPE_COUNT + _FLUX_COUNT * (band + 1))
            matrices[..., :_SHAPE_COUNT, at] = cross[..., band, :, :]
            matrices[..., at, :_SHAPE_COUNT] = cross[..., band, :, :].swapaxes(-1, -2)
            matrices[..., at, at] = fluxes[..., band, :, :]
        return matrices


def _value_names(bands: Sequence[str]) -> tuple[str, ...]:
    return (*VALUES, *hermite.ODD_SHAPELETS, *map(flux_name, bands))


def _describes_the_row(name: str, catalog: ModeCatalog) -> bool:
    """Tell a column such as ``id`` or ``flags`` from one that was measured at the pixel or the peak."""
    return name not in catalog.names and name != "is_peak" and not name.startswith("derivatives")


@functools.lru_cache(maxsize=16)
def _operators(sigma: float, flux_variance: float, bands: int) -> _Operators:
    def stack(of_shape: np.ndarray, of_flux: np.ndarray) -> np.ndarray:
        return scipy.linalg.block_diag(of_shape, *[of_flux] * bands)

    shape, flux = hermite.PEAK_ORDER, hermite.FLUX_ORDER
    coefficients = hermite.mode_coefficients(sigma)
    modes = np.array([coefficients[name] for name in _value_names(())])
    slopes = map(stack, hermite.slope_matrices(shape), hermite.slope_matrices(flux))
    responses = map(
        stack, hermite.response_matrices(shape, 1.0), hermite.response_matrices(flux, flux_variance)
    )
    return _Operators(stack(modes, np.eye(1, _FLUX_COUNT)), np.array([*slopes]), np.array([*responses]))
