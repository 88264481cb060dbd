"""Band fluxes have one aperture, whatever the seeing and the scale of the shapes."""

import galsim
import numpy as np
import pytest

from lsst.meas.anacal import AnacalWarning, PsfError, measure

GALAXY = galsim.Gaussian(sigma=0.4, flux=1e4)


def measured(fwhm, scale=0.2, **keywords):
    psf = galsim.Gaussian(fwhm=fwhm)
    image = galsim.Convolve(GALAXY, psf).drawImage(nx=129, ny=129, scale=scale, dtype=float).array
    return measure(image, psf.drawImage(nx=65, ny=65, scale=scale, dtype=float).array, 1.0, scale, **keywords)


def closed_form(aperture):
    return GALAXY.flux * aperture**2 / (aperture**2 + GALAXY.sigma**2)


@pytest.mark.parametrize(
    "fwhm, scale, sigma_h",
    [(0.7, 0.2, None), (0.7, 0.2, 1.2), (1.5, 0.2, None), (0.8, 0.168, None), (1.2, 0.263, None)],
)
def test_the_default_aperture_is_the_same_everywhere(fwhm, scale, sigma_h):
    catalog = measured(fwhm, scale, sigma_h=sigma_h)
    assert catalog.settings.flux_aperture == 0.75
    assert catalog.modes["image_flux"].max() == pytest.approx(closed_form(0.75), rel=1e-3)


@pytest.mark.parametrize("aperture", [0.45, 1.5])
def test_an_aperture_of_one_s_own(aperture):
    catalog = measured(0.7, flux_aperture=aperture)
    assert catalog.modes["image_flux"].max() == pytest.approx(closed_form(aperture), rel=1e-3)
    # White noise through the Gaussian that is left after the PSF's.
    left = (aperture**2 - (0.7 / 2.3548) ** 2) / 0.2**2 - 1 / 12
    index = catalog.names.index("image_flux")
    assert catalog.covariance[0, index, index] == pytest.approx(
        np.pi * (aperture / 0.2) ** 4 / left, rel=2e-3
    )


def test_seeing_too_poor_for_the_aperture_is_reported():
    with pytest.warns(AnacalWarning, match="usual flux aperture"):
        catalog = measured(2.2)
    aperture = catalog.settings.flux_aperture
    assert aperture > 1 and catalog.modes["image_flux"].max() == pytest.approx(
        closed_form(aperture), rel=1e-3
    )
    with pytest.raises(PsfError, match="flux_aperture"):
        measured(2.2, flux_aperture=0.75)
