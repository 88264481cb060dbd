"""Tutorial: from images of a lensed field, over two tracts and in learned redshift bins, to a SACC file.

Run it with ``python examples/cosmic_shear.py [output folder]``; it needs the package ``sacc``. It exits with
an error unless the file's correlations match the input, grow with redshift, and have no B mode.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import sacc
import scipy.special
import scipy.stats
from astropy.cosmology import Planck18
from lsst.daf.butler import Butler

from lsst.meas.anacal import data_vector
from lsst.meas.anacal.analysis.vector_plots import plot_data_vector
from lsst.meas.anacal.cli import pipetask
from lsst.meas.anacal.cli.main import main as command_line
from lsst.meas.anacal.ingest.repository import open_repository, put_tracts
from lsst.meas.anacal.simulation.redshifts import model_redshifts, model_reference
from lsst.meas.anacal.simulation.sky import simulate_coadds

# Two square tracts of this many pixels lie side by side, and meet at RA = 0.
SIDE, PIXEL, DEC = 1650, 0.2, -30.0
# All the mass lies at one redshift, in three plane waves of one wavelength, in arcmin. They are some ten
# times as strong as cosmic shear, so that a small field can measure them.
LENS_REDSHIFT, WAVELENGTH, AMPLITUDE = 0.35, 2.0, 0.25
DIRECTIONS = np.radians([10, 70, 130])
SETTINGS = {"min_sep": 0.25, "max_sep": 2.0, "bins": 3, "regions": 40, "modes": 3}


def shear(west, north):
    """Give the shear of a very distant source, in arcmin from the middle.

    Each wave's shear lies along or across its direction, which makes it a pure E mode.
    """
    distances = np.multiply.outer(west, np.cos(DIRECTIONS)) + np.multiply.outer(north, np.sin(DIRECTIONS))
    return AMPLITUDE * np.cos(2 * np.pi * distances / WAVELENGTH) @ np.exp(2j * DIRECTIONS)


def efficiency(redshift):
    """Give the share of that shear which a source gets: none in front of the lens, and more far behind it."""
    grid = np.geomspace(LENS_REDSHIFT, 10, 200)
    distances = Planck18.comoving_distance(grid).value
    return np.interp(redshift, grid, 1 - distances[0] / distances)


def simulate_tract(tract):
    """Simulate the r and i coadds of the eastern tract, 0, or of the western one, 1."""
    middle = (tract - 0.5) * SIDE * PIXEL / 60
    rng = np.random.default_rng([tract, 1])
    return simulate_coadds(
        (SIDE, SIDE),
        lambda west, north: shear(middle + west / 60, north / 60),
        efficiency=lambda galaxies: efficiency(model_redshifts(galaxies, rng)),
        seed=tract,
        bands="ri",
        ra=-middle / 60 / np.cos(np.radians(DEC)) % 360,
        dec=DEC,
    )


def predict(data):
    """Give the input's correlations for a SACC object, from nothing but its n(z) and its bins of separation.

    Waves of wave number k have xi+ = J0(k theta) and xi- = J4(k theta), times their variance.
    """
    mean = {name: np.average(efficiency(own.z), weights=own.nz) for name, own in data.tracers.items()}
    variance, values = len(DIRECTIONS) * AMPLITUDE**2 / 2, []
    for point in data.data:
        theta = np.linspace(point["theta_min"], point["theta_max"], 101)[1::2]
        order = 0 if point.data_type == sacc.standard_types.galaxy_shear_xi_plus else 4
        shape = np.average(scipy.special.jv(order, 2 * np.pi * theta / WAVELENGTH), weights=theta)
        values.append(variance * mean[point.tracers[0]] * mean[point.tracers[1]] * shape)
    return np.array(values)


def amplitude_weights(data, model, rows):
    """Give the weights that turn some rows of the vector into an amplitude, which is 1 for the model."""
    weights = np.zeros(len(model))
    weights[rows] = (model / np.diag(data.covariance.dense))[rows]
    return weights / (weights @ model)


def check(data, turned_p_value):
    """Compare a SACC object with the input, and give each finding with whether it is as it should be."""
    model, covariance = predict(data), data.covariance.dense

    def measured(weights):
        return weights @ data.mean, np.sqrt(weights @ covariance @ weights)

    checks = {}
    for label, kind in (("xi+", "galaxy_shear_xi_plus"), ("xi-", "galaxy_shear_xi_minus")):
        value, error = measured(amplitude_weights(data, model, data.indices(kind)))
        checks[f"{label} = {value:.2f} ± {error:.2f} times the input"] = abs(value - 1) < 3 * error < 0.45

    # Both bins' own correlations are measured in units of the far bin's input.
    near, far = (data.indices(tracers=(name, name)) for name in ("source_0", "source_1"))
    ratio = model[near[0]] / model[far[0]]
    rise, error = measured(amplitude_weights(data, model, far) - ratio * amplitude_weights(data, model, near))
    text = f"the far bin exceeds the near one by {rise:.2f} ± {error:.2f}, and the input by {1 - ratio:.2f}"
    checks[text] = abs(rise - (1 - ratio)) < 3 * error < rise

    # A jackknife covariance is noisy, so chi² follows Hotelling's distribution, which is a scaled F.
    size, regions = len(model), data.metadata["n_regions"]
    chi2 = (data.mean - model) @ np.linalg.solve(covariance, data.mean - model)
    p_value = scipy.stats.f.sf(chi2 * (regions - size) / (size * (regions - 1)), size, regions - size)
    checks[f"all {size} elements match the input with p = {p_value:.2g}"] = p_value > 1e-3
    p_value = data.metadata["b_mode_p_value"]
    checks[f"the B modes are zero with p = {p_value:.2g}"] = p_value > 1e-3
    checks[f"with every shape turned by 45 degrees, p = {turned_p_value:.2g}"] = turned_p_value < 1e-6
    return checks


def meas_anacal(*arguments):
    """Show a command of ``meas-anacal``, and run it in this process, which saves starting another."""
    print("$", pipetask.shown(["meas-anacal", *arguments]), flush=True)
    command_line(arguments, standalone_mode=False)


def main(output):
    """Run the tutorial in the folder ``output``."""
    repository = Path(tempfile.mkdtemp(prefix="repo-", dir=output))
    reference, bins, sacc_file = (str(output / name) for name in ("reference.fits", "bins.py", "shear.fits"))

    # 1. Simulate the coadds. These tracts do not overlap, so the pipeline's warning about that is harmless.
    with open_repository(repository) as butler:
        put_tracts(butler, map(simulate_tract, (0, 1)), [(SIDE, SIDE)] * 2, skymap="field")

    # 2. Learn two redshift bins from a table of other galaxies, with their magnitudes and redshifts.
    model_reference(2000, seed=2).write(reference, overwrite=True)
    learning = ["--bands", "ri", "--bins", "2", "--estimator", "exact", "--steps", "500"]
    meas_anacal("tomography", reference, *learning, "--output", bins)

    # 3. Measure both tracts in those bins, and correlate them.
    command = ["pipetask", "run", "-b", str(repository), "-i", "coadds", "-o", "anacal"]
    command += ["-p", "resource://lsst.meas.anacal/pipelines/cosmic_shear.yaml", "--register-dataset-types"]
    command += ["-C", f"anacalShear:{bins}", "-c", "anacalShear:estimators=['exact']"]
    for name, value in SETTINGS.items():
        command += ["-c", f"anacalDataVector:{name}={value}"]
    pipetask.run(command)

    # 4. Write the SACC file, and read it back.
    meas_anacal("sacc", str(repository), sacc_file, "--nz-kind", "plain", "--overwrite")
    data = sacc.Sacc.load_fits(sacc_file)

    # 5. Draw the input over the result.
    with Butler.from_config(repository, collections="anacal") as butler:
        xi = butler.get("anacal_data_vector", skymap="field")
        tracts = [butler.get("anacal_galaxy", skymap="field", tract=tract) for tract in (0, 1)]
        (output / "b_modes.png").write_bytes(butler.getURI("anacal_b_modes_plot", skymap="field").read())
    plot_data_vector(xi, model=predict(data)).savefig(output / "cosmic_shear.png")

    # 6. Turning every shape by 45 degrees turns E into B, which the test for B modes must then find.
    for table in tracts:
        table["tract_overlaps_removed"] = True  # There were none to remove.
        for prefix in ("exact_bin1", "exact_bin2"):
            table[f"{prefix}_we1"], table[f"{prefix}_we2"] = -table[f"{prefix}_we2"], table[f"{prefix}_we1"]
    turned = data_vector(tracts, **SETTINGS)

    checks = check(data, turned.b_modes["p_value"][0])
    for text, passed in checks.items():
        print("ok    " if passed else "FAILED", text)
    print(f"The SACC file and the plots are in {output}.")
    return all(checks.values())


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "cosmic_shear")
    folder.mkdir(exist_ok=True)
    sys.exit(not main(folder))
