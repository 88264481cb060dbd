"""The experiments. Each turns one scene into a few sums, through the production code."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.fft

from ..errors import InputError
from ..modes.arrays import ONLY_BAND, measure
from ..modes.catalog import ModeCatalog
from ..simulation.observing import PIXEL_SCALE, STACK, Conditions, psf_spectrum
from ..simulation.render import wave_grid
from .psf_errors import psf_sums
from .scene import BORDER, SIDE, SUBFIELDS, WRAP, Scene, sheared_shape, stretch
from .sums import noise_sums, total_terms
from .treatments import Treatment
from .truth import with_true_responses
from .variant import Variant

# A patchy scene has this many cells along each axis, which draw their PSFs from this many.
PATCHY_CELLS = 8
PATCHY_PSFS = 3

type Sums = Iterator[tuple[str, str, Mapping[str, float]]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment:
    """What to simulate and what to measure on it. Every variant sees every treatment of the same pixels.

    Attributes
    ----------
    trial : `str`
        ``"noise"``, ``"shear"``, ``"additive"`` or ``"psf"``; see the methods of those names.
    conditions : `Conditions`
        The sky and how it is observed.
    variants, treatments : `~collections.abc.Mapping`
        The estimators and the treatments, by label.
    settings : `~collections.abc.Mapping`
        Keywords for `measure`, such as ``sigma_h``.
    bands : `tuple` [`str`, ...]
        For the noise trial, the bands to simulate; by default their stack, as one image.
    patchy : `bool`
        For the noise trial, vary the seeing, the PSF's shape and the depth from cell to cell.
    g1 : `float`
        For the shear trial, the size of the shear: a multiple of 0.001.
    """

    trial: str
    conditions: Conditions = Conditions()
    variants: Mapping[str, Variant]
    treatments: Mapping[str, Treatment] = dataclasses.field(default_factory=lambda: {"plain": Treatment()})
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    bands: tuple[str, ...] = (STACK,)
    patchy: bool = False
    g1: float = 0.02

    def __post_init__(self) -> None:
        if self.trial not in ("noise", "shear", "additive", "psf"):
            raise InputError(f"Unknown trial {self.trial!r}; choose noise, shear, additive or psf.")
        if self.trial != "noise" and (self.patchy or self.bands != (STACK,)):
            raise InputError("Only the noise trial takes several bands or patchy conditions.")
        spoiled = [
            t for t in self.treatments.values() if t.stars or t.artifacts or t.background or t.psf_size_error
        ]
        if self.trial != "shear" and spoiled:
            raise InputError(
                "Only the shear trial can see the effect of stars, artifacts, sky or a wrong PSF."
            )

    def run(self, stream: str, index: int) -> dict[str, float]:
        """Run on one scene, and give its sums under keys "treatment/variant/quantity"."""
        row: dict[str, float] = collections.defaultdict(float)
        for treatment, variant, sums in getattr(self, self.trial)(Scene(self.conditions, stream, index)):
            for quantity, value in sums.items():
                row[f"{treatment}/{variant}/{quantity}"] += float(value)
        return dict(row)

    def noise(self, scene: Scene) -> Sums:
        """Compare the corrected response with the noiseless sky's, under a noise image and its negative."""
        names = [ONLY_BAND if band == STACK else band for band in self.bands]
        psf, depth, clean = self._observe_cells(scene)
        noise, realization = (
            {name: scene.noise(band) * depth for name, band in zip(names, self.bands, strict=True)}
            for _ in range(2)
        )
        sky = dict(zip(names, clean, strict=True))
        at_peaks = [variant.estimator().on_peaks is not None for variant in self.variants.values()]
        for label, treatment in self.treatments.items():
            level = depth**2 * (1 + treatment.variance_error)
            variance = {
                name: level * self.conditions.noise(band) ** 2
                for name, band in zip(names, self.bands, strict=True)
            }
            common = {
                "psf": psf,
                "variance": variance,
                "pixel_scale": PIXEL_SCALE,
                "border": BORDER,
                **self.settings,
            }
            noiseless = functools.partial(_measure_at, sky, common)
            for sign in (1, -1):
                catalog = measure(
                    {name: sky[name] + sign * noise[name] for name in names},
                    **common,
                    **treatment.noise_keywords(self.conditions, realization, _seed(scene)),
                )
                ideal = with_true_responses(catalog, noiseless, pixels=not all(at_peaks), peaks=any(at_peaks))
                for name, variant in self.variants.items():
                    yield label, name, {**noise_sums(variant, catalog, ideal), "subfields": SUBFIELDS**2}

    def _observe_cells(self, scene: Scene) -> tuple[np.ndarray, Any, np.ndarray]:
        """Give the PSF, the relative noise, and the noiseless image of each band."""
        spectra = scene.spectra(self.bands)
        if not self.patchy:
            return self.conditions.psf, np.float32(1), scene.observe(spectra)
        rng, grid = scene.rng, (PATCHY_CELLS,) * 2
        stamps = np.array(
            [
                dataclasses.replace(
                    self.conditions,
                    seeing=self.conditions.seeing * rng.uniform(0.85, 1.0),
                    psf_e1=rng.normal(0, 0.02),
                    psf_e2=rng.normal(0, 0.02),
                ).psf
                for _ in range(PATCHY_PSFS)
            ]
        )
        choice, depth = rng.integers(PATCHY_PSFS, size=grid), rng.uniform(0.85, 1.15, grid).astype(np.float32)
        choice_map, depth_map = (
            np.kron(a, np.ones((SIDE // PATCHY_CELLS,) * 2, a.dtype)) for a in (choice, depth)
        )
        return (
            stamps[choice],
            depth_map,
            np.choose(choice_map.astype(int), [scene.observe(spectra, stamp) for stamp in stamps]),
        )

    def shear(self, scene: Scene) -> Sums:
        """Observe a scene and its ring partner at plus and minus ``g1``, with the same noise."""
        for g1, image, seed in self._sheared_images(scene):
            for label, treatment in self.treatments.items():
                spoiled, masks = treatment.spoil(image, self.conditions, seed, SIDE, WRAP)
                catalog = self._measure(scene, spoiled, self.conditions, treatment, border=WRAP, **masks)
                for name, variant in self.variants.items():
                    we1, we2, r11, _, _, r22 = total_terms(variant, catalog)
                    sums = {"signal": we1 / g1, "we1": we1, "we2": we2, "r11": r11, "r22": r22}
                    yield label, name, sums | {"area": catalog.area}

    def psf(self, scene: Scene) -> Sums:
        """Measure the images of the shear trial with each error in the PSF model, and its negative."""
        variance = self.conditions.noise() ** 2
        for g1, image, _ in itertools.islice(self._sheared_images(scene), 2):
            for name, sums in psf_sums(image, g1, self.conditions.psf, variance, self.variants):
                yield "plain", name, sums

    def _sheared_images(self, scene: Scene) -> Iterator[tuple[float, np.ndarray, int]]:
        """Give the shear, the periodic image and a seed, for each sign of shear and each ring partner.

        The noise is stretched along with the sky. In each image it is still white noise, independent of the
        sky, but each galaxy meets the same noise at either shear, and most of the scatter cancels.
        """
        white = scipy.fft.rfft2(scene.rng.standard_normal(scene.shape, np.float32)) * np.float32(
            self.conditions.noise()
        )
        for partner in (False, True):
            sky, seed = scene.spectra(ring_partner=partner)[0], _seed(scene)
            dx, dy = scene.rng.uniform(size=2)
            for g1 in (self.g1, -self.g1):
                shape = sheared_shape(SIDE, g1)
                kx, ky = wave_grid(shape)
                amplitude = np.sqrt(self.conditions.noise_power(shape) * (1 - g1**2), dtype=np.float32)
                spectrum = stretch(sky, shape) * psf_spectrum(self.conditions.psf, shape)
                spectrum += stretch(-white if partner else white, shape) * amplitude
                spectrum *= np.exp(1j * kx * dx).astype(np.complex64) * np.exp(1j * ky * dy).astype(
                    np.complex64
                )
                yield g1, scipy.fft.irfft2(spectrum, shape), seed

    def additive(self, scene: Scene) -> Sums:
        """Observe one sky with the PSF as it is and turned by 90 degrees, under noise and its negative.

        Turning the PSF negates the additive bias and keeps the galaxies' shapes, so half the difference is
        the bias with no shape noise.
        """
        spectrum, noise = scene.spectra()[0], scene.noise()
        turned = dataclasses.replace(
            self.conditions, psf_e1=-self.conditions.psf_e1, psf_e2=-self.conditions.psf_e2
        )
        for sign, conditions in ((1, self.conditions), (-1, turned)):
            clean = scene.observe(spectrum, conditions.psf)
            for (label, treatment), flip in itertools.product(self.treatments.items(), (1, -1)):
                catalog = self._measure(scene, clean + flip * noise, conditions, treatment, border=BORDER)
                for name, variant in self.variants.items():
                    we1, we2, r11, _, _, r22 = total_terms(variant, catalog)
                    yield label, name, {"we1": sign * we1, "we2": sign * we2, "r11": r11, "r22": r22}

    def _measure(
        self, scene: Scene, image: np.ndarray, conditions: Conditions, treatment: Treatment, **keywords: Any
    ) -> ModeCatalog:
        realization = (
            conditions.draw_noise(scene.rng, image.shape) if treatment.noise_from == "realization" else None
        )
        return measure(
            image,
            treatment.psf_model(conditions),
            conditions.noise() ** 2 * (1 + treatment.variance_error),
            PIXEL_SCALE,
            **treatment.noise_keywords(conditions, realization, _seed(scene) if treatment.added_noise else 0),
            **self.settings,
            **keywords,
        )


def _measure_at(image: Any, keywords: Mapping[str, Any], positions: np.ndarray) -> ModeCatalog:
    return measure(image, **keywords, positions=positions)


def _seed(scene: Scene) -> int:
    return int(scene.rng.integers(2**62))
