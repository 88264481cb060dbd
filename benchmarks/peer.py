"""The C++ anacal 0.8.3, run as a black box."""

import anacal
import numpy as np

SETTINGS = {"sigma_arcsec": 0.4, "snr_peak_min": 5.0, "omega_f": 0.2, "omega_v": 0.05, "fpfs_c0": 30.0}


def even(stamp):
    """Pad an odd stamp to the even size that anacal needs, keeping its centre on pixel n // 2."""
    return np.pad(stamp, ((1, 0), (1, 0)))


def make_cells(shape, psfs, side):
    """Lay anacal's cells over an image and give each the PSF at its centre."""
    cells = anacal.geometry.get_cell_list(
        img_nx=shape[1], img_ny=shape[0], cell_nx=side, cell_ny=side, cell_overlap=80, scale=0.2
    )
    for cell in cells:
        row = np.clip(cell.ycen * len(psfs) // shape[0], 0, len(psfs) - 1)
        column = np.clip(cell.xcen * psfs.shape[1] // shape[1], 0, psfs.shape[1] - 1)
        cell.psf_array = even(psfs[row, column])
    return cells


def run(image, psfs, variance, noise, cells, settings=SETTINGS):
    """Detect and measure, and return anacal's catalog."""
    task = anacal.task.Task(scale=0.2, num_epochs=0, **settings)
    return task.process_image(image, even(psfs[0, 0]), variance, cells, noise_array=noise)


def weighted_ellipticity(catalog, rescale=1.0, rescale_response=(0.0, 0.0)):
    """Give we1, we2, r11 and r22 in columns, with the ellipticity times ``rescale``."""
    weight = catalog["wsel"] * rescale
    we = [weight * catalog[f"fpfs_e{i}"] for i in (1, 2)]
    responses = [
        weight * catalog[f"fpfs_de{i}_dg{i}"]
        + (catalog[f"dwsel_dg{i}"] * rescale + catalog["wsel"] * extra) * catalog[f"fpfs_e{i}"]
        for i, extra in zip((1, 2), rescale_response, strict=True)
    ]
    return np.column_stack(we + responses)
