"""`AnacalShearTask`: from the modes of a tract's patches to its objects and mean shear."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import threadpoolctl
from lsst.pex.config import DictField, Field, ListField, RangeField
from lsst.pipe.base import PipelineTask, PipelineTaskConfig, Struct
from lsst.pipe.base import connectionTypes as cT

from ..errors import EstimatorError
from ..modes.arrays import measure
from ..modes.preselection import NEIGHBOURS
from ..results.summary import WHOLE_SAMPLE, Sums, column_prefix, square_regions, sum_by
from ..results.tables import (
    OVERLAPS_DOC,
    TableBuilder,
    estimator_columns,
    listed,
    object_columns,
    shear_table,
)
from ..sky.frame import Frame
from .estimator_config import EstimatorFields
from .measure_config import TRACT, AnacalMeasureConfig
from .tract import PatchInputs, PatchStream

if TYPE_CHECKING:
    from ..estimators.estimator import Estimator


class AnacalShearConnections(PatchInputs, dimensions=TRACT):
    """Modes and noise in, objects and shear out."""

    objects = cT.Output(
        "anacal_object", doc="Each object's terms.", storageClass="ArrowAstropy", dimensions=TRACT
    )
    shear = cT.Output(
        "anacal_shear", doc="The mean shear, and its sums.", storageClass="ArrowAstropy", dimensions=TRACT
    )
    txpipe = cT.Output(
        "anacal_txpipe", doc="The export for TXPipe.", storageClass="ArrowAstropy", dimensions=TRACT
    )

    def __init__(self, *, config: AnacalShearConfig) -> None:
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
    jackknife_size = RangeField("Side of the jackknife regions, in pixels.", dtype=int, default=150, min=16)
    txpipe_estimator = Field[str](
        "The estimator, one of estimators, to export for TXPipe. It needs added noise.",
        default=None,
        optional=True,
    )

    def selections(self, bands: Sequence[str]) -> dict[tuple[str, str], Estimator]:
        """Give the estimator to run for each name of an estimator and of a sample."""
        from ..estimators.samples import sample_weight

        selections = {}
        for name in self.estimators:
            selections[name, WHOLE_SAMPLE] = estimator = self.build_estimator(name)
            for sample, expression in self.samples.items():
                selections[name, sample] = estimator.times(sample_weight(expression, bands))
        return selections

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

    def accepts(self, measure_config: AnacalMeasureConfig) -> bool:
        """Check, for a pipeline contract, that these estimators can run on what that config measures.

        They are tried on an empty image, which raises the error that a real tract would.
        """
        from ..estimators.objects import object_weights

        settings = measure_config.settings((measure_config.sigma_h or 0.52) / 2.6)
        psf = np.exp(-np.add.outer(*[np.arange(-10, 11) ** 2] * 2) / 6)
        images = dict.fromkeys(measure_config.bands, np.zeros((32, 32)))
        catalog = measure(images, psf, 1.0, **vars(settings), positions=[] if measure_config.forced else None)
        for estimator in self.selections(list(measure_config.bands)).values():
            object_weights(estimator, catalog)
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
        data_id = butlerQC.quantum.dataId
        skymap = data_id.records["skymap"] if data_id.hasRecords() else None
        count = (skymap.patch_nx_max or 0) * (skymap.patch_ny_max or 0) if skymap else 0
        butlerQC.put(
            self.run(**butlerQC.get(inputRefs), tract=data_id["tract"], patches=range(count)), outputRefs
        )

    def run(  # type: ignore[override]
        self, modes: Sequence[Any], noise: Sequence[Any], *, tract: int, patches: Sequence[int] = ()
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

        Returns
        -------
        result : `lsst.pipe.base.Struct`
            The tables ``objects`` and ``shear``, and ``txpipe`` if configured.
        """
        from ..estimators.objects import apply_estimator
        from ..results.export import export_txpipe

        stream = PatchStream(modes, noise)
        capacity = stream.count_rows()
        objects, export = TableBuilder(capacity), TableBuilder(capacity)
        regions = collections.defaultdict(list)
        corrections: dict[tuple[str, str], float] = collections.defaultdict(float)
        area = 0.0
        with threadpoolctl.threadpool_limits(1):
            for patch, catalog in stream:
                frame = Frame.from_table(catalog.modes)
                columns = object_columns(catalog, frame, tract, patch)
                labels = square_regions(catalog.modes["x"], catalog.modes["y"], self.config.jackknife_size)
                # Every peak has a row, so that stars and other objects with no weight can be found too.
                keep = np.min([catalog.modes[name] for name in NEIGHBOURS], axis=0) > 0
                keep |= catalog.forced
                selections = self.config.selections(catalog.bands)
                for key, estimator in selections.items():
                    result = apply_estimator(estimator, catalog)
                    terms = frame.terms(result.values)
                    keep |= result.weight != 0
                    corrections[key] += result.correction
                    columns += estimator_columns(column_prefix(*key), result.weight, terms)
                    regions[key].append(sum_by(labels, terms))
                objects.append(columns, np.flatnonzero(keep))
                area += catalog.area
                if self.config.txpipe_estimator is not None:
                    table = export_txpipe(catalog, selections[self.config.txpipe_estimator, WHOLE_SAMPLE])
                    export.append(list(table.columns.values()), np.arange(len(table)))

        sums = {
            key: Sums.from_regions(
                sum_by(*map(np.concatenate, zip(*parts, strict=True)))[1], area, corrections[key]
            )
            for key, parts in regions.items()
        }
        constants = {
            "tract_overlaps_removed": (stream.meta["tract_overlaps_removed"], "", OVERLAPS_DOC),
            "added_noise": (
                stream.meta["added_noise"],
                "",
                "Whether the modes were measured with added noise",
            ),
        }
        lists = {
            name: listed(values, f"The {name.replace('_', ' ')}")
            for name, values in self._account(stream, patches).items()
        }
        for (estimator_name, sample), s in sums.items():
            if s.caution:
                self.log.warning("%s, %s: %s", estimator_name, sample, s.caution)
            self.log.info(
                "%s, %s: g1 = %.5f +- %.5f, g2 = %.5f +- %.5f",
                estimator_name,
                sample,
                *np.c_[s.shear, s.error].flat,
            )
        result_tables = {
            "objects": objects.finish(**constants),
            "shear": shear_table(sums, self.config.samples, **constants, **lists),
        }
        if self.config.txpipe_estimator is not None:
            result_tables["txpipe"] = export.finish(**constants)
        return Struct(**result_tables)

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
