"""FITS files, through ``meas-anacal ingest`` and ``pipetask run``."""

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from helpers import draw, get_all, pipetask, shared

from lsst.meas.anacal import Flag
from lsst.meas.anacal.cli.main import main
from lsst.meas.anacal.ingest.fits import FitsSource


def ingest(*arguments):
    return CliRunner().invoke(main, ["ingest", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """The three real files, each as a skymap of one repository."""
    root = tmp_path_factory.mktemp("real")
    cosmos = np.load(shared("hsc_cosmos_35.npz"))
    mask = fits.ImageHDU(cosmos["mask"], name="MASK")
    mask.header.update(MP_BAD=0, MP_SAT=1, MP_INTRP=2, MP_CR=3, MP_EDGE=4, MP_DETECTED=5, MP_NO_DATA=8)
    parts = {"IMAGE": cosmos["images"], "VARIANCE": cosmos["variance"], "PSF": cosmos["psfs"]}
    fits.HDUList([fits.PrimaryHDU(), mask, *(fits.ImageHDU(v, name=k) for k, v in parts.items())]).writeto(
        root / "cosmos.fits"
    )
    repository, hsc = root / "repo", ("--bands", "grizy", "--zero-point", 27)
    for arguments in (
        (root / "cosmos.fits", *hsc, "--pixel-scale", 0.168, "--skymap", "cosmos"),
        (shared("hsc_cutout.fits"), *hsc, "--psf", shared("hsc_cutout_psf.fits"), "--skymap", "cutout"),
        (shared("afw_deepCoadd.fits"), "--skymap", "afw"),
    ):
        result = ingest(repository, *arguments)
        assert result.exit_code == 0 and "pipetask run" in result.output, result.output
    return repository, pipetask(repository).stdout


def test_real_files_give_catalogs(real):
    objects = get_all(real[0], "anacal_object")
    assert len(objects["cutout", 0]) > 0 and len(objects["afw", 0]) > 100
    assert all(np.isfinite(table["g1"]).all() for table in get_all(real[0], "anacal_shear").values())


def test_hsc_sources_are_where_they_are_listed(real):
    objects = get_all(real[0], "anacal_object")["cosmos", 0]
    # The sixth is a faint bump on the slope of its neighbours, and no peak.
    for x, y in np.delete(np.load(shared("hsc_cosmos_35.npz"))["catalog"], 5).tolist():
        distance = np.hypot(objects["x"] - x, objects["y"] - y)
        assert distance.min() < 1.5, (x, y)
        assert bool(objects["flags"][distance.argmin()] & Flag.EDGE) == (min(x, y, 47 - x, 57 - y) < 14)


def test_the_wrong_variance_plane_of_the_afw_coadd_is_reported(real):
    noise = get_all(real[0], "anacal_noise")["afw", 0, 0]
    # Its pixels hold no noise at all: their standard deviation is that of the galaxies.
    assert np.median(noise["i_noise_ratio"]) < 1e-3
    assert "times the variance plane, which disagrees" in real[1]


@pytest.fixture
def files(tmp_path, field):
    m = field["i"]
    fits.writeto(
        tmp_path / "image.fits", m.image[:170, :333] / 1000, m.wcs.to_header() + fits.Header({"BUNIT": "uJy"})
    )
    fits.writeto(tmp_path / "bare.fits", m.image[:50, :60])
    fits.writeto(tmp_path / "psf.fits", m.psf)
    fits.writeto(tmp_path / "nan.fits", np.where(np.eye(35), np.nan, m.psf))
    fits.writeto(tmp_path / "even.fits", draw()[1:, 1:] + draw()[:-1, :-1])
    fits.writeto(tmp_path / "cube.fits", np.array([m.psf] * 3))
    (tmp_path / "text.fits").write_text("not FITS")
    return tmp_path


def test_noise_is_estimated_and_that_is_said(files, field, caplog):
    mosaic = FitsSource(image=files / "image.fits", psf=files / "psf.fits").read(["i"])["i"]
    np.testing.assert_allclose(mosaic.image, field["i"].image[:170, :333], rtol=1e-5)
    assert mosaic.variance == pytest.approx(field["i"].variance, rel=0.1)
    assert "no variance plane" in caplog.text


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("image.fits", "--psf"),
        ("text.fits --psf psf.fits", "as FITS"),
        ("bare.fits --psf psf.fits", "--pixel-scale"),
        ("image.fits --psf psf.fits --pixel-scale 0.3", "has a WCS"),
        ("image.fits --psf nan.fits", "not finite"),
        ("image.fits --psf even.fits", "half a pixel"),
        ("image.fits --psf cube.fits", "1 bands"),
        ("image.fits --psf psf.fits --bands g,r", "1 planes"),
        ("image.fits --psf psf.fits --variance bare.fits", "(50, 60)"),
    ],
)
def test_bad_files_are_named_and_nothing_is_made(files, monkeypatch, arguments, cause):
    monkeypatch.chdir(files)
    result = ingest("repo", *arguments.split())
    assert result.exit_code == 1 and cause in result.output, result.output
    assert not (files / "repo").exists()


def test_bands_can_be_added_but_nothing_is_overwritten(files):
    arguments = files / "repo", files / "image.fits", "--psf", files / "psf.fits", "--bands"
    assert [ingest(*arguments, band).exit_code for band in ("r", "i")] == [0, 0]
    again = ingest(*arguments, "r")
    assert again.exit_code == 1 and "already holds" in again.output
    coadds = get_all(files / "repo", "deep_coadd", "coadds")
    assert sorted(c.band for c in coadds.values()) == ["i", "r"]
    assert all(c.image.array.shape == (170, 333) for c in coadds.values())
