"""The campaigns behind the figures in the manual."""

from __future__ import annotations

import dataclasses
import itertools

from ..simulation.observing import Conditions
from .treatments import Treatment
from .trials import Experiment
from .variant import Variant

SNR_CUTS = (8.0, 10.0, 12.0, 15.0, 20.0, 25.0)
SLICES = {
    "alpha": (0.5, 0.83, 1.1),
    "beta": (0.0, 0.18, 0.5),
    "c0": (1.0, 6.0, 15.0),
    "c2": (5.0, 25.0, 50.0),
}
PLANES = {
    ("c0", "c2"): ((1.0, 3.0, 6.0, 12.0, 24.0), (5.0, 12.0, 25.0, 50.0)),
    ("alpha", "beta"): ((0.5, 0.67, 0.83, 1.0, 1.17), (-0.15, 0.0, 0.18, 0.35, 0.52)),
}
SAMPLES = {
    "bright": "below(i, 24.5, 0.4)",
    "blue": "above(i, 24.5, 0.4) * below(r - i, 0.4, 0.4)",
    "red": "above(i, 24.5, 0.4) * above(r - i, 0.4, 0.4)",
}


def _named(*names: str) -> dict[str, Variant]:
    return {name: Variant(name) for name in names}


def _uncorrected(*names: str) -> dict[str, Variant]:
    return {f"{name} uncorrected": Variant(name, correction="none") for name in names}


def _real_noise(*sources: str) -> Experiment:
    return Experiment(
        trial="noise",
        conditions=Conditions(correlated=True, density=400.0),
        patchy=True,
        variants=_named("exact"),
        treatments={source: Treatment(variance_error=0.3, noise_from=source) for source in sources},
    )


_ON_PIXELS = _named("paper", "exact_pixels")
_SNR_SCAN = {
    f"{name} {hessian} snr={snr:g}": Variant(name, {"snr": snr}, cross_terms=hessian == "full")
    for name in ("original", "paper")
    for hessian in ("full", "block")
    for snr in SNR_CUTS
}
_SLICE_SCAN = {
    f"paper {key}={v:g}": Variant("paper", {key: v}) for key, values in SLICES.items() for v in values
}
_PLANE_SCAN = {
    f"{x}={a:g} {y}={b:g}": Variant("paper", {x: a, y: b})
    for (x, y), values in PLANES.items()
    for a, b in itertools.product(*values)
}
_ELLIPTICAL = Conditions(psf_e1=0.04, psf_e2=0.03)
_DENSITY = Experiment(trial="noise", variants=_ON_PIXELS | _named("exact") | _uncorrected("exact"))

PRESETS = {
    "exact-noise": Experiment(trial="noise", variants=_named("exact")),
    "exact-additive": Experiment(
        trial="additive", conditions=_ELLIPTICAL, variants=_named("exact") | _uncorrected("exact")
    ),
    **{f"shear-{g1}": Experiment(trial="shear", variants=_named("exact"), g1=g1) for g1 in (0.1, 0.2, 0.3)},
    "noise": Experiment(trial="noise", variants=_ON_PIXELS | _uncorrected("paper", "exact_pixels")),
    "shear": Experiment(trial="shear", variants=_ON_PIXELS),
    "additive": Experiment(
        trial="additive", conditions=_ELLIPTICAL, variants=_ON_PIXELS | _uncorrected("paper", "exact_pixels")
    ),
    "leakage": Experiment(
        trial="additive",
        conditions=Conditions(psf_e1=0.15),
        variants=_named("exact", "exact_pixels") | _uncorrected("exact", "exact_pixels"),
    ),
    "orders": Experiment(trial="noise", variants=_named("exact_pixels", "second_order", "fourth_order")),
    "seeing-0.6": dataclasses.replace(_DENSITY, conditions=Conditions(seeing=0.6)),
    "seeing-1.1": dataclasses.replace(_DENSITY, conditions=Conditions(seeing=1.1)),
    "one-year": dataclasses.replace(_DENSITY, conditions=Conditions(years=1.0)),
    "catsim": dataclasses.replace(_DENSITY, conditions=Conditions(catsim="catsim_sample.fits")),
    "noise-error": Experiment(
        trial="noise",
        variants=_named("paper", "exact"),
        treatments={"plain": Treatment(), "variance +10%": Treatment(variance_error=0.1)},
    ),
    "psf-error": Experiment(trial="psf", variants=_named("paper", "exact")),
    "real-noise": _real_noise("realization", "blank"),
    "trusted-variance": _real_noise("realization", "variance"),
    "artifacts": Experiment(
        trial="shear",
        variants=_named("exact"),
        treatments={
            "clean": Treatment(),
            "artifacts": Treatment(artifacts=True),
            "faint stars": Treatment(stars=True),
            "sky +0.05 sigma": Treatment(background=0.05),
        },
    ),
    "samples": Experiment(
        trial="noise",
        bands=("r", "i"),
        variants={name: Variant("exact", sample=text) for name, text in SAMPLES.items()}
        | {
            "bright without selection response": Variant(
                "exact", sample=SAMPLES["bright"], selection_response=False
            )
        },
    ),
    "added-noise": Experiment(
        trial="noise",
        treatments={"plain": Treatment(added_noise=True)},
        variants={
            "exact": Variant("exact", correction="none"),
            "hard cut": Variant("exact", min_s2n=10.0),
            "hard cut without selection response": Variant("exact", min_s2n=10.0, selection_response=False),
        },
    ),
    "added-noise-shear": Experiment(
        trial="shear",
        treatments={"plain": Treatment(added_noise=True)},
        variants={"exact": Variant("exact", correction="none")},
        g1=0.2,
    ),
    "scan-m": Experiment(trial="noise", variants=_SNR_SCAN | _SLICE_SCAN),
    "scan-density": Experiment(trial="noise", variants=_PLANE_SCAN),
    "scan-c": Experiment(trial="additive", conditions=_ELLIPTICAL, variants=_SNR_SCAN),
}
