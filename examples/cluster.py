"""Tutorial: simulate an NFW cluster, run the pipeline, and recover its shear profile and its mass map.

Run it with ``make tutorial``, or ``python examples/cluster.py [output folder]``. It exits with an error
unless the tangential profile matches the input, the cross profile is null, and only the E map has a peak.
"""

import sys
import tempfile
from pathlib import Path

import galsim
import numpy as np
import scipy.stats
from lsst.daf.butler import Butler

from lsst.meas.anacal import tangential_profile
from lsst.meas.anacal.analysis.plots import plot_binned
from lsst.meas.anacal.cli import pipetask
from lsst.meas.anacal.ingest.repository import open_repository, put_tract
from lsst.meas.anacal.simulation.sky import simulate_coadds

# The cluster sits off centre, in arcsec West and North, so that a mirrored map would miss it.
WEST, NORTH = 60.0, -35.0
SOURCE_REDSHIFT = 1.0
HALO = galsim.NFWHalo(mass=8e14, conc=4, redshift=0.3, halo_pos=galsim.PositionD(WEST, NORTH))
SIDE = 2400


def reduced_shear(west, north):
    """Give GalSim's reduced shear, held below 0.5 in the strong-lensing core."""
    g1, g2 = HALO.getShear((west, north), SOURCE_REDSHIFT)
    return (g1 + 1j * g2) / np.maximum(1, 2 * np.hypot(g1, g2))


def main(output):
    """Run the tutorial in the folder ``output``."""
    repository = Path(tempfile.mkdtemp(prefix="repo-", dir=output))

    # 1. Simulate r and i coadds across RA = 0, and store them as four patches.
    mosaics = simulate_coadds((SIDE, SIDE), reduced_shear, bands="ri", ra=0.02, dec=-55.0)
    middle = (SIDE - 1) / 2
    ra, dec = map(float, mosaics["i"].wcs.pixel_to_world_values(middle + WEST / 0.2, middle + NORTH / 0.2))
    with open_repository(repository) as butler:
        put_tract(butler, mosaics, skymap="cluster", patch_cells=8)

    # 2. Run the measurement, the maps, the null tests and the correlations.
    pipetask.run(
        [
            *(
                "pipetask",
                "run",
                "-b",
                str(repository),
                "-i",
                "coadds",
                "-o",
                "anacal",
                "--register-dataset-types",
            ),
            *("-p", "resource://lsst.meas.anacal/pipelines/analysis.yaml"),
            *("-c", f"anacalCorrelate:centre_ra=[{ra}]", "-c", f"anacalCorrelate:centre_dec=[{dec}]"),
            *("-c", "anacalCorrelate:max_sep=6.0", "-c", "anacalMap:smoothing=0.5"),
        ]
    )
    with Butler.from_config(repository, collections="anacal") as butler:
        tract = {"skymap": "cluster", "tract": 0}
        galaxies, kappa = butler.get("anacal_galaxy", tract), butler.get("anacal_convergence", tract)
        for name in ("map", "profile", "xi", "null", "footprint"):
            (output / f"{name}.png").write_bytes(butler.getURI(f"anacal_{name}_plot", tract).read())

    # 3. The galaxies go to TreeCorr in one step. West of the halo, tangential shear is -g1.
    profile = tangential_profile(galaxies, ra, dec, min_sep=0.9, max_sep=5.0, bins=6)
    theta = np.asarray(profile["theta"])
    expected = -reduced_shear(WEST + 60 * theta, np.full(len(theta), NORTH)).real
    figure = plot_binned(profile, {"g_t": "tangential", "g_x": "cross"}, "g_err", "NFW cluster")
    figure.axes[0].plot(theta, expected, "k", label="input")
    figure.axes[0].legend()
    figure.savefig(output / "cluster.png")

    # 4. Check every sign.
    error = np.asarray(profile["g_err"])
    chi2_t = np.sum((np.asarray(profile["g_t"] - expected) / error) ** 2)
    chi2_x = np.sum(np.asarray(profile["g_x"] / profile["g_x_err"]) ** 2)
    amplitude_error = np.sum((expected / error) ** 2) ** -0.5
    amplitude = np.sum(np.asarray(profile["g_t"]) * expected / error**2) * amplitude_error**2
    peak, noise = kappa[np.argmax(kappa["kappa_e"])], np.std(kappa["kappa_b"])
    miss = 60 * np.hypot(((peak["ra"] - ra + 180) % 360 - 180) * np.cos(np.radians(dec)), peak["dec"] - dec)
    b_peak = np.abs(kappa["kappa_b"]).max() / noise
    limit = scipy.stats.chi2.isf(1e-3, len(theta))
    checks = {
        f"profile = {amplitude:.2f} ± {amplitude_error:.2f} times the input": abs(amplitude - 1)
        < 3 * amplitude_error
        < 0.3,
        f"its chi² is {chi2_t:.1f} for {len(theta)} bins": chi2_t < limit,
        f"the cross profile's chi² is {chi2_x:.1f}": chi2_x < limit,
        f"the E map peaks at {peak['kappa_e'] / noise:.1f} sigma": peak["kappa_e"] > 6 * noise,
        f"that peak is {miss:.2f} arcmin from the cluster": miss < 0.5,
        f"the B map reaches {b_peak:.1f} sigma": b_peak < 4.5,
    }
    for text, passed in checks.items():
        print("ok    " if passed else "FAILED", text)
    print(f"The plots are in {output}.")
    return all(checks.values())


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "cluster")
    folder.mkdir(exist_ok=True)
    sys.exit(not main(folder))
