"""Measure the errors, the B-mode test, the accuracy and the cost of the data vector, on simulated catalogs.

Run ``python benchmarks/data_vector.py errors``, or ``slop``, ``time`` or ``memory``.
"""

import resource
import sys
import time

import galsim
import numpy as np
import scipy.stats
from astropy.table import Table

from lsst.meas.anacal.analysis.data_vector import VectorSettings, data_vector

SEEDS = 200


def catalog(seed, count, side, *, samples=2, shear=0.0, noise=0.26):
    """Scatter galaxies over a square of ``side`` arcmin, with an E-mode field of rms ``shear``.

    Each galaxy is shared between two neighbouring samples.
    """
    rng = np.random.default_rng(seed)
    west, north = rng.uniform(-side / 2, side / 2, (2, count))
    e = noise * (rng.normal(size=count) + 1j * rng.normal(size=count))
    if shear:
        # The grid is twice the field, and its power ends well inside its resolution.
        spacing, units = side / 96, galsim.arcmin
        spectrum = galsim.PowerSpectrum(lambda k: k**-1.2 * np.exp(-((k * spacing) ** 2)), units=units)
        spectrum.buildGrid(spacing, 192, rng=galsim.BaseDeviate(seed + 1), units=units, variance=2 * shear**2)
        g1, g2 = spectrum.getShear((west, north), units=units, reduced=False)
        e += g1 + 1j * g2
    table = Table({"ra": 180 - west / 60, "dec": north / 60, "format_version": np.full(count, 2, np.int8)})
    place = rng.uniform(-0.5, samples - 0.5, count).clip(0, samples - 1)
    for i in range(samples):
        weight = (1 - np.abs(place - i)).clip(0).astype(np.float32)
        for name, values in {"we1": e.real, "we2": e.imag, "r11": 1.0, "r22": 1.0}.items():
            table[f"exact_bin{i + 1}_{name}"] = weight * np.float32(values)
    return table


def errors():
    """Compare the jackknife with the scatter between fields, and count small p-values."""
    for shear in (0.0, 0.06):
        settings = {"min_sep": 1.0, "max_sep": 12.0, "bins": 3, "regions": 36, "modes": 3}
        vectors = [data_vector(catalog(s, 1200, 60.0, shear=shear), **settings) for s in range(SEEDS)]
        values, sigmas = (
            np.reshape([v.xi[n] for v in vectors], (SEEDS, 3, 2, 3)) for n in ("value", "error")
        )
        ratios = np.sqrt(np.mean(sigmas**2, axis=0) / values.var(axis=0, ddof=1)).mean(axis=0)
        p = np.array([v.b_modes["p_value"][0] for v in vectors])
        print(f"Shear of rms {shear}, in {SEEDS} fields")
        print("  share of pairs across regions:", np.round(vectors[0].xi["share_across"][:3].data, 2))
        print("  jackknife error over scatter, xi+:", ratios[0].round(2), "xi-:", ratios[1].round(2))
        print(f"  p < 0.05 in {np.sum(p < 0.05)}, and p < 0.01 in {np.sum(p < 0.01)}")
        print(f"  Kolmogorov-Smirnov p of uniform p-values: {scipy.stats.kstest(p, 'uniform').pvalue:.2f}")


def slop():
    """Compare the default slop with exact sums, on a field with no noise."""
    table = catalog(0, 15_000, 20.0, samples=1, shear=0.02, noise=0.0)
    exact, quick = (
        data_vector(table, min_sep=0.5, max_sep=10.0, bins=4, regions=16, slop=value)
        for value in (0.0, VectorSettings.slop)
    )
    change = np.reshape(quick.xi["value"] - exact.xi["value"], (2, -1))
    scale = np.abs(np.reshape(exact.xi["value"], (2, -1))).max(axis=1)
    print("Largest change of xi+ and of xi-, over their largest values:", np.abs(change).max(axis=1) / scale)
    change = np.abs(quick.b_modes["b_mode"] - exact.b_modes["b_mode"]).max()
    print("Largest change of a B mode, over the largest E mode:", change / max(abs(exact.b_modes["e_mode"])))


def cost(count, side, **settings):
    """Print the CPU time and the added memory of four samples."""
    table = catalog(0, count, side, samples=4)
    with open("/proc/self/statm") as status:
        before = int(status.read().split()[1]) * resource.getpagesize()
    start = time.process_time()
    data_vector(table, **settings)
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    print(
        f"{count} galaxies: {time.process_time() - start:.1f} CPU seconds, {added / 1e9:.2f} GB more memory"
    )
    print(f"The estimate was {VectorSettings(**settings).memory(count, 4):.2f} GB.")


if __name__ == "__main__":
    {
        "errors": errors,
        "slop": slop,
        "time": lambda: cost(20_000, 20.0, max_sep=15.0, bins=2, regions=53),
        "memory": lambda: cost(600_000, 2400.0, max_sep=3.0, bins=1, regions=100),
    }[sys.argv[1]]()
