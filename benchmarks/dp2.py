"""Run a simulated DP2 tract with the defaults, or measure what DP2's masks or background do to shear."""

import argparse
import resource
import tempfile
from pathlib import Path

import galsim
import numpy as np
import scipy.interpolate
import scipy.ndimage
from astropy.stats import sigma_clipped_stats
from lsst.daf.butler import Butler

from lsst.meas.anacal import CellStatus, estimate_shear, measure
from lsst.meas.anacal.cli import pipetask
from lsst.meas.anacal.ingest.repository import open_repository, put_tract
from lsst.meas.anacal.simulation.dp2 import simulate_dp2
from lsst.meas.anacal.simulation.observing import Conditions
from lsst.meas.anacal.simulation.sky import simulate_coadds

SHEAR = 0.03 - 0.02j
# The side of the bins in which DP2 estimates its background.
BIN = 128


def tract(root):
    """Measure four full-size patches: one whole, two partly covered, and one with data in a corner only."""
    if not (root / "butler.yaml").exists():
        with open_repository(root) as butler:
            put_tract(butler, simulate_dp2((6000, 6000), SHEAR, covered=0.58), skymap="dp2")
    pipetask.run(pipetask.pipetask_command(root, "coadds"))
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"pipetask took {usage.ru_utime + usage.ru_stime:.0f} s of CPU time.")
    with Butler.from_config(root, collections="anacal") as butler:
        for ref in sorted(butler.query_datasets("anacal_noise"), key=lambda ref: ref.dataId):
            cells = butler.get(ref)
            measured = cells[cells["status"] == CellStatus.OK]
            pixels = (measured["x_stop"] - measured["x_start"]) * (measured["y_stop"] - measured["y_start"])
            print(
                f"Patch {ref.dataId['patch']}: sigma_h = {cells['sigma_h'][0]}, {len(measured)} of "
                f"{len(cells)} cells measured, {np.sum(cells['status'] > CellStatus.NO_DATA)} failed, "
                f"{1 - measured['area'].sum() / (pixels.sum() * (0.2 / 60) ** 2):.1%} of their area flagged"
            )
        shear = butler.get("anacal_shear", skymap="dp2", tract=0)
        masks = [butler.get("deep_coadd.mask", skymap="dp2", tract=0, patch=0, band=band) for band in "griz"]
    for plane in ("INTERPOLATED", "INEXACT_PSF"):
        marked = np.array([mask.get(plane) for mask in masks])
        print(
            f"In patch 0, {plane} marks {marked.mean():.0%} of a band and {marked.any(0).mean():.0%} of any."
        )
    print(f"The true shear is g1 = {SHEAR.real}, g2 = {SHEAR.imag}.")
    shear["estimator", "g1", "g1_err", "g2", "g2_err", "n_eff", "area", "missing_patches"].pprint_all()


def rejected(visits=10):
    """Leave each visit in turn out of noiseless rings, but not out of their PSF, as INEXACT_PSF marks.

    One of ten visits is the most that the default ``max_mfrac`` lets through.
    """
    rng = np.random.default_rng(0)
    psfs = [
        galsim.Moffat(beta=3, fwhm=fwhm, trunc=5).shear(g1=g1, g2=g2)
        for fwhm, (g1, g2) in zip(
            rng.lognormal(np.log(1.2), 0.15, visits), rng.normal(0, 0.03, (visits, 2)), strict=True
        )
    ]
    stamp = np.mean([psf.drawImage(nx=61, ny=61, scale=0.2).array for psf in psfs], axis=0)
    galaxy = galsim.Exponential(half_light_radius=0.5, flux=1e5).shear(g1=0.25)

    def ring(g1, psf):
        turned = [galaxy.rotate(angle * galsim.degrees).shear(g1=g1) for angle in (10, 55, 100, 145)]
        return np.hstack(
            [galsim.Convolve(one, psf).drawImage(nx=91, ny=91, scale=0.2).array for one in turned]
        )

    def biases(pair):
        plus, minus = (estimate_shear(measure(image, stamp, 1.0), "exact").g1 for image in pair)
        return (plus - minus) / 0.04 - 1, (plus + minus) / 2

    images = np.array([[ring(g1, psf) for g1 in (0.02, -0.02)] for psf in psfs])
    coadd = images.mean(axis=0)
    whole = np.array(biases(coadd))
    for name, rows in (("the whole galaxy", np.s_[:]), ("half of it", np.s_[:45]), ("3 rows", np.s_[44:47])):
        changes = []
        for visit in range(visits):
            pair = coadd.copy()
            pair[:, rows] = np.delete(images, visit, axis=0).mean(axis=0)[:, rows]
            changes.append(biases(pair) - whole)
        (m, c), (m_rms, c_rms) = np.mean(changes, axis=0), np.std(changes, axis=0)
        print(
            f"Left out of {name}: m changes by {m:+.1e} (rms {m_rms:.1e}) and c by {c:+.1e} (rms {c_rms:.1e})"
        )


def binned_background(image, noise):
    """Estimate a background as detection does: clipped means of the undetected pixels of bins, splined."""
    smooth = scipy.ndimage.gaussian_filter(image, 2.5)
    detected = scipy.ndimage.maximum_filter(smooth > 5 * noise / np.sqrt(4 * np.pi * 2.5**2), 13)
    bins = len(image) // BIN
    binned = np.where(detected, np.nan, image).reshape(bins, BIN, bins, BIN).swapaxes(1, 2)
    means = sigma_clipped_stats(np.ma.masked_invalid(binned.reshape(bins, bins, -1)), axis=2)[0]
    means = np.where(np.isfinite(means), means, np.nanmean(means))
    centres, pixels = (np.arange(bins) + 0.5) * BIN - 0.5, np.arange(len(image))
    return scipy.interpolate.RectBivariateSpline(centres, centres, means)(pixels, pixels)


def background(fields=8):
    """Subtract such a background from blended fields that have none, in pairs of opposite shear."""
    conditions, g = Conditions(seeing=1.2, years=1.7), 0.05
    rows = []
    for seed in range(fields):
        slope = np.zeros(2)
        for sign in (1, -1):
            sky = simulate_coadds(
                (10 * BIN, 10 * BIN), sign * g, seed=seed, conditions=conditions, bands="i"
            )["i"]
            level = binned_background(sky.image, conditions.noise("i"))
            catalogs = [
                measure({"i": image}, sky.psf, sky.variance) for image in (sky.image, sky.image - level)
            ]
            slope += [sign * estimate_shear(catalog, "exact").g1 / (2 * g) for catalog in catalogs]
        peaks = [catalog.modes["is_peak"].sum() for catalog in catalogs]
        positions = catalogs[0].modes[catalogs[0].modes["is_peak"]]["x", "y"].as_array().tolist()
        flux = measure({"i": level}, sky.psf, sky.variance, positions=positions).modes["i_flux"]
        rows.append(
            (
                slope[1] - slope[0],
                level.mean() / conditions.noise("i"),
                np.median(flux),
                peaks[1] / peaks[0] - 1,
            )
        )
    names = (
        "change in m",
        "background over the pixel noise",
        "flux lost by a galaxy, in nJy",
        "change in the number of peaks",
    )
    for name, values in zip(names, np.transpose(rows), strict=True):
        print(f"{name}: {values.mean():+.3g} ± {values.std(ddof=1) / np.sqrt(fields):.2g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["tract", "rejected", "background"])
    parser.add_argument(
        "--repository", type=Path, help="where to keep the tract; a temporary folder by default"
    )
    arguments = parser.parse_args()
    if arguments.what == "tract":
        with tempfile.TemporaryDirectory() as directory:
            tract(arguments.repository or Path(directory))
    else:
        {"rejected": rejected, "background": background}[arguments.what]()
