"""Finding the shipped files, and running ``pipetask`` on them."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click

PACKAGE = Path(__file__).resolve().parents[1]
PIPELINE = "resource://lsst.meas.anacal/pipelines/anacal.yaml"
OUTPUT_COLLECTION = "anacal"


def pipetask_command(repository: Path, collection: str, *options: str) -> list[str]:
    """Make the command that runs the default pipeline."""
    places = ["-b", str(repository), "-i", collection, "-o", OUTPUT_COLLECTION]
    return ["pipetask", "run", *places, "-p", PIPELINE, "--register-dataset-types", *options]


def run(command: list[str]) -> None:
    """Show a command and run it, looking for the program beside this Python first."""
    click.echo(f"$ {shlex.join(command)}")
    program = shutil.which(
        command[0], path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )
    if program is None:
        raise click.ClickException(f"{command[0]} is not installed; it comes with lsst-ctrl-mpexec.")
    if status := subprocess.run([program, *command[1:]], check=False).returncode:
        raise click.ClickException(f"{command[0]} failed with status {status}; its log is above.")
