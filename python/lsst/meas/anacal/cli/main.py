"""The group of commands. Each imports what it needs when it runs, so that ``--help`` is quick."""

from __future__ import annotations

import logging
from typing import Any

import click

from ..errors import AnacalError
from .demo import demo
from .ingest import ingest
from .lists import ingest_positions, ingest_stars
from .optimize import optimize, train
from .path import path
from .run import run
from .show import show
from .tomography import tomography
from .validate import figures, validate


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (AnacalError, OSError) as error:
            raise click.ClickException(str(error)) from error
        except MemoryError as error:
            raise click.ClickException(f"There is not enough memory. {error}") from error


@click.group(
    cls=_Group,
    commands=[
        demo,
        run,
        ingest,
        ingest_stars,
        ingest_positions,
        tomography,
        show,
        path,
        validate,
        optimize,
        train,
        figures,
    ],
    context_settings={"show_default": True},
)
def main() -> None:
    """Weak-lensing shear from Rubin coadds."""
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
