"""Measure how well stars test, predict and correct a wrong PSF. It prints the tables of doc/psf-errors.md.

Run ``python benchmarks/psf_errors.py`` for all of them, or name some of null, wrong, leakage and colour.
Each field's result is kept in build/psf_errors, so a run that is stopped goes on where it was. Delete that
folder after changing the code.
"""

import dataclasses
import functools
import itertools
import pickle
import sys
import time
from pathlib import Path

import galsim
import numpy as np
import scipy.spatial
import scipy.stats
from astropy.table import vstack

from lsst.meas.anacal import ColourCorrection, ModeCatalog, estimate_shear, get_estimator, measure
from lsst.meas.anacal.analysis.null_tests import NullTests
from lsst.meas.anacal.analysis.psf_bias import predicted_bias
from lsst.meas.anacal.analysis.psf_colour import colour_slopes
from lsst.meas.anacal.analysis.psf_residuals import NAMES, Residuals
from lsst.meas.anacal.simulation import chromatic
from lsst.meas.anacal.simulation.population import BANDS, draw_galaxies, shear_matrix
from lsst.meas.anacal.simulation.stars import draw_stars

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import star_fields as fields  # noqa: E402
from helpers import shear_task  # noqa: E402

# The number of fields of each kind. Their seeds start at FIRST_SEED, past those of the tests.
COUNTS = {"null": 30, "wrong": 8, "leakage": 6, "colour_stars": 6, "colour_galaxies": 8}
FIRST_SEED = 100
SIDE = 1200
SHEAR = 0.1
# The templates and the redshifts of each sample of galaxies. The tests use other redshifts.
SAMPLES = {"blue": (["Scd", "Im"], np.linspace(0.13, 1.63, 11)), "red": (["E"], np.linspace(0.17, 1.17, 11))}


def results(trial):
    """Give a trial's result on each of its fields, running those that are not stored yet."""
    name, found = trial.__name__.removesuffix("_field"), []
    for seed in range(FIRST_SEED, FIRST_SEED + COUNTS[name]):
        path = ROOT / "build/psf_errors" / f"{name}-{seed}.pickle"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_bytes(pickle.dumps(trial(seed)))
            path.with_suffix(".part").replace(path)
        found.append(pickle.loads(path.read_bytes()))
    return found


def mean_of(values, scale=1e3):
    """Show the mean over fields, and its error."""
    return f"{scale * np.mean(values):+8.3f} ± {scale * scipy.stats.sem(values):.3f}"


def show_errors(means, truth):
    """Print the stars' mean errors beside the true ones."""
    for name, values, true in zip(NAMES, np.transpose(means), truth, strict=False):
        print(f"  {name:<9} x 1e3: {mean_of(values)}   true {1e3 * true:+.3f}")


def null_field(seed):
    """Run every test on a field whose model is right."""
    mosaics, true_stars = fields.star_field(seed, SIDE, 0.02)
    measured, patch_stars = fields.run_patch(mosaics)
    found, sheared = fields.run_stars(patch_stars), shear_task(measured, estimators=["exact"])
    tested = fields.run_psf_tests(found.stars, sheared, measured)
    binned = NullTests(get_estimator("exact"))
    binned.add(ModeCatalog(measured.modes, measured.noise))
    p_values = {f"{row['test']} {row['band']}": row["p_value"] for row in [*found.tests, *tested.tests]}
    p_values |= {f"shear against {row['quantity']}": row["p_value"] for row in binned.table()}
    distances = scipy.spatial.KDTree(true_stars.positions).query(np.c_[found.stars["x"], found.stars["y"]])[0]
    return {
        "p_values": p_values,
        "errors": Residuals.of(found.stars, "all").mean,
        "counts": (len(true_stars.flux), len(found.stars), int(np.sum(distances > 1))),
        "m": tested.bias["m"][0],
    }


def null():
    """Print how uniform the p-values are under the right model."""
    found = results(null_field)
    print("Stars simulated, sources kept, and galaxies among those:", np.sum([f["counts"] for f in found], 0))
    show_errors([f["errors"] for f in found], np.zeros(len(NAMES)))
    print(f"  predicted m x 1e3: {mean_of([f['m'] for f in found])}")
    p_values = {name: np.array([f["p_values"][name] for f in found]) for name in found[0]["p_values"]}
    p_values = {name: values[np.isfinite(values)] for name, values in p_values.items()}
    for name, values in p_values.items():
        if not len(values):
            print(f"  {name:<26} never had data enough")
            continue
        uniform = scipy.stats.kstest(values, "uniform").pvalue
        print(
            f"  {name:<24} {len(values)}: mean {values.mean():.2f}, min {values.min():.0e}, KS {uniform:.3f}"
        )
    pooled = np.concatenate(list(p_values.values()))
    shares = ", ".join(f"{np.mean(pooled < level):.2%} under {level}" for level in (0.5, 0.05, 0.01, 0.001))
    print(f"  Of {len(pooled)} p-values, {shares}.")


def wrong_field(seed):
    """Give what a field's stars predict of a wrong model, and what that model does to the same pixels."""
    right = [fields.star_field(seed, SIDE, g)[0] for g in (0j, SHEAR, -SHEAR)]
    spoiled = [fields.with_errors(mosaics) for mosaics in right]
    measured, patch_stars = fields.run_patch(spoiled[0])
    stars, sheared = fields.run_stars(patch_stars).stars, shear_task(measured, estimators=["exact"])
    row = predicted_bias(stars, sheared.shear, sheared.galaxies)[0]
    c, plus, minus = (
        fields.mean_shear(a) - fields.mean_shear(b) for a, b in zip(spoiled, right, strict=True)
    )
    return {
        "errors": Residuals.of(stars, "all").mean,
        "predicted": [row["m"], row["c1"], row["c2"]],
        "real": [(plus - minus).real / (2 * SHEAR), c.real, c.imag],
    }


def wrong():
    """Print the errors that the stars give back, and the predicted and real biases."""
    found = results(wrong_field)
    show_errors([f["errors"] for f in found], fields.ERRORS)
    predicted, real = (np.transpose([f[name] for f in found]) for name in ("predicted", "real"))
    for name, ours, true in zip(("m", "c1", "c2"), predicted, real, strict=True):
        print(
            f"  {name:<2} x 1e3: predicted {mean_of(ours)}, real {mean_of(true)}, gap {mean_of(ours - true)}"
        )


def leakage_field(seed):
    """Fit the leakage of models that are the true PSF, sheared by up to 0.015 in a smooth pattern."""
    mosaics, rng = fields.star_field(seed, SIDE)[0], np.random.default_rng(seed)
    psfs = mosaics["r"].psf.copy()
    g1, g2 = (0.03 * (fields.smooth_pattern(rng, len(psfs)) - 0.5) for _ in range(2))
    for cell in np.ndindex(psfs.shape[:2]):
        true = galsim.InterpolatedImage(galsim.Image(psfs[cell], scale=0.2), x_interpolant="lanczos15")
        model = true.shear(g1=g1[cell], g2=g2[cell]).drawImage(nx=41, ny=41, scale=0.2, method="sb")
        psfs[cell] = model.array[3:-3, 3:-3]
    measured, patch_stars = fields.run_patch(
        {b: dataclasses.replace(m, psf=psfs) for b, m in mosaics.items()}
    )
    sheared = shear_task(measured, estimators=["exact"])
    return fields.run_psf_tests(fields.run_stars(patch_stars).stars, sheared, measured).leakage


def leakage():
    """Print the fitted leakages, their mean quoted error, and the predicted ones."""
    for rows in vstack(results(leakage_field)).group_by("parameter").groups:
        error = np.mean(rows["fitted_err"]) / len(rows) ** 0.5
        print(
            f"  {rows['parameter'][0]:<5} fitted {mean_of(rows['fitted'], 1)} (quoted {error:.3f}), "
            f"predicted {np.mean(rows['predicted']):.3f}"
        )


@functools.cache
def chromatic_sky():
    """Give the PSFs, and the spectra of each sample."""
    spectra = {name: chromatic.node_fluxes(chromatic.galaxy_spectra(*own)) for name, own in SAMPLES.items()}
    return fields.ChromaticSky(), spectra


def chromatic_galaxies(seed, side, shear, samples):
    """Give the spectra of a blended field, whose galaxies each have one of some samples' at random."""
    (sky, spectra), rng = chromatic_sky(), np.random.default_rng([15, seed, side])
    library = np.concatenate([spectra[name] for name in samples])
    galaxies = draw_galaxies(rng, width=0.2 * side, height=0.2 * side).distorted(
        shear_matrix(shear), move=False
    )
    return sky.galaxy_spectra(galaxies, library[rng.integers(len(library), size=len(galaxies))], (side, side))


def colour_stars_field(seed, side=900):
    """Find and measure the stars of a chromatic field."""
    sky, shape = chromatic_sky()[0], (side, side)
    stars = draw_stars(np.random.default_rng([14, seed]), shape, density=30)
    spectra = chromatic_galaxies(seed, side, 0j, SAMPLES)
    spectra += sky.star_spectra(stars.positions, stars.flux[:, BANDS.index("i")], shape)
    return fields.run_patch(fields.as_mosaics(sky.observe(spectra, shape), sky.models, seed=seed))[1]


@functools.cache
def fitted_slopes():
    """Fit the stars of all the fields, with each choice of colours."""
    stars = fields.run_stars(*results(colour_stars_field)).stars
    without_u_and_y = stars[[name for name in stars.colnames if name[:2] not in ("u_", "y_")]]
    return {
        "neighbours in ugrizy": colour_slopes(stars),
        "neighbours in griz": colour_slopes(without_u_and_y),
        "g - i": colour_slopes(stars, ("g", "i")),
    }


def colour_galaxies_field(seed, side=750):
    """Give each sample's m and c, against the same galaxies and noise seen through the model itself."""
    sky, shifts = chromatic_sky()[0], {}
    corrections = {"none": None} | {k: ColourCorrection.from_table(v) for k, v in fitted_slopes().items()}
    variances = {band: noise**2 for band, noise in fields.NOISE.items()}
    for sample, g1 in itertools.product(SAMPLES, (SHEAR, -SHEAR)):
        spectra, catalogs = chromatic_galaxies(seed, side, g1, [sample]), []
        for is_chromatic in (False, True):
            mosaics = fields.as_mosaics(
                sky.observe(spectra, (side, side), chromatic=is_chromatic), sky.models, seed=seed
            )
            images = {band: mosaic.image for band, mosaic in mosaics.items()}
            catalogs.append(measure(images, sky.models, variances, shape_bands=BANDS))
        right = estimate_shear(catalogs[0])
        for name, correction in corrections.items():
            real = estimate_shear(catalogs[1], colour_correction=correction)
            shifts.setdefault((sample, name), []).append(complex(real.g1 - right.g1, real.g2 - right.g2))
    return {
        key: ((plus - minus).real / (2 * SHEAR), (plus + minus) / 2) for key, (plus, minus) in shifts.items()
    }


def colour():
    """Print the slopes, and the m and c that each correction leaves. c is along the uncorrected one."""
    slopes = fitted_slopes()["neighbours in ugrizy"]
    slopes[
        "band", "colour", "pivot", "n_stars", "size_slope", "size_slope_err", "q2_slope", "q2_slope_err"
    ].pprint_all()
    found = results(colour_galaxies_field)
    for sample, name in found[0]:
        (m, c), (raw_m, raw_c) = (np.transpose([f[sample, own] for f in found]) for own in (name, "none"))
        along = (c * np.conj(raw_c.mean()) / abs(raw_c.mean())).real
        print(
            f"  {sample:<4} {name:<20} m x 1e3 {mean_of(m.real)}, c x 1e3 {mean_of(along)}; "
            f"left: {abs(m.mean() / raw_m.mean()):.0%} of m, {abs(c.mean() / raw_c.mean()):.0%} of c"
        )


if __name__ == "__main__":
    TABLES = {table.__name__: table for table in (null, wrong, leakage, colour)}
    if unknown := set(sys.argv[1:]) - TABLES.keys():
        sys.exit(f"There is no table {sorted(unknown)}; choose from {list(TABLES)}.")
    for chosen in sys.argv[1:] or TABLES:
        start = time.process_time()
        print(f"{chosen}:", flush=True)
        TABLES[chosen]()
        print(f"  ({time.process_time() - start:.0f} CPU seconds)", flush=True)
