import numpy as np
import pytest
import threadpoolctl

from lsst.meas.anacal import measure
from lsst.meas.anacal.simulation.sky import simulate_coadds


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def field():
    """A small blended field in r and i. Tests must not change it."""
    mosaics = simulate_coadds((450, 600), 0.03 - 0.02j, seed=1, bands="ri")
    for mosaic in mosaics.values():
        mosaic.image.flags.writeable = False
    return mosaics


@pytest.fixture(scope="session")
def catalog(field):
    return measure(
        {b: m.image for b, m in field.items()}, field["i"].psf, {b: m.variance for b, m in field.items()}
    )


@pytest.fixture
def rng():
    return np.random.default_rng(0)
