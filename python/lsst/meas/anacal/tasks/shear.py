"""`AnacalShearTask`: from the modes of a tract's patches to its objects, galaxies and mean shear."""

from __future__ import annotations

import pkgutil
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import threadpoolctl
from astropy.table import Table
from lsst.pex.config import ConfigField, DictField, Field, ListField, RangeField
from lsst.pipe.base import PipelineTask, PipelineTaskConfig, Struct
from lsst.pipe.base import connectionTypes as cT
from lsst.sphgeom import ConvexPolygon

from ..errors import AnacalWarning, EstimatorError, InputError
from ..modes.arrays import measure
from ..results.blinding import FILE_VARIABLE, PASSPHRASE_VARIABLE, Blinding
from ..results.matching import MATCH_RADIUS, RUBIN_COLUMNS, match_objects
from ..results.summary import WHOLE_SAMPLE, Sums
from ..results.tables import COLOUR_DOC, listed, shear_table
from ..sky.geometry import count_tiles
from ..sky.placement import OVERLAPS_DOC
from .bins_config import BinsConfig, BinsRun
from .estimator_config import EstimatorFields
from .extinction_config import ExtinctionConfig
from .measure_config import TRACT, AnacalMeasureConfig
from .object_inputs import GALAXIES, named_after, tract_output
from .psf_colour_config import PsfColourConfig
from .tract import PatchInputs, PatchStream

if TYPE_CHECKING:
    from ..estimators.estimator import Estimator
    from ..estimators.sample_sets import SampleSet
    from ..results.export import Redshift


class AnacalShearConnections(PatchInputs, dimensions=TRACT):
    """Modes and noise in; objects, galaxies and shear out."""

    reference = cT.Input(
        "object",
        doc="The catalog whose ids the galaxies get, with match.",
        storageClass="ArrowAstropy",
        dimensions=TRACT,
        deferLoad=True,
        # A tract that lacks it is then an error, and is not silently left out.
        deferGraphConstraint=True,
        minimum=0,
    )
    psf_colour = cT.Input(
        "anacal_psf_colour",
        doc="The slopes of the PSF with colour, if psf_colour.source is 'stars'.",
        storageClass="ArrowAstropy",
        dimensions=TRACT,
        deferGraphConstraint=True,
        minimum=0,
    )
    objects = tract_output("anacal_object", "Each object's terms.")
    galaxies = tract_output(GALAXIES, "Each galaxy's terms. By default its name follows that of objects.")
    shear = tract_output("anacal_shear", "The mean shear, and its sums.")
    nz = tract_output("anacal_nz", "The redshift distribution of each bin, if there are bins.")
    txpipe = tract_output("anacal_txpipe", "The export for TXPipe.")

    def __init__(self, *, config: AnacalShearConfig) -> None:
        self.galaxies = named_after(self.galaxies, self.objects)
        if not config.match:
            del self.reference
        if config.psf_colour.source != "stars":
            del self.psf_colour
        if config.bins.learned is None:
            del self.nz
        if config.txpipe_estimator is None:
            del self.txpipe


class AnacalShearConfig(PipelineTaskConfig, EstimatorFields, pipelineConnections=AnacalShearConnections):
    """The estimators and samples that `AnacalShearTask` runs."""

    estimators = ListField[str]("Names of the estimators.", default=["paper", "exact"], minLength=1)
    samples = DictField[str, str](
        "Samples besides 'all', each a smooth expression such as 'between(i, 22, 24, 0.3) * below(g - r, "
        "0.5, 0.3)'.",
        default={},
    )
    bins = ConfigField[BinsConfig]("Redshift bins, which become the samples bin1, bin2 and so on.")
    jackknife_size = RangeField("Side of the jackknife regions, in pixels.", dtype=int, default=150, min=16)
    large_shear = Field[bool](
        "Divide by the response across the mean shear, which is right at every order in a uniform shear?",
        default=False,
    )
    extinction = ConfigField[ExtinctionConfig]("The correction of fluxes for Galactic extinction.")
    psf_colour = ConfigField[PsfColourConfig]("The correction for a PSF that depends on colour.")
    require_blinding = Field[bool](
        "Fail if the environment holds no blinding passphrase, as a batch job's may not?", default=False
    )
    txpipe_estimator = Field[str](
        "The estimator, one of estimators, to export for TXPipe. It needs added noise.",
        default=None,
        optional=True,
    )
    txpipe_redshift = Field[str](
        "The import path of a function that gives the export's redshifts; see export_txpipe.",
        default=None,
        optional=True,
    )
    match = Field[bool]("Give each galaxy the objectId of its match in connections.reference?", default=False)
    match_radius = RangeField(
        "Largest distance of a match, in arcsec.", dtype=float, default=MATCH_RADIUS, min=0.001, max=60.0
    )
    match_columns = ListField[str](
        "The columns of connections.reference that hold the id, and RA and Dec in degrees.",
        default=list(RUBIN_COLUMNS),
        length=3,
    )

    def redshift(self) -> Redshift | None:
        """Import the function that ``txpipe_redshift`` names."""
        if self.txpipe_redshift is None:
            return None
        try:
            function = pkgutil.resolve_name(self.txpipe_redshift)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"Cannot import txpipe_redshift = {self.txpipe_redshift!r}: {error}") from error
        if not callable(function):
            raise InputError(f"txpipe_redshift = {self.txpipe_redshift!r} is not a function.")
        return function

    def selections(self, bands: Sequence[str]) -> dict[tuple[str, str], Estimator]:
        """Give the estimator to run for each name of an estimator and of a sample."""
        from ..estimators.samples import sample_weight

        selections = {}
        for name in self.estimators:
            selections[name, WHOLE_SAMPLE] = estimator = self.build_estimator(name)
            for sample, expression in self.samples.items():
                selections[name, sample] = estimator.times(sample_weight(expression, bands))
        return selections

    def sample_sets(self, estimator: str, bands: Sequence[str]) -> list[SampleSet]:
        """Give the samples, besides the whole catalog, that an estimator is run on."""
        from ..estimators.sample_sets import SampleSet
        from ..estimators.samples import sample_weight

        sets = [SampleSet((name,), sample_weight(text, bands)) for name, text in self.samples.items()]
        return [*sets, bins.samples] if (bins := self.bins.build()) else sets

    def validate(self) -> None:
        """Refuse a config that could not run."""
        super().validate()
        self.check_estimators(list(self.estimators))
        for sample in self.samples:
            if sample == WHOLE_SAMPLE or not f"_{sample}".isidentifier():
                raise EstimatorError(
                    f"A sample cannot be called {sample!r}: use letters, digits and _, and not 'all'."
                )
        if self.txpipe_estimator not in (None, *self.estimators):
            raise EstimatorError(
                f"txpipe_estimator = {self.txpipe_estimator!r} is not among {list(self.estimators)}."
            )
        if self.redshift() is not None and self.txpipe_estimator is None:
            raise InputError("txpipe_redshift has no effect without txpipe_estimator.")
        if self.txpipe_estimator is not None and self.psf_colour.source != "none":
            raise InputError("The export for TXPipe cannot be corrected for colour; run the two apart.")

    def accepts(self, measure_config: AnacalMeasureConfig) -> bool:
        """Check, for a pipeline contract, that these estimators can run on what that config measures.

        They are tried on an empty image, which raises the error that a real tract would.
        """
        from ..estimators.objects import object_weights

        settings = measure_config.settings((measure_config.sigma_h or 0.52) / 2.6)
        psf = np.exp(-np.add.outer(*[np.arange(-10, 11) ** 2] * 2) / 6)
        images = dict.fromkeys(measure_config.all_bands, np.zeros((32, 32)))
        catalog = measure(images, psf, 1.0, **vars(settings), positions=[] if measure_config.forced else None)
        for estimator in self.selections(catalog.bands).values():
            object_weights(estimator, catalog)
        self.extinction.check(catalog.bands)
        self.bins.check(catalog, self.samples)
        if self.txpipe_estimator is not None and not measure_config.added_noise:
            raise EstimatorError("The export for TXPipe needs the measurement's added_noise=True.")
        return True


class AnacalShearTask(PipelineTask):
    """Run each estimator on each sample, patch by patch, and sum the tract."""

    ConfigClass = AnacalShearConfig
    _DefaultName = "anacalShear"
    config: AnacalShearConfig

    def runQuantum(self, butlerQC: Any, inputRefs: Any, outputRefs: Any) -> None:
        """Run on one tract."""
        data_id, inputs = butlerQC.quantum.dataId, butlerQC.get(inputRefs)
        patches = _patches_of_tract(data_id, inputs["noise"])
        butlerQC.put(self.run(**inputs, tract=data_id["tract"], patches=patches), outputRefs)

    def run(  # type: ignore[override]
        self,
        modes: Sequence[Any],
        noise: Sequence[Any],
        *,
        tract: int,
        patches: Sequence[int] = (),
        reference: Any = None,
        psf_colour: Table | None = None,
    ) -> Struct:
        """Estimate the shear of one tract.

        Parameters
        ----------
        modes, noise : `~collections.abc.Sequence`
            Butler handles to the tables of each patch.
        tract : `int`
            The tract's number.
        patches : `~collections.abc.Sequence` [`int`]
            All the patches of the tract, so that those with no tables can be listed.
        reference : optional
            A Butler handle to the catalog to match; needed if ``config.match``.
        psf_colour : `astropy.table.Table`, optional
            The slopes fitted to stars; needed if ``config.psf_colour.source`` is "stars".

        Returns
        -------
        result : `lsst.pipe.base.Struct`
            The tables ``objects``, ``galaxies`` and ``shear``, and ``nz`` and ``txpipe`` if configured.
        """
        from ..results.export import TxpipeTable
        from ..results.shear import direction_caution
        from ..results.tract import TractTables

        config, stream = self.config, PatchStream(modes, noise)
        others = self._read_reference(reference, tract)
        correction, blinding = config.psf_colour.correction(psf_colour), self._blinding()
        estimators = {name: config.build_estimator(name) for name in config.estimators}
        capacity = stream.count_rows()
        tables = TractTables(tract, capacity, config.jackknife_size, colour=correction, blinding=blinding)
        export = TxpipeTable(capacity, config.redshift())
        bins = BinsRun(config.bins)
        deredden, cautions = config.extinction.corrector(), set()
        with warnings.catch_warnings(record=True) as caught, threadpoolctl.threadpool_limits(1):
            warnings.simplefilter("always", AnacalWarning)
            for patch, observed in stream:
                catalog = deredden(observed)
                bins.add(catalog)
                samples = {name: config.sample_sets(name, catalog.bands) for name in estimators}
                tables.add(patch, catalog, estimators, samples)
                if config.txpipe_estimator is not None:
                    export.add(catalog, estimators[config.txpipe_estimator])
                for name in estimators if config.large_shear else ():
                    if caution := direction_caution(estimators[name], catalog):
                        cautions.add(f"{name}: {caution}")
        for caution in sorted(cautions.union(str(warning.message) for warning in caught)):
            self.log.warning("%s", caution)

        constants = {
            "tract_overlaps_removed": (stream.meta["tract_overlaps_removed"], "", OVERLAPS_DOC),
            "added_noise": (
                stream.meta["added_noise"],
                "",
                "Whether the modes were measured with added noise",
            ),
            "colour_corrected": (correction is not None, "", COLOUR_DOC),
            **config.extinction.constants(),
            **blinding.constants,
        }
        lists = {
            name: listed(values, f"The {name.replace('_', ' ')}")
            for name, values in self._account(stream, patches).items()
        }
        sums = tables.sums(large_shear=config.large_shear)
        self._report(sums)
        results = tables.finish(**constants) | {
            "shear": shear_table(sums, {**config.samples, **bins.definitions}, **constants, **lists)
        }
        results |= bins.finish(self, list(estimators))
        if others is not None:
            results["galaxies"] = self._match(results["galaxies"], others)
        if config.txpipe_estimator is not None:
            results["txpipe"] = export.finish(**constants)
        return Struct(**results)

    def _blinding(self) -> Blinding:
        blinding = Blinding.from_environment()
        if blinding:
            self.log.info("The shears are blinded.")
        elif self.config.require_blinding:
            raise InputError(
                f"require_blinding is set, but neither {PASSPHRASE_VARIABLE} nor {FILE_VARIABLE} is in this "
                "job's environment."
            )
        return blinding

    def _read_reference(self, handle: Any, tract: int) -> Table | None:
        """Read the columns to match, before the work that a mistake in them would waste."""
        name, columns = self.config.connections.reference, list(self.config.match_columns)
        if not self.config.match:
            if handle is not None:
                raise InputError("A reference catalog was given, but match is not set.")
            return None
        if handle is None:
            raise InputError(f"match is set, but tract {tract} has no {name!r}; see connections.reference.")
        if missing := sorted(set(columns) - set(handle.get(component="columns"))):
            raise InputError(f"The catalog {name!r} lacks the columns {missing}; see match_columns.")
        return handle.get(parameters={"columns": columns})

    def _match(self, galaxies: Table, reference: Table) -> Table:
        radius, columns = self.config.match_radius, list(self.config.match_columns)
        matched = match_objects(galaxies, reference, radius=radius, columns=columns)
        self.metadata["n_matched"] = count = int(np.isfinite(matched["match_distance"]).sum())
        tell = self.log.warning if len(matched) and not count else self.log.info
        tell("%d of %d galaxies have a match within %g arcsec.", count, len(matched), radius)
        return matched

    def _report(self, sums: dict[tuple[str, str], Sums]) -> None:
        for (estimator, sample), own in sums.items():
            if own.caution:
                self.log.warning("%s, %s: %s", estimator, sample, own.caution)
            values = np.c_[own.shear, own.error].flat
            self.log.info("%s, %s: g1 = %.5f +- %.5f, g2 = %.5f +- %.5f", estimator, sample, *values)

    def _account(self, stream: PatchStream, patches: Sequence[int]) -> dict[str, list[int]]:
        """List the patches that were used, that failed and that are missing, here and in the metadata."""
        lists = {
            "used_patches": stream.used,
            "failed_patches": list(stream.failed),
            "missing_patches": sorted(set(patches) - {*stream.used, *stream.failed}),
        }
        for name, values in lists.items():
            self.metadata[f"n_{name}"] = len(values)
            if values:
                self.metadata[name] = values
        for patch, cause in stream.failed.items():
            self.log.warning("Patch %d failed and is left out: %s", patch, cause)
        if lists["missing_patches"]:
            self.log.info("Patches with no catalog: %s.", lists["missing_patches"])
        return lists


def _patches_of_tract(data_id: Any, noise: Sequence[Any]) -> range:
    """Give the numbers of a tract's patches, from its region and the size of a measured patch.

    The skymap's record holds only the number of patches of its largest tract.
    """
    if not data_id.hasRecords():
        return range(0)
    skymap, region = data_id.records["skymap"], data_id.records["tract"].region
    most = (skymap.patch_nx_max or 0) * (skymap.patch_ny_max or 0)
    corners = region.getVertices() if isinstance(region, ConvexPolygon) else []
    if len(corners) != 4:
        return range(most)
    # Patches are numbered from a corner, and only those on the far edges can be cut short.
    for handle in sorted(noise, key=lambda handle: handle.dataId["patch"]):
        cells = handle.get()
        if "failure" not in cells.columns:
            side = max(max(cells[f"{axis}_stop"]) - min(cells[f"{axis}_start"]) for axis in "xy")
            count = count_tiles(np.array([list(c) for c in corners]), side * cells["pixel_scale"][0])
            return range(min(most, count))
    return range(most)
