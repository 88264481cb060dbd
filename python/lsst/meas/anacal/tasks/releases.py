"""What ``anacalMeasure`` must be told about each of Rubin's data releases."""

from __future__ import annotations

from typing import Any, NamedTuple

from lsst.daf.butler import MissingDatasetTypeError


class Release(NamedTuple):
    """The dataset type and storage class of a release's coadds, and the dataset type of its object table."""

    coadds: str
    coadd_type: str
    objects: str = "object"


RELEASES = {
    "dp2": Release("deep_coadd", "CellCoadd"),
    "dp1": Release("deep_coadd", "ExposureF"),
    "hsc": Release("deepCoadd_calexp", "ExposureF", "objectTable_tract"),
    "drp": Release("deep_coadd_cell_predetection", "MultipleCellCoadd"),
}


def find_release(butler: Any) -> str | None:
    """Name the first release whose coadds and skymap are in a Butler's collections, or give `None`."""

    def storage_class(name: str) -> str | None:
        try:
            found = butler.query_datasets(name, limit=1, find_first=False, explain=False)
        except MissingDatasetTypeError:
            return None
        return found[0].datasetType.storageClass_name if found else None

    if storage_class("skyMap") is None:
        return None
    return next((name for name, r in RELEASES.items() if storage_class(r.coadds) == r.coadd_type), None)
