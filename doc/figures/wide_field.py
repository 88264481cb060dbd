"""Redraw doc/fits.md's figures and print its numbers: ``python doc/figures/wide_field.py wide_r.fits``."""

import sys
import tempfile
from pathlib import Path

from lsst.daf.butler import Butler
from PIL import Image

from lsst.meas.anacal.analysis.strips import shear_of, strip_shears
from lsst.meas.anacal.cli.main import main

SIDE, PIXEL_SCALE = 2600, 0.2
# The columns of the seam's bright ridge, and of the strip of the plot that holds it.
RIDGE, STRIP = (845, 879), (750, 899)

with tempfile.TemporaryDirectory() as folder:
    options = ["--psf", "stars", "--pixel-scale", str(PIXEL_SCALE), "--band", "r", "-o", folder]
    main(["run", sys.argv[1], *options], standalone_mode=False)
    for name, colours in (("detections", 32), ("strips", 32), ("null_tests", 32)):
        picture = Image.open(Path(folder) / f"{name}.png").convert("RGB")
        picture = picture.quantize(colours, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        picture.save(Path(__file__).with_name(f"wide_{name}.png"), optimize=True)
    with Butler.from_config(Path(folder) / "repo") as butler:
        objects = butler.get("anacal_object", skymap="images", tract=0, collections="anacal")

objects = objects[(objects["exact_weight"] > 0) & (objects["flags"] == 0)]
ridge, strip = ((objects["x"] >= first) & (objects["x"] <= last) for first, last in (RIDGE, STRIP))
ridge_width, strip_width = (last - first + 1 for first, last in (RIDGE, STRIP))
print(f"The ridge holds {ridge.mean():.1%} of the detections on {ridge_width / SIDE:.1%} of the area.")
for label, rows, columns in (
    ("the whole image", objects, SIDE),
    (f"the seam's strip, x = {STRIP[0]} to {STRIP[1]}", objects[strip], strip_width),
    ("all but that strip", objects[~strip], SIDE - strip_width),
):
    sums = shear_of(rows)
    shears = " | ".join(f"{g:+.3f} ± {error:.3f}" for g, error in zip(sums.shear, sums.error, strict=True))
    print(f"| {label} | {len(rows) / (columns * SIDE * (PIXEL_SCALE / 60) ** 2):.0f} | {shears} |")
for axis in "xy":
    errors = strip_shears(objects, axis)["g1_err"]
    print(f"Strips of {axis} have errors in g1 of {errors.min():.3f} to {errors.max():.3f}.")
