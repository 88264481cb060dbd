"""`AnacalSurveyTask`: the sum of all tracts."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import Any

from lsst.pipe.base import PipelineTask, PipelineTaskConfig, PipelineTaskConnections, Struct
from lsst.pipe.base import connectionTypes as cT

from ..errors import InputError
from .measure_config import TRACT
from .tables import read_sums, shear_table


class AnacalSurveyConnections(PipelineTaskConnections, dimensions=("skymap",)):
    """Each tract's shear in, the survey's out."""

    tracts = cT.Input(
        "anacal_shear",
        doc="Each tract's sums.",
        storageClass="ArrowAstropy",
        dimensions=TRACT,
        multiple=True,
        deferLoad=True,
    )
    survey = cT.Output(
        "anacal_survey_shear",
        doc="The survey's mean shear.",
        storageClass="ArrowAstropy",
        dimensions=("skymap",),
    )


class AnacalSurveyConfig(PipelineTaskConfig, pipelineConnections=AnacalSurveyConnections):
    """`AnacalSurveyTask` has no settings."""


class AnacalSurveyTask(PipelineTask):
    """Add the sums of every tract, and solve for one shear per estimator and sample."""

    ConfigClass = AnacalSurveyConfig
    _DefaultName = "anacalSurvey"

    def run(self, tracts: Sequence[Any]) -> Struct:  # type: ignore[override]
        """Sum Butler handles to ``anacal_shear`` tables into the table ``survey``."""
        tables = {
            handle.dataId["tract"]: handle.get() for handle in sorted(tracts, key=lambda h: h.dataId["tract"])
        }
        sums = {tract: read_sums(table) for tract, table in tables.items()}
        first = next(iter(tables))
        for tract, table in tables.items():
            if (
                sums[tract].keys() != sums[first].keys()
                or table.meta["samples"] != tables[first].meta["samples"]
            ):
                raise InputError(f"Tracts {first} and {tract} were run with different estimators or samples.")
        removed = all(table.meta["tract_overlaps_removed"] for table in tables.values())
        if not removed and len(tables) > 1:
            self.log.warning(
                "Tract overlaps were not removed, so any sky that tracts share counts twice; set use_skymap."
            )
        survey = shear_table(
            {key: functools.reduce(operator.add, (own[key] for own in sums.values())) for key in sums[first]},
            tracts=list(tables),
            tracts_with_failures=[tract for tract, table in tables.items() if table.meta["failed_patches"]],
            tract_overlaps_removed=removed,
            samples=tables[first].meta["samples"],
        )
        return Struct(survey=survey)
