"""Tune anacal 0.8.3 on the training scenes, then compare its n_eff with ours on the campaign "exact-noise".

Results are kept in the campaigns folder as they come, so the run can be stopped and started again.
"""

import argparse
import functools
import json
from pathlib import Path

import numpy as np
import peer

from lsst.meas.anacal.simulation.observing import Conditions
from lsst.meas.anacal.validation.campaign import Campaign
from lsst.meas.anacal.validation.presets import PRESETS
from lsst.meas.anacal.validation.scene import SIDE, SUBFIELDS, TRAINING_STREAM, Scene, subfield_sums
from lsst.meas.anacal.validation.statistics import FIGURES, estimate

CAMPAIGN = "exact-noise"
CONDITIONS = Conditions()
START = {"sigma_arcsec": 0.4, "snr_peak_min": 4.0, "omega_f": 1.0, "omega_v": 0.005, "fpfs_c0": 60.0}
# A coordinate search tries these values in this order, keeping each that helps.
TRIALS = {
    "sigma_arcsec": (0.37, 0.43, 0.46),
    "omega_v": (0.003, 0.008, 0.012),
    "snr_peak_min": (3.0, 5.0),
    "omega_f": (0.3, 3.0),
}
C0_TRIALS = (15.0, 30.0, 60.0, 120.0, 240.0)


@functools.lru_cache(maxsize=64)
def pixels(stream, index):
    """Give the image that the noise trial measures first, and another draw of noise for anacal to add."""
    scene = Scene(CONDITIONS, stream, index)
    return scene.observe(scene.spectra())[0] + scene.noise(), scene.noise()


def sums(stream, index, settings, c0_values):
    """Run anacal, and give the response and the scatter for each fpfs_c0, which only rescales its output."""
    psfs = CONDITIONS.psf[None, None]
    image, noise = pixels(stream, index)
    c = peer.run(
        image,
        psfs,
        CONDITIONS.noise() ** 2,
        noise,
        peer.make_cells(image.shape, psfs, SIDE // 2 + 80),
        settings,
    )
    m0, used = c["fpfs_m0"], settings["fpfs_c0"]
    result = []
    for c0 in c0_values:
        slopes = [c[f"fpfs_dm0_dg{i}"] * (c0 - used) / (m0 + c0) ** 2 for i in (1, 2)]
        s = subfield_sums(
            c["x1"] / 0.2, c["x2"] / 0.2, peer.weighted_ellipticity(c, (m0 + used) / (m0 + c0), slopes)
        )
        result.append([s[:, 2:].sum() / 2, np.sum(s[:, :2] ** 2) / 2])
    return np.array(result)


def n_eff(rows):
    """Turn rows of response and scatter into n_eff."""
    columns = {
        "peer/anacal/r": rows[:, 0],
        "peer/anacal/scatter": rows[:, 1],
        "peer/anacal/subfields": np.full(len(rows), SUBFIELDS**2),
    }
    return estimate(FIGURES["noise"]["n_eff"], columns, "peer", "anacal")


def main(directory, training, held_out):
    """Tune and compare."""
    path = directory / "peer.json"
    state = json.loads(path.read_text()) if path.exists() else {"tuning": {}, "held_out": {}}

    def remembered(part, key, compute):
        key = json.dumps(key)
        if key not in state[part]:
            state[part][key] = compute()
            path.with_suffix(".part").write_text(json.dumps(state) + "\n")
            path.with_suffix(".part").replace(path)
        return state[part][key]

    def score(settings):
        def compute():
            rows = np.array([sums(TRAINING_STREAM, i, settings, C0_TRIALS) for i in range(training)])
            return [round(n_eff(rows[:, i]).value, 2) for i in range(len(C0_TRIALS))]

        return remembered("tuning", [training, *settings.values()], compute)

    best = START
    for name, values in TRIALS.items():
        best = max([best, *(best | {name: value} for value in values)], key=lambda s: max(score(s)))
    best = best | {"fpfs_c0": C0_TRIALS[np.argmax(score(best))]}
    print(f"The best of {len(state['tuning'])} settings on {training} training scenes: {best}")

    def one(index):
        return remembered(
            "held_out",
            [CAMPAIGN, index, *best.values()],
            lambda: sums(CAMPAIGN, index, best, [best["fpfs_c0"]])[0].round(4).tolist(),
        )

    theirs = n_eff(np.array([one(i) for i in range(held_out)]))
    rows = Campaign(CAMPAIGN, PRESETS[CAMPAIGN], directory).read()
    rows = {key: values[np.argsort(rows["scene"])[:held_out]] for key, values in rows.items()}
    ours = estimate(FIGURES["noise"]["n_eff"], rows, "plain", "exact")
    print(
        f"On {held_out} held-out scenes, n_eff is {theirs} for anacal and {ours} for exact: a ratio of "
        f"{ours.over(theirs)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", type=Path, default=Path("campaigns"))
    parser.add_argument("--training", type=int, default=30, help="scenes to tune on")
    parser.add_argument("--held-out", type=int, default=80, help="scenes to report on")
    main(**vars(parser.parse_args()))
