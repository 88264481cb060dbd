"""The adapters for afw and cell_coadds, on the real classes. These run only inside the Rubin stack."""

import numpy as np
import pytest
from helpers import configured, shared

from lsst.meas.anacal import CellStatus
from lsst.meas.anacal.coadds.legacy import from_exposure
from lsst.meas.anacal.tasks import AnacalMeasureTask

REASON = "The Rubin stack is not set up, and pip cannot install it."
afw_image = pytest.importorskip("lsst.afw.image", reason=REASON)
afw_math = pytest.importorskip("lsst.afw.math", reason=REASON)
algorithms = pytest.importorskip("lsst.meas.algorithms", reason=REASON)
cell_coadds = pytest.importorskip("lsst.cell_coadds", reason=REASON)
geom = pytest.importorskip("lsst.geom", reason=REASON)
skymap = pytest.importorskip("lsst.skymap", reason=REASON)

DATA_ID = {"skymap": "test", "tract": 0, "patch": 0}


@pytest.fixture(scope="module")
def sky_map():
    config = skymap.DiscreteSkyMap.ConfigClass()
    config.update(raList=[0.0], decList=[-40.0], radiusList=[0.03], pixelScale=0.2, tractOverlap=0.0)
    config.tractBuilder["legacy"].update(patchInnerDimensions=(300, 300), patchBorder=150)
    return skymap.DiscreteSkyMap(config)


@pytest.fixture(scope="module")
def exposure(sky_map, field):
    """Patch 0 in counts at zero point 27."""
    m, per_count = field["i"], 10 ** (0.4 * (31.4 - 27))
    result = afw_image.ExposureF(sky_map[0].getPatchInfo(0).getOuterBBox(), sky_map[0].getWcs())
    result.image.array[:] = m.image[:, :450] / per_count
    result.variance.array[:] = m.variance / per_count**2
    result.mask.array[100] = result.mask.getPlaneBitMask("SAT")
    result.setPhotoCalib(afw_image.PhotoCalib(per_count))
    result.setPsf(algorithms.KernelPsf(afw_math.FixedKernel(afw_image.ImageD(m.psf))))
    return result


def run(coadd, coadd_type, sky_map):
    task = configured(AnacalMeasureTask, coadd_type=coadd_type, use_skymap=True, noise_from="variance")
    return task.run({"i": coadd}, data_id=DATA_ID, sky_map=sky_map)


def test_exposure(exposure, sky_map, field):
    coadd = from_exposure(exposure, sky_map[0], 0)
    np.testing.assert_allclose(coadd.image, field["i"].image[:, :450], rtol=1e-5)
    np.testing.assert_allclose(coadd.psf[1, 1], field["i"].psf, atol=1e-9)
    assert coadd.wcs.pixel_scale == pytest.approx(0.2, rel=1e-4)
    result = run(exposure, "ExposureF", sky_map)
    assert len(result.modes) > 50 and result.modes["x"].max() < 300
    assert result.modes["flags"][abs(result.modes["y"] - 100) <= 12].all()
    assert result.noise["tract_overlaps_removed"].all()


def test_the_afw_file(sky_map):
    exposure = afw_image.ExposureF(str(shared("afw_deepCoadd.fits")))
    assert from_exposure(exposure, sky_map[0], 0).psf.shape[2:] == (49, 49)


def test_multiple_cell_coadd_with_a_missing_cell(exposure, sky_map, field):
    pixels = exposure.getPhotoCalib().calibrateImage(exposure.maskedImage)
    grid = cell_coadds.UniformGrid.from_bbox_cell_size(exposure.getBBox(), geom.Extent2I(150, 150))
    patch = {"skymap": "test", "tract": 0, "patch": skymap.Index2D(x=0, y=0), "band": "i"}
    common = cell_coadds.CommonComponents(
        units=cell_coadds.CoaddUnits.nJy,
        wcs=exposure.getWcs(),
        band="i",
        identifiers=cell_coadds.PatchIdentifiers(**patch),
    )
    psf = afw_image.ImageD(field["i"].psf)
    cells = []
    for index in (skymap.Index2D(x=x, y=y) for x in range(3) for y in range(3) if (x, y) != (1, 0)):
        box = grid.bbox_of(index)
        planes = cell_coadds.OwnedImagePlanes.from_masked_image(pixels[box].clone())
        identifiers = cell_coadds.CellIdentifiers(cell=index, **patch)
        cells.append(
            cell_coadds.SingleCellCoadd(
                planes, psf=psf, inner_bbox=box, inputs={}, common=common, identifiers=identifiers
            )
        )
    coadd = cell_coadds.MultipleCellCoadd(
        cells, grid=grid, outer_cell_size=grid.cell_size, psf_image_size=psf.getDimensions(), common=common
    )
    ours, expected = run(coadd, "MultipleCellCoadd", sky_map), run(exposure, "ExposureF", sky_map)
    assert list(ours.noise["status"]) == [CellStatus.OK, CellStatus.NO_DATA, CellStatus.OK, CellStatus.OK]
    np.testing.assert_allclose(*(r.modes["m22c"][r.modes["y"] > 180] for r in (ours, expected)), atol=0.01)
