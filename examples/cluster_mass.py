"""Recover the mass of stacked NFW clusters, from noisy blended images with magnification.

Run it with ``python examples/cluster_mass.py [number of clusters]``. The fit reaches in to a reduced shear of
0.3. Each cluster is seen four times, to cancel much of the scatter: with every galaxy as drawn and turned by
90 degrees, and each of those with one noise and its negative.
"""

import dataclasses
import sys
import warnings

import galsim
import numpy as np
import scipy.fft
import scipy.optimize
import threadpoolctl
from astropy.table import Table, vstack

from lsst.meas.anacal import estimate_shear, measure, tangential_profile
from lsst.meas.anacal.results.summary import TERM_DOCS
from lsst.meas.anacal.simulation.observing import PIXEL_SCALE, Conditions, band_flux, psf_spectrum
from lsst.meas.anacal.simulation.population import Galaxies, draw_galaxies, shear_matrix
from lsst.meas.anacal.simulation.render import render_spectrum

MASS, SOURCE_REDSHIFT = 1e15, 1.0
LARGEST_SHEAR = 0.3
SHAPE = (1536, 1536)
MIDDLE = SHAPE[0] * PIXEL_SCALE / 2
# Galaxies are drawn this many arcsec beyond the radii of the fit, so that those inside have neighbours.
MARGIN = 6.0
# Bins this narrow let the model be taken at their mean radius.
BINS = 24
# One cluster gives its mass to about 3%, so this many give 0.25%. Each takes about two seconds.
CLUSTERS = 160
CONDITIONS = Conditions()


def halo(mass):
    """Make GalSim's halo, at the origin."""
    return galsim.NFWHalo(mass=mass, conc=4, redshift=0.3)


def tangential_shear(mass, radius):
    """Give the reduced shear at radii in arcsec."""
    return -halo(mass).getShear((radius, 0 * radius), SOURCE_REDSHIFT)[0]


INNER = scipy.optimize.brentq(lambda radius: tangential_shear(MASS, radius) - LARGEST_SHEAR, 20.0, MIDDLE)
OUTER = MIDDLE - MARGIN


def lensed_pair(rng):
    """Draw the galaxies behind a cluster, as they are and turned by 90 degrees, and lens both sets."""
    drawn = draw_galaxies(rng, width=2 * MIDDLE, height=2 * MIDDLE)
    x, y = (drawn.position - MIDDLE).T
    g1, g2, magnification = halo(MASS).getLensing((x, y), SOURCE_REDSHIFT)
    # Magnification spreads the galaxies out, as well as making them larger and brighter.
    keep = (rng.random(len(x)) * magnification < 1) & (np.hypot(x, y) > INNER - MARGIN)
    keep &= np.hypot(x, y) < MIDDLE
    galaxies = Galaxies(*(values[keep] for values in dataclasses.astuple(drawn)))
    galaxies = dataclasses.replace(galaxies, flux=galaxies.flux * magnification[keep, None])
    matrices = shear_matrix((g1 + 1j * g2)[keep]) * np.sqrt(magnification[keep, None, None])
    return [own.distorted(matrices, move=False) for own in (galaxies, galaxies.ring_partner())]


def observe(seed):
    """Give the galaxies that are found in the four images of one cluster, which lies at RA = Dec = 0."""
    rng = np.random.default_rng(seed)
    tables = []
    for galaxies in lensed_pair(rng):
        spectrum = render_spectrum(galaxies, band_flux(galaxies, "griz")[None], SHAPE, PIXEL_SCALE)[0]
        image = scipy.fft.irfft2(spectrum * psf_spectrum(CONDITIONS.psf, SHAPE), SHAPE)
        noise = CONDITIONS.draw_noise(rng, SHAPE, "griz")
        for sign in (1, -1):
            catalog = measure(image + sign * noise, CONDITIONS.psf, CONDITIONS.noise("griz") ** 2)
            tables.append(estimate_shear(catalog).galaxies)
    found = vstack(tables)
    west, north = ((found[axis].data * PIXEL_SCALE - MIDDLE) / 3600 for axis in "xy")
    terms = {f"exact_{name}": found[name] for name in TERM_DOCS}
    return Table({"ra": -west, "dec": north, "n_rows": found["n_rows"]} | terms)


def fit_mass(profiles, large_shear):
    """Add the sums of some profiles, and fit the mass to them."""
    we, response, pairs = (sum(p[name].data for p in profiles) for name in ("sum_we_t", "sum_r", "n_pairs"))
    radius = 60 * sum(p["theta"].data * p["n_pairs"].data for p in profiles) / pairs

    def residuals(ratio):
        g = tangential_shear(ratio[0] * MASS, radius)
        return (we / response - (g / (1 + g**2) if large_shear else g)) * np.sqrt(response)

    return scipy.optimize.least_squares(residuals, [1.0], diff_step=1e-4).x[0]


def main(clusters):
    """Print the fitted mass over the true one, with a jackknife error over the clusters."""
    bins = {"min_sep": INNER / 60, "max_sep": OUTER / 60, "bins": BINS}
    profiles = {True: [], False: []}
    for seed in range(clusters):
        galaxies = observe(seed)
        for large_shear, own in profiles.items():
            own.append(tangential_profile(galaxies, 0.0, 0.0, **bins, large_shear=large_shear))
    outermost = tangential_shear(MASS, OUTER)
    print(f"{clusters} clusters, {INNER:.0f} to {OUTER:.0f} arcsec: g = {LARGEST_SHEAR} to {outermost:.2f}.")
    for large_shear, own in profiles.items():
        others = [fit_mass(own[:i] + own[i + 1 :], large_shear) for i in range(clusters)]
        error = np.std(others) * np.sqrt(clusters - 1)
        print(f"large_shear={large_shear}: mass / true mass = {fit_mass(own, large_shear):.4f} ± {error:.4f}")


if __name__ == "__main__":
    # GalSim's NFWHalo raises this warning of NumPy's, harmlessly, away from the halo's centre.
    warnings.filterwarnings("ignore", "'where' used without 'out'")
    with threadpoolctl.threadpool_limits(1):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else CLUSTERS)
