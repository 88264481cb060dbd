"""The commands that put images into a repository and show what came out."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

import click

from .pipetask import OUTPUT_COLLECTION, PACKAGE, pipetask_command

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("repository", type=click.Path(file_okay=False, path_type=Path))
@click.argument("image", type=_FILE)
@click.option("--psf", type=_FILE, help="The PSF: an image, or a cube with a plane for each band.")
@click.option("--bands", "--band", default="i", help="The band of each plane, as 'g,r,i' or 'gri'.")
@click.option("--variance", type=_FILE, help="The variance, if IMAGE has no VARIANCE extension.")
@click.option("--mask", type=_FILE, help="The mask, if IMAGE has no MASK extension.")
@click.option(
    "--zero-point", type=float, help="AB magnitude of one count, if the file does not give its unit."
)
@click.option("--pixel-scale", type=float, help="Arcsec per pixel, if the file has no WCS.")
@click.option("--skymap", default="images", help="Name of the skymap to create or add to.")
@click.option("--tract", default=0, type=click.IntRange(0, 99_999), help="The tract that the image becomes.")
@click.option("--collection", default="coadds", help="The collection to store into.")
def ingest(repository: Path, bands: str, skymap: str, tract: int, collection: str, **files: Any) -> None:
    """Put a FITS IMAGE and its PSF into REPOSITORY, which is created if need be."""
    from ..ingest.fits import FitsSource
    from ..ingest.repository import open_repository, put_tract
    from ..tasks.measure_config import AnacalMeasureConfig

    names = bands.replace(",", " ").split()
    if len(names) == 1 and set(names[0]) <= set("ugrizy"):
        names = list(names[0])
    mosaics = FitsSource(**files).read(names)
    with open_repository(repository) as butler:
        count = put_tract(butler, mosaics, skymap=skymap, tract=tract, collection=collection)
    click.echo(
        f"Stored {count} patch{'es' * (count > 1)} in {', '.join(names)}, as tract {tract} of skymap "
        f"{skymap!r}. To measure:"
    )
    default = set(names) & set(AnacalMeasureConfig().bands)
    options = [] if default else ["-c", f"anacalMeasure:bands={names}"]
    click.echo("  " + shlex.join(pipetask_command(repository, collection, *options)))
    if default and (unused := [name for name in names if name not in default]):
        click.echo(
            f'That leaves out {", ".join(unused)}; add -c "anacalMeasure:bands={names}" to use every band.'
        )


@click.command()
@click.argument("repository")
@click.option("--collection", default=OUTPUT_COLLECTION, help="The output collection of the run.")
def show(repository: str, collection: str) -> None:
    """Print the shear of each tract in REPOSITORY."""
    from lsst.daf.butler import Butler, EmptyQueryResultError, MissingCollectionError, MissingDatasetTypeError

    with Butler.from_config(repository) as butler:
        try:
            refs = butler.query_datasets(
                "anacal_shear", collections=collection, order_by=["skymap", "tract"], limit=None
            )
        except (EmptyQueryResultError, MissingCollectionError, MissingDatasetTypeError) as error:
            raise click.ClickException(
                f"There is no anacal_shear in the collection {collection!r}: {error}"
            ) from error
        for ref in refs:
            table = butler.get(ref)
            failed = f", failed patches {table['failed_patches'][0]}" if table["failed_patches"][0] else ""
            click.echo(
                f"Tract {ref.dataId['tract']} of {ref.dataId['skymap']}: {table['area'][0]:.3g} square "
                f"arcmin{failed}"
            )
            for row in table:
                click.echo(f"  {describe(row)}")


def describe(row: Any) -> str:
    """Put a row of ``anacal_shear`` on one line."""
    name = row["estimator"] if row["sample"] == "all" else f"{row['estimator']}, {row['sample']}"
    shear = "   ".join(f"g{i} = {row[f'g{i}']:+.4f} ± {row[f'g{i}_err']:.4f}" for i in (1, 2))
    return f"{name:<8}  {shear}   n_eff = {row['n_eff']:.1f} per square arcmin"


@click.command()
@click.argument("name")
def path(name: str) -> None:
    """Print where a shipped file is, such as pipelines/anacal.yaml or config/tomography.py."""
    shipped = {
        str(p.relative_to(PACKAGE)): p
        for d in ("pipelines", "config")
        for p in [PACKAGE / d, *(PACKAGE / d).rglob("*.*[ly]")]
    }
    if name.rstrip("/") not in shipped:
        raise click.ClickException(f"{name} is not shipped. These are: {', '.join(sorted(shipped))}.")
    click.echo(shipped[name.rstrip("/")].resolve())
