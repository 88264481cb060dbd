"""Per-object derivatives in the columns that TXPipe's AnaCal ingest reads."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from astropy.table import Column, Table

from ..calculus.functionals import response
from ..calculus.program import Parameters
from ..calculus.view import Modes
from ..errors import EstimatorError
from ..estimators.estimator import Estimator, Formula
from ..estimators.objects import object_weights, run
from ..estimators.registry import get_estimator
from ..modes.catalog import ModeCatalog
from ..modes.columns import column, make_table
from ..modes.kernels import flux_name, with_responses
from ..sky.frame import Frame


def export_txpipe(catalog: ModeCatalog, estimator: str | Estimator = "exact") -> Table:
    """Tabulate the weight, ellipticity, S/N and magnitudes of each usable object, with their responses.

    A hard cut on these columns is safe if it is repeated on ``value +- step * response`` to get its
    selection response. Shear is in the sky frame if the catalog came from a task, else in the pixel frame.

    Parameters
    ----------
    catalog : `ModeCatalog`
        A catalog measured with added noise, which is what frees these responses of noise bias.
    estimator : `str` or `Estimator`
        The source of ``wsel`` and ``fpfs_e1``, ``fpfs_e2``. Its noise correction is not used.
    """
    if not catalog.added_noise:
        raise EstimatorError(
            "The export needs a catalog measured with added noise. Without it the responses of single "
            "objects carry noise bias, and so would any shear made from them."
        )
    estimator = get_estimator(estimator)
    modes = catalog.modes
    rows = np.flatnonzero((object_weights(estimator, catalog) != 0) & (np.asarray(modes["flags"]) == 0))
    frame = Frame.from_table(modes)[rows]
    value, slope = run(_weight_and_ellipticity, estimator, catalog, rows)
    shape = frame.terms(np.concatenate([value[:, 1:], slope[:, 1:].reshape(-1, 4)], axis=1))
    e, de = shape[:, :2], shape[:, 2:].reshape(-1, 2, 2)

    def mode(name: str) -> tuple[np.ndarray, np.ndarray]:
        own, *responses = (np.asarray(modes[n], float)[rows] for n in with_responses([name]))
        return frame.scalar(own, np.stack(responses, axis=1))

    def noise(name: str) -> np.ndarray:
        index = catalog.names.index(name)
        sigma = np.sqrt(catalog.covariance[modes["cell"][rows], index, index])
        return np.where(sigma > 0, sigma, np.nan)

    columns = [modes[name][rows] for name in ("id", "x", "y", "ra", "dec") if name in modes.columns]
    columns.append(
        column("mask_value", np.rint(1000 * modes["mfrac"][rows]).astype(np.int32), "", "1000 times mfrac")
    )
    columns += _with_slopes(
        "{}wsel", *frame.scalar(value[:, 0], slope[:, 0]), "", "Detection and selection weight"
    )
    for i in (0, 1):
        columns += _with_slopes(
            f"fpfs_{{}}e{i + 1}", e[:, i], de[:, i], "", f"Ellipticity, component {i + 1}"
        )
    columns += _with_slopes(
        "{}esq", np.sum(e**2, axis=1), 2 * np.einsum("ni,nij->nj", e, de), "", "e1^2 + e2^2"
    )
    for name in ("m00", "m20"):
        columns += _with_slopes(f"fpfs_{{}}{name}", *mode(name), "nJy / arcsec2", f"The shapelet mode {name}")
    for band in catalog.bands:
        (flux, dflux), sigma = mode(flux_name(band)), noise(flux_name(band))
        columns += _photometry(f"lsst_{band}_", flux / sigma, dflux / sigma[:, None], sigma)
    return make_table(columns)


def _weight_and_ellipticity(
    formula: Formula, q: Modes, parameters: Parameters
) -> tuple[jax.Array, jax.Array]:
    def both(q: Modes) -> jax.Array:
        return jnp.concatenate([formula.weight(q, parameters)[None], formula.ellipticity(q, parameters)])

    return both(q), response(both)(q)


def _photometry(prefix: str, snr: np.ndarray, dsnr: np.ndarray, sigma: np.ndarray) -> list[Column]:
    """Give the S/N, and the asinh magnitude with its error; all are NaN where the band is missing."""
    scale, root = 2.5 / math.log(10), np.sqrt(snr**2 + 4)
    magnitude = 31.4 - scale * (np.arcsinh(snr / 2) + np.log(sigma))
    derror = -(scale * snr / root**3)[:, None] * dsnr
    return [
        *_with_slopes(prefix + "{}s2n_fpfs1", snr, dsnr, "", "S/N of the flux, counting the added noise"),
        *_with_slopes(
            prefix + "{}mag_gauss2", magnitude, -(scale / root)[:, None] * dsnr, "mag", "Asinh AB magnitude"
        ),
        *_with_slopes(prefix + "{}mag_gauss2_err", scale / root, derror, "mag", "Error of the magnitude"),
    ]


def _with_slopes(pattern: str, value: np.ndarray, slopes: np.ndarray, unit: str, doc: str) -> list[Column]:
    """Make a column and its two responses, whose names have a "d" where the pattern has braces."""
    name = pattern.format("")
    return [column(name, value.astype(np.float32), unit, doc)] + [
        column(
            f"{pattern.format('d')}_dg{j + 1}",
            slopes[:, j].astype(np.float32),
            unit,
            f"Derivative of {name} by g{j + 1}",
        )
        for j in (0, 1)
    ]
