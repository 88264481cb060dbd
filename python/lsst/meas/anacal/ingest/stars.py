"""Finding the stars of an image, and fitting a PSF to them with Piff."""

from __future__ import annotations

import math
from typing import Any

import galsim
import numpy as np
import scipy.ndimage
import scipy.spatial

from ..errors import PsfError
from .psf_models import Model, import_piff, piff_model

MIN_STARS = 5
MAX_STARS = 150
# Fainter stars cannot be told from small galaxies. Brighter ones than the second get no more weight.
MIN_SNR, MAX_SNR = 50.0, 300.0
# Stars needed for a polynomial of degree 1 and of degree 2, and for one star in five to be held out.
STARS_FOR_DEGREE = (20, 60)
STARS_FOR_RESERVE = 40
# The model has this many samples a side, at least four of them to the FWHM but no finer than the pixels.
GRID_SIDE = 25
_MAX_CANDIDATES = 3000
_SMOOTHING = 1.5
# Stars agree in size to this fraction, and in shape to this shear, about their smooth trends.
_LOCUS_WIDTH = 0.04
_SHAPE_SCATTER = 0.03
_SOURCE = np.dtype([(name, float) for name in ("x", "y", "sigma", "g1", "g2", "snr", "peak")])


def fit_stars(image: np.ndarray, variance: np.ndarray | float, good: np.ndarray, band: str) -> Model:
    """Fit a grid of pixels, each a polynomial in position, to the stars of a sky-subtracted image."""
    piff = import_piff("--psf stars")
    noise = math.sqrt(np.median(np.broadcast_to(variance, image.shape)[good]))
    image = np.where(good, image / noise, 0)
    weight = np.where(good, noise**2 / variance, 0)
    peaks = _find_peaks(image, weight)
    sources = select_stars(_measure(image, weight, peaks), band)
    sigma = float(np.median(sources["sigma"]))
    step = max(1.0, 2.355 * sigma / 4)
    # Piff's polynomials are in arcsec, and are best conditioned when the image spans about one.
    pixel = 1 / max(image.shape)
    wcs = galsim.OffsetWCS(pixel, origin=galsim.PositionD(*(np.array(image.shape[::-1]) / 2)))
    half = math.ceil(GRID_SIDE * step / 2) + 1
    cutouts = [c for source in sources if (c := _cutout(image, weight, peaks, source, half, wcs)) is not None]
    cutouts = cutouts[:MAX_STARS]
    if len(cutouts) < MIN_STARS:
        raise PsfError(_too_few(band, f"only {len(cutouts)} of its stars are clear of masks and neighbours"))
    reserve = len(cutouts) >= STARS_FOR_RESERVE
    stars = [
        piff.Star(piff.StarData(**cutout, properties={"is_reserve": reserve and i % 5 == 2}), None)
        for i, cutout in enumerate(cutouts)
    ]
    degree = sum(sum(not star.is_reserve for star in stars) >= count for count in STARS_FOR_DEGREE)
    psf = piff.SimplePSF(
        piff.PixelGrid(step * pixel, GRID_SIDE),
        piff.BasisPolynomial(degree, solver="cpp"),
        outliers=[piff.ChisqOutliers(nsigma=5, max_remove=0.05)],
        max_iter=5,
    )
    psf.set_context({0: wcs})
    try:
        psf.fit(stars)
    except (RuntimeError, np.linalg.LinAlgError) as error:
        raise PsfError(f"Piff could not fit the {len(stars)} stars of band {band}: {error}") from error
    fitted = [star for star in psf.stars if not star.is_reserve and not star.is_flagged]
    residuals = _residuals(
        psf, [star for star in psf.stars if star.is_reserve] or fitted, "held-out" if reserve else "fitted"
    )
    return piff_model(psf, f"a Piff model of degree {degree}, fitted to {len(fitted)} stars{residuals}")


def select_stars(sources: np.ndarray, band: str) -> np.ndarray:
    """Pick the smallest sources that share a size and a shape, which may drift over the image."""
    if len(sources) < MIN_STARS:
        raise PsfError(
            _too_few(band, f"it has only {len(sources)} compact sources with S/N over {MIN_SNR:g}")
        )
    # Saturation starts somewhere below the highest peak.
    unsaturated = sources["peak"] < sources["peak"].max() / 2
    if unsaturated.mean() > 0.8:
        sources = sources[unsaturated]
    size = np.log(sources["sigma"])
    alike = np.abs(size - size[:, None]) < _LOCUS_WIDTH
    counts = alike.sum(axis=1)
    # A clump is a size with more sources about it than any size near it has.
    clumps = [
        i for i in np.argsort(size) if counts[i] >= max(MIN_STARS, counts.max() / 4, counts[alike[i]].max())
    ]
    shapes = np.c_[size, sources["g1"], sources["g2"]]
    place = np.c_[
        np.ones(len(sources)), sources["x"] - sources["x"].mean(), sources["y"] - sources["y"].mean()
    ]
    for clump in clumps:
        kept = alike[clump]
        for _ in range(5):
            terms = place[:, : 3 if kept.sum() >= STARS_FOR_DEGREE[0] else 1]
            residuals = shapes - terms @ np.linalg.lstsq(terms[kept], shapes[kept])[0]
            residuals -= np.median(residuals[kept], axis=0)
            scatter = 1.4826 * np.median(np.abs(residuals[kept]), axis=0)
            limits = np.clip(3 * scatter, 0.015, [1.5 * _LOCUS_WIDTH, np.inf, np.inf])
            kept = (np.abs(residuals) < limits).all(axis=1)
            if kept.sum() < MIN_STARS:
                break
        # Nothing real is smaller than a star, though a cosmic ray is much smaller.
        smaller = (residuals[:, 0] < -2 * _LOCUS_WIDTH) & (residuals[:, 0] > -0.4)
        if kept.sum() >= max(MIN_STARS, 3 * smaller.sum()) and scatter[1:].max() < _SHAPE_SCATTER:
            return sources[kept]
    raise PsfError(_too_few(band, f"none of its {len(sources)} bright sources share one size and shape"))


def _too_few(band: str, reason: str) -> str:
    return (
        f"No PSF can be fitted to band {band}: {reason}. It needs {MIN_STARS} stars; give a file with --psf."
    )


def _find_peaks(image: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give rows of x, y and S/N for the peaks above 7 sigma, brightest first."""
    smooth = scipy.ndimage.gaussian_filter(image.astype(np.float32), _SMOOTHING)
    y, x = np.nonzero((smooth == scipy.ndimage.maximum_filter(smooth, 5)) & (smooth > 0))
    snr = smooth[y, x] * np.sqrt(weight[y, x]) * 2 * math.sqrt(math.pi) * _SMOOTHING
    order = np.argsort(-snr, kind="stable")
    return np.c_[x, y, snr][order[snr[order] > 7]]


def _measure(image: np.ndarray, weight: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Measure the adaptive moments of the bright peaks, in FITS pixels."""
    whole, rows, half = galsim.Image(image), [], 20
    for x, y, _ in peaks[peaks[:, 2] > MIN_SNR / 2][:_MAX_CANDIDATES]:
        x, y = int(x), int(y)
        bounds = galsim.BoundsI(x + 1, x + 1, y + 1, y + 1).withBorder(half)
        if not whole.bounds.includes(bounds) or not weight[y - 3 : y + 4, x - 3 : x + 4].all():
            continue
        found = galsim.hsm.FindAdaptiveMom(whole[bounds], guess_sig=2.0, strict=False)
        at, sigma, shape = found.moments_centroid, found.moments_sigma, found.observed_shape
        if found.error_message or sigma < 0.5 or math.hypot(at.x - x - 1, at.y - y - 1) > 1.5:
            continue
        snr = found.moments_amp * math.sqrt(weight[y, x]) / (2 * math.sqrt(math.pi) * sigma)
        if snr > MIN_SNR:
            rows.append((at.x, at.y, sigma, shape.g1, shape.g2, snr, image[y, x]))
    return np.array(rows, _SOURCE)


def _cutout(
    image: np.ndarray, weight: np.ndarray, peaks: np.ndarray, star: Any, half: int, wcs: galsim.BaseWCS
) -> dict[str, Any] | None:
    """Cut out a star, with no weight on its neighbours; `None` if too little of it is left."""
    x, y = round(star["x"]) - 1, round(star["y"]) - 1
    if min(x, y, image.shape[1] - 1 - x, image.shape[0] - 1 - y) < half:
        return None
    box = slice(y - half, y + half + 1), slice(x - half, x + half + 1)
    own = weight[box] * min(1, MAX_SNR / star["snr"]) ** 2
    pixels = np.mgrid[box][::-1].transpose(1, 2, 0)
    distance = np.hypot(*(peaks[:, :2] - [x, y]).T)
    others = (distance > 2) & (distance < 2 * half)
    if (distance[others] < 5 * star["sigma"]).any() or (peaks[others, 2] > star["snr"] / 2).any():
        return None
    if others.any():
        own[scipy.spatial.KDTree(peaks[others, :2]).query(pixels)[0] < 3 * star["sigma"]] = 0
    if np.mean(own > 0) < 0.8:
        return None
    corner = {"xmin": x + 1 - half, "ymin": y + 1 - half, "wcs": wcs}
    return {
        "image": galsim.Image(image[box].astype(float), **corner),
        "weight": galsim.Image(own.astype(float), **corner),
        "image_pos": galsim.PositionD(star["x"], star["y"]),
    }


def _residuals(psf: Any, stars: list[Any], kind: str) -> str:
    """Say how well the model fits some stars, in the terms that bias shear."""
    rows = []
    for star in stars:
        seen, model = (
            galsim.hsm.FindAdaptiveMom(one.image.view(scale=1), guess_sig=2.0, strict=False)
            for one in (star, psf.drawStar(star))
        )
        if not (seen.error_message or model.error_message):
            shape = seen.observed_shape.shear - model.observed_shape.shear
            rows.append([(seen.moments_sigma / model.moments_sigma) ** 2 - 1, shape.real, shape.imag])
    if len(rows) < 2:
        return ""
    errors = np.std(rows, axis=0, ddof=1) / math.sqrt(len(rows))
    figures = zip(("dT/T", "dg1", "dg2"), np.mean(rows, axis=0), errors, strict=True)
    listed = ", ".join(f"{name} = {mean:+.4f} ± {error:.4f}" for name, mean, error in figures)
    return f" ({len(rows)} {kind} stars less the model: {listed})"
