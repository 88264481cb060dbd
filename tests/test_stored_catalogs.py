"""Catalogs of every released format must open. A new format gets a new folder; none is ever rewritten."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, configured, handle, shear_task
from lsst.daf.butler.formatters.parquet import arrow_to_astropy
from lsst.pipe.base import Struct

from lsst.meas.anacal import shear_map
from lsst.meas.anacal.tasks import AnacalSurveyTask


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/data").glob("format_*")), ids=lambda p: p.name)
def test_stored_catalogs_open_and_give_their_shear(folder):
    modes, noise, objects, shear = (
        arrow_to_astropy(pq.read_table(folder / f"anacal_{name}.parq"))
        for name in ("modes", "noise", "object", "shear")
    )
    again = shear_task(Struct(modes=modes, noise=noise))
    assert set(objects.colnames) <= set(again.objects.colnames) and set(shear.colnames) <= set(
        again.shear.colnames
    )
    np.testing.assert_allclose(again.shear["g1"], shear["g1"], atol=1e-5)
    np.testing.assert_allclose(
        configured(AnacalSurveyTask).run([handle(shear, tract=0)]).survey["g2_err"], shear["g2_err"]
    )
    assert shear_map(objects)["sum_we1"].sum() == pytest.approx(shear["sum_we1"][1], abs=1e-4)
