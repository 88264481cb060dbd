"""``meas-anacal show``: the shear of each tract, and why it is missing or out of date."""

from __future__ import annotations

import collections
import math
from typing import Any, NamedTuple

import click

from .pipetask import OUTPUT_COLLECTION

type _Tract = tuple[str, int]


class _Dated(NamedTuple):
    """A dataset, and when it was stored."""

    ref: Any
    date: Any


@click.command()
@click.argument("repository")
@click.option("--collection", default=OUTPUT_COLLECTION, help="The output collection of the run.")
def show(repository: str, collection: str) -> None:
    """Print the shear of each tract in REPOSITORY."""
    from ..ingest.repository import open_butler

    with open_butler(repository) as butler:
        print_results(butler, collection)


def print_results(butler: Any, collection: str) -> None:
    """Print every tract that was measured in a collection, and fail if none has a shear."""
    from lsst.daf.butler import MissingCollectionError

    try:
        butler.collections.get_info(collection)
    except MissingCollectionError as error:
        chains = [info.name for info in butler.collections.query_info("*") if info.children]
        advice = f"Choose one of {chains[:10]} with --collection." if chains else "Has pipetask been run?"
        raise click.ClickException(
            f"There is no anacal_shear, nor any collection {collection!r}. {advice}"
        ) from error
    shears, noises = (_find(butler, name, collection) for name in ("anacal_shear", "anacal_noise"))
    for tract in sorted({*shears, *noises}):
        title = f"Tract {tract[1]} of {tract[0]}"
        if tract not in shears:
            click.echo(f"{title} has no shear: {_why_none(butler, noises[tract])}")
            continue
        shear = shears[tract][0]
        table = butler.get(shear.ref)
        failed = f", failed patches {table['failed_patches'][0]}" if table["failed_patches"][0] else ""
        click.echo(f"{title}: {table['area'][0]:.3g} square arcmin{failed}")
        if stale := _why_stale(butler, collection, tract, shear, noises[tract]):
            click.echo(f"  STALE: {stale}")
        elif failed:
            click.echo(f"  {_failures(butler, noises[tract])}")
        for row in table:
            if math.isfinite(row["g1_err"]):
                click.echo(f"  {describe(row)}")
            else:
                click.echo(f"  {_name(row):<8}  no shear: {_why_no_sources(butler, shear.ref, row)}")
    if not shears:
        raise click.ClickException(
            f"There is no anacal_shear in the collection {collection!r}."
            + " No patch was measured in it either: check the bands and the log of pipetask." * (not noises)
        )


def describe(row: Any) -> str:
    """Put a row of ``anacal_shear`` on one line."""
    shear = "   ".join(f"g{i} = {row[f'g{i}']:+.4f} ± {row[f'g{i}_err']:.4f}" for i in (1, 2))
    return f"{_name(row):<8}  {shear}   n_eff = {row['n_eff']:.1f} per square arcmin"


def _name(row: Any) -> str:
    return row["estimator"] if row["sample"] == "all" else f"{row['estimator']}, {row['sample']}"


def _find(butler: Any, name: str, collection: str, **data_id: Any) -> dict[_Tract, list[_Dated]]:
    """List the datasets of a type that a search of the collection finds, by tract."""
    from lsst.daf.butler import MissingDatasetTypeError

    found: dict[_Tract, list[_Dated]] = collections.defaultdict(list)
    try:
        kind = butler.get_dataset_type(name)
    except MissingDatasetTypeError:
        return found
    with butler.query() as query:
        search = query.join_dataset_search(kind, collection).where(data_id)
        fields = {name: {"dataset_id", "run", "ingest_date"}}
        for row in search.general(kind.dimensions, dataset_fields=fields, find_first=True).iter_tuples(kind):
            dated = _Dated(row.refs[0], row.raw_row[f"{name}.ingest_date"])
            found[row.data_id["skymap"], row.data_id["tract"]].append(dated)
    return found


def _why_stale(butler: Any, collection: str, tract: _Tract, shear: _Dated, noises: list[_Dated]) -> str:
    """Say what was stored for a tract after its shear, or nothing if the shear is up to date."""
    if later := [noise for noise in noises if noise.date > shear.date]:
        return (
            f"this is from the run {shear.ref.run}. The tract was measured again in {later[0].ref.run}, "
            f"which gave no shear: {_why_none(butler, later)}"
        )
    place = {"skymap": tract[0], "tract": tract[1]}
    # A quantum that finds no work, or that crashes, leaves only its log.
    logs = _find(butler, "anacalMeasure_log", collection, **place)[tract]
    if later := [log for log in logs if log.date > shear.date]:
        return (
            f"this is from the run {shear.ref.run}. The later run {later[0].ref.run} measured no patch of "
            "the tract: it found no usable pixel, or failed. Its anacalMeasure_log says which."
        )
    measured = max((noise.date for noise in noises), default=shear.date)
    coadds = _find(butler, "deep_coadd", collection, **place)[tract]
    if bands := sorted({coadd.ref.dataId["band"] for coadd in coadds if coadd.date > measured}):
        return (
            f"coadds in {', '.join(bands)} were stored after the measurement. Run pipetask again to use them."
        )
    return ""


def _why_none(butler: Any, noises: list[_Dated]) -> str:
    return _failures(butler, noises) or "anacalShear failed or was not run; see the log of pipetask."


def _failures(butler: Any, noises: list[_Dated]) -> str:
    """Give the causes that failed patches have left in place of their noise tables."""
    patches = collections.defaultdict(list)
    for noise in noises:
        if "failure" in (table := butler.get(noise.ref)).columns:
            patches[str(table["failure"][0])].append(noise.ref.dataId["patch"])
    return " ".join(f"Patches {sorted(numbers)} failed. {cause}" for cause, numbers in patches.items())


def _why_no_sources(butler: Any, shear: Any, row: Any) -> str:
    """Explain a row whose error is infinite."""
    from ..modes.status import Flag

    if row["n_regions"]:
        return "its sources lie in one jackknife region, or are too few, so there is no error to give."
    if not row["area"]:
        return "no sources, since every pixel is masked or too close to a mask or an edge."
    objects = butler.get(
        "anacal_object", shear.dataId, collections=shear.run, parameters={"columns": ["flags"]}
    )
    flags = objects["flags"]
    if not len(flags):
        return "no sources, since nothing rises above the noise. Check the image, and its variance."
    if flags.all():
        names = [str(flag.name) for flag in Flag if (flags & flag.value).any()]
        return f"no sources, since all {len(flags)} detections are flagged ({', '.join(names)})."
    return (
        f"no sources, since none of the {len(flags)} detections has any weight: they are too faint, are as "
        "small as stars, or lie outside the sample. Check the PSF and the variance."
    )
