"""Draw conventions.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

figure = Figure(figsize=(11, 4.2), layout="constrained")
shears, lens, pixels = figure.subplots(1, 3)
for axes, title in zip(
    figure.axes, ("Shear on the sky", "Tangential shear", "Pixels and detection modes"), strict=True
):
    axes.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal", xticks=[], yticks=[], title=title)
for axes in (shears, lens):
    axes.set(xlabel="← East        x        West →", ylabel="y        North →")
for x, y, angle, label in (
    (-1, 1, 0, "g1 > 0"),
    (1, 1, 90, "g1 < 0"),
    (-1, -0.9, 45, "g2 > 0"),
    (1, -0.9, -45, "g2 < 0"),
):
    shears.add_patch(Ellipse((x, y), 1.1, 0.5, angle=angle))
    shears.text(x, y - 0.85, label, ha="center")
lens.text(0, 0, "mass\ng_t > 0", ha="center", va="center")
pixels.set(xlabel="x, the last axis of an array →", ylabel="y →")
for edge in np.arange(-1.5, 2):
    pixels.axhline(edge, color="0.8")
    pixels.axvline(edge, color="0.8")
for i in range(8):
    c, s = np.cos(i * np.pi / 4), np.sin(i * np.pi / 4)
    lens.add_patch(Ellipse((1.35 * c, 1.35 * s), 0.7, 0.3, angle=45 * i + 90))
    pixels.annotate("", (c, s), (0, 0), arrowprops={"arrowstyle": "->", "shrinkB": 0})
    pixels.text(1.27 * c, 1.27 * s, f"v{i}", ha="center", va="center")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
