"""``meas-anacal show``: the shear of each tract, and why it is missing or out of date."""

from __future__ import annotations

import math
from typing import Any

import click

from ..report.stored import Stored
from .pipetask import OUTPUT_COLLECTION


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
    stored = Stored(butler, collection)
    shears = stored.by_tract("anacal_shear")
    for tract in sorted({*shears, *stored.by_tract("anacal_noise")}):
        noises = stored.of_tract("anacal_noise", tract)
        if tract not in shears:
            click.echo(f"{tract} has no shear: {stored.why_no_shear(noises)}")
            continue
        shear = shears[tract][0]
        table = butler.get(shear.ref)
        failed = f", failed patches {table['failed_patches'][0]}" if table["failed_patches"][0] else ""
        blinded = " (BLINDED)" * ("blinded" in table.columns and bool(table["blinded"][0]))
        click.echo(f"{tract}: {table['area'][0]:.3g} square arcmin{failed}{blinded}")
        if stale := stored.why_stale(tract, shear, noises):
            click.echo(f"  STALE: {stale}")
        elif failed:
            click.echo(f"  {stored.failures(noises)}")
        for row in table:
            if math.isfinite(row["g1_err"]):
                click.echo(f"  {describe(row)}")
            else:
                click.echo(f"  {_name(row):<8}  no shear: {stored.why_no_sources(shear, row)}")
    if not shears:
        raise click.ClickException(
            f"There is no anacal_shear in the collection {collection!r}."
            + " No patch was measured in it either: check the bands and the log of pipetask."
            * (not stored.by_tract("anacal_noise"))
        )


def describe(row: Any) -> str:
    """Put a row of ``anacal_shear`` on one line."""
    shear = "   ".join(f"g{i} = {row[f'g{i}']:+.4f} ± {row[f'g{i}_err']:.4f}" for i in (1, 2))
    return f"{_name(row):<8}  {shear}   n_eff = {row['n_eff']:.1f} per square arcmin"


def _name(row: Any) -> str:
    return row["estimator"] if row["sample"] == "all" else f"{row['estimator']}, {row['sample']}"
