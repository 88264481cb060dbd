"""Applying an estimator to every object of a catalog."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..calculus.functionals import derivatives
from ..calculus.peaks import Jet, PeakCatalog, Peaks
from ..calculus.program import Parameters, Program
from ..calculus.view import Modes, Observable, arguments
from ..errors import EstimatorError
from ..modes.catalog import ModeCatalog
from .estimator import Estimator, Formula
from .support import check_support

# Past this S/N, as in a noiseless image, powers of it could overflow float32.
FLOAT32_SNR = 1e7
# The Hessians of this many peaks are held at once.
PEAKS_PER_BATCH = 1600

type Method = Callable[[Formula, Modes, Parameters], Any]


@dataclasses.dataclass(frozen=True)
class ObjectTerms:
    """What an estimator makes of a catalog.

    Each row has a ``weight``, and six terms in ``values`` that are zero if it is flagged: we1, we2, r11, r12,
    r21 and r22. ``correction`` is what the noise correction took off the sum of r11 + r22.
    """

    weight: np.ndarray
    values: np.ndarray
    correction: float


class Resolved(NamedTuple):
    """The recipe that applies to a catalog, the objects that it works on, and their rows in the catalog."""

    estimator: Estimator
    catalog: ModeCatalog
    rows: np.ndarray


def resolve(estimator: Estimator, catalog: ModeCatalog) -> Resolved:
    """Choose the recipe for peaks if both the estimator and the catalog allow it, else that for pixels."""
    return _resolve(estimator, catalog)[0]


def _resolve(estimator: Estimator, catalog: ModeCatalog) -> tuple[Resolved, Peaks | None]:
    on_peaks = estimator.on_peaks
    if on_peaks is None or not catalog.has_peaks:
        return Resolved(estimator, catalog, np.arange(len(catalog))), None
    # The two recipes share their threshold and samples, so this checks the peaks' cut on S/N too.
    on_pixels = estimator.on_pixels
    check_support(_program(Formula.weight, on_pixels, catalog), on_pixels.parameters, catalog)
    peaks = Peaks(catalog)
    return Resolved(on_peaks, peaks.catalog, peaks.rows), peaks


def apply_estimator(estimator: Estimator, catalog: ModeCatalog) -> ObjectTerms:
    """Compute the noise-corrected weighted ellipticity and response of every object.

    Raises
    ------
    EstimatorError
        If the weight reaches past the catalog's pre-selection, or a result is not finite.
    """
    (estimator, objects, rows), peaks = _resolve(estimator, catalog)
    weight = np.zeros(len(catalog))
    weight[rows] = object_weights(estimator, objects)
    used = np.flatnonzero((weight[rows] != 0) & (np.asarray(objects.modes["flags"]) == 0))
    if peaks is None:
        we, response, correction = run(Formula.corrected, estimator, objects, used)
    else:
        we, response, correction = _corrected_peaks(estimator, peaks, used)
    values = np.zeros((len(catalog), 6))
    values[rows[used]] = np.concatenate([we, response.reshape(-1, 4)], axis=1)
    if (bad := np.flatnonzero(~np.isfinite(values).all(axis=1) | ~np.isfinite(weight))).size:
        x, y = catalog.modes["x", "y"][bad[0]]
        raise EstimatorError(
            f"The estimator or a derivative of it is not finite for {bad.size} objects, the first at x={x}, "
            f"y={y}. Dropping them would bias the shear: make it finite wherever its weight is not zero."
        )
    return ObjectTerms(weight, values, float(correction.sum()))


def peak_jet(estimator: Estimator, peaks: Peaks, used: np.ndarray) -> Jet:
    """Evaluate the weighted ellipticity of some peaks, with its first two derivatives.

    The weight and the ellipticity are traced apart. That is faster, and all samples share the second.
    """
    shape = Estimator(
        estimator.ellipticity, _unity, parameters=estimator.parameters_for([estimator.ellipticity])
    )
    jets = []
    for method, owner in ((_weight_jet, estimator), (_ellipticity_jet, shape)):
        value, gradient, hessian = run(method, owner, peaks.catalog, used)
        slopes = np.stack([by_mode.T for by_mode in gradient.values()], axis=1)
        jets.append(Jet(list(gradient), value.T, slopes, np.moveaxis(hessian, 0, -1)))
    return jets[1].times(jets[0])


def _unity(q: Modes) -> float:
    return 1.0


def _weight_jet(formula: Formula, q: Modes, parameters: Parameters) -> Any:
    return _named_derivatives(lambda q: formula.weight(q, parameters)[None], q)


def _ellipticity_jet(formula: Formula, q: Modes, parameters: Parameters) -> Any:
    return _named_derivatives(lambda q: formula.ellipticity(q, parameters), q)


def _named_derivatives(f: Observable, q: Modes) -> Any:
    """Give a function, its derivative by each mode that it reads, and its Hessian over those, sorted."""
    names = sorted(arguments(f, q))
    value, gradient, hessian = derivatives(f, q, names)
    return value, dict(zip(names, gradient.T, strict=True)), hessian


def _corrected_peaks(estimator: Estimator, peaks: Peaks, used: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give what `Formula.corrected` gives for pixels."""
    parts = []
    for batch in np.array_split(used, 1 + len(used) // PEAKS_PER_BATCH):
        jet = peak_jet(estimator, peaks, batch)
        we, response, removed = jet.value, peaks.response(jet, batch), np.zeros(len(batch))
        if estimator.correction == "exact":
            bias = peaks.noise_terms(jet, batch)
            we, response, removed = we - bias[:, 0], response - bias[:, 1:], bias[0, 1] + bias[1, 2]
        parts.append((we.T, np.moveaxis(response, -1, 0), removed))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def object_weights(estimator: Estimator, catalog: ModeCatalog) -> np.ndarray:
    """Compute every object's weight, after checking its support.

    The weight is zero in cells that lack a band which the estimator reads. A cut on position is safe.
    """
    if not isinstance(catalog, PeakCatalog):
        check_support(_program(Formula.weight, estimator, catalog), estimator.parameters, catalog)
    names = ("m00", *_program(Formula.weighted_ellipticity, estimator, catalog).reads)
    if responses := [name for name in names if name.endswith(("_g1", "_g2"))]:
        raise EstimatorError(
            f"An estimator cannot read {responses}: a response has no shear response of its own."
        )
    variances = np.diagonal(catalog.covariance, axis1=1, axis2=2)[:, [catalog.names.index(n) for n in names]]
    rows = np.flatnonzero((variances > 0).all(axis=1)[catalog.modes["cell"]])
    weight = np.zeros(len(catalog))
    weight[rows] = run(Formula.weight, estimator, catalog, rows)
    return weight


def run(
    method: Method,
    estimator: Estimator,
    catalog: ModeCatalog,
    rows: np.ndarray,
) -> Any:
    """Evaluate a method of `Formula`, or a function like one, on some rows."""
    program = _program(method, estimator, catalog)
    source = catalog.modes
    cells = np.asarray(catalog.modes["cell"])[rows]
    columns = {name: np.asarray(source[name])[rows] for name in program.reads}
    if np.any(np.asarray(source["m00"])[rows] > FLOAT32_SNR * np.sqrt(catalog.covariance[:, 0, 0])[cells]):
        columns = {name: values.astype(float) for name, values in columns.items()}
    first, last = (cells.min(), cells.max()) if len(cells) else (0, 0)
    return program(columns, cells - first, catalog.covariance[first : last + 1], estimator.parameters)


def evaluate(function: Observable, catalog: ModeCatalog) -> np.ndarray:
    """Evaluate a function of `Modes` on every row of a catalog.

    Parameters
    ----------
    function : callable
        Takes the `Modes` of one object and returns a scalar or an array, using `jax.numpy`.
    catalog : `ModeCatalog`
        The objects.

    Returns
    -------
    values : `numpy.ndarray`
        The function's value, with a new first axis for the rows.
    """
    program = Program(lambda q, _: jnp.asarray(function(q)), catalog.names, {}, catalog.covariance.shape[-1])
    return program(catalog.modes, np.asarray(catalog.modes["cell"]), catalog.covariance, {})


def _program(method: Method, estimator: Estimator, catalog: ModeCatalog) -> Program:
    shapes = tuple((name, np.shape(value)) for name, value in estimator.parameters.items())
    return _trace(method, estimator.formula, catalog.names, catalog.covariance.shape[-1], shapes)


@functools.lru_cache(maxsize=256)
def _trace(
    method: Method,
    formula: Formula,
    names: tuple[str, ...],
    covered: int,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
) -> Program:
    return Program(functools.partial(method, formula), names, dict(shapes), covered)
