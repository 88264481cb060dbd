"""The colour slopes of stars, and the correction that they drive, under GalSim's chromatic atmosphere."""

import galsim
import numpy as np
import pytest
from astropy.table import vstack
from star_fields import NOISE, ChromaticSky, as_mosaics, run_patch, run_stars

from lsst.meas.anacal import estimate_shear, get_estimator, measure
from lsst.meas.anacal.analysis.psf_colour import colour_slopes
from lsst.meas.anacal.results.colour import ColourCorrection
from lsst.meas.anacal.simulation import chromatic
from lsst.meas.anacal.simulation.population import BANDS, Galaxies, shear_matrix

SHEAR = 0.02


@pytest.fixture(scope="module")
def sky():
    return ChromaticSky()


@pytest.fixture(scope="module")
def corrections(sky):
    """Fit the slopes to bright stars that the task finds: by default, and against the neighbours alone."""
    positions = 50 + 70 * np.indices((6, 6)).reshape(2, -1).T + np.random.default_rng(0).random((36, 2))
    images = sky.observe(sky.star_spectra(positions, np.full(36, 1e6), (450, 450)), (450, 450))
    found = run_stars(run_patch(as_mosaics(images, sky.models))[1])
    assert len(found.stars) == 36
    assert max(found.tests["p_value"][found.tests["test"] == "star_colour"]) < 1e-6
    pairs = {"g": "ur", "r": "gi", "i": "rz", "z": "iy"}
    rows = [colour_slopes(found.stars, tuple(pair))[BANDS.index(band)] for band, pair in pairs.items()]
    return [ColourCorrection.from_table(table) for table in (found.psf_colour, vstack(rows))]


def test_the_simulation_is_galsim_s(sky):
    spectrum = chromatic.galaxy_spectra(["E"], [0.2])[0]
    shares, band = sky.galaxies["red"][0], sky.bands["g"]
    magnitudes = [spectrum.calculateMagnitude(chromatic.bandpass(b).withZeropoint("AB")) for b in "gi"]
    assert -2.5 * np.log10(shares[1].sum()) == pytest.approx(magnitudes[0] - magnitudes[1], abs=2e-3)
    passband = chromatic.bandpass("g").thin(1e-4)
    source = (galsim.DeltaFunction() * spectrum.thin(1e-4).withFlux(1, passband)).shift(*-band.centre)
    direct = galsim.Convolve(source, sky.atmosphere.psf).drawImage(passband, nx=45, ny=45, scale=0.2).array
    ours = np.tensordot(shares[1] / shares[1].sum(), band.stamps, 1)
    assert np.abs(ours - direct).max() < 0.02 * np.abs(band.model - direct).max()


def rings(count, turns=6):
    """Lay out ``count`` rings of disks, one in each row."""
    row, turn = np.indices((count, turns)).reshape(2, -1)
    disks = 0.35 * shear_matrix(0.2 * np.exp(2j * np.pi * turn / turns))
    positions = 0.2 * (np.c_[turn, row] * 48 + 24.3)
    return Galaxies(positions, np.full((len(row), len(BANDS)), 3000.0), 0.0 * row, disks, disks), row


@pytest.mark.parametrize("sample", ["blue", "red"])
def test_the_correction_removes_most_of_m_and_c(sky, corrections, sample):
    galaxies, row = rings(len(sky.galaxies[sample]))
    shape, variances = (48 * (row.max() + 1), 288), {band: s**2 for band, s in NOISE.items()}
    estimator, shifts = get_estimator("exact").with_correction("none"), []
    for g1 in (SHEAR, -SHEAR):
        sheared = galaxies.distorted(shear_matrix(g1), move=False)
        spectra = sky.galaxy_spectra(sheared, sky.galaxies[sample][row], shape)
        right, real = (
            measure(sky.observe(spectra, shape, chromatic=c), sky.models, variances, shape_bands=BANDS)
            for c in (0, 1)
        )
        results = [
            estimate_shear(catalog, estimator, colour_correction=own)
            for catalog, own in ((right, None), (real, None), *((real, own) for own in corrections))
        ]
        shears = np.array([complex(result.g1, result.g2) for result in results])
        shifts.append(shears[1:] - shears[0])
    m, c = np.abs((shifts[0] - shifts[1]).real) / (2 * SHEAR), np.abs(shifts[0] + shifts[1]) / 2
    assert m[0] > 3e-3 and c[0] > 3e-4
    assert m[2] < 0.2 * m[0] and c[2] < 0.2 * c[0]
    # The default colours suit faint galaxies, whose u is not detected. They leave more of these bright ones'.
    assert m[1] < 0.25 * m[0] and c[1] < {"blue": 0.3, "red": 0.5}[sample] * c[0]
