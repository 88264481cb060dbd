"""Finding the shipped files, and running ``pipetask`` on them."""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click

PACKAGE = Path(__file__).resolve().parents[1]
PIPELINE = "resource://lsst.meas.anacal/pipelines/anacal.yaml"
PSF_PIPELINE = "resource://lsst.meas.anacal/pipelines/psf.yaml"
OUTPUT_COLLECTION = "anacal"
# The level and the text of a warning or an error in the log of pipetask, but for its note on EUPS versions.
_TROUBLE = re.compile(r"^(?!lsst\.utils\.packages)[\w.]+ (WARNING|ERROR): (.*)", re.MULTILINE)
# The last line of a traceback.
_EXCEPTION = re.compile(r"^[\w.]*Error: (.*)", re.MULTILINE)


def pipetask_command(repository: Path, collection: str, *options: str, pipeline: str = PIPELINE) -> list[str]:
    """Make the command that runs a pipeline."""
    places = ["-b", str(repository), "-i", collection, "-o", OUTPUT_COLLECTION]
    return ["pipetask", "run", *places, "-p", pipeline, "--register-dataset-types", *options]


def shown(command: list[str]) -> str:
    """Write a command for a shell, with double quotes round words that hold only single ones."""
    simple = re.compile(r"[^\"$`\\!]*'[^\"$`\\!]*")
    return " ".join(f'"{word}"' if simple.fullmatch(word) else shlex.quote(word) for word in command)


def run(command: list[str], log: Path | None = None) -> None:
    """Show a command and run it, looking for the program beside this Python first.

    With ``log``, its output goes to that file, and only the warnings and errors are shown.
    """
    click.echo(f"$ {shown(command)}")
    program = shutil.which(
        command[0], path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    )
    if program is None:
        raise click.ClickException(f"{command[0]} is not installed; it comes with lsst-ctrl-mpexec.")
    with log.open("w") if log else contextlib.nullcontext() as stream:
        status = subprocess.run([program, *command[1:]], stdout=stream, stderr=stream, check=False).returncode
    for line in dict.fromkeys(_TROUBLE.findall(log.read_text()) if log else ()):
        click.echo(": ".join(line), err=True)
    if status:
        where = f"in {log}" if log else "above"
        cause = "".join(f" {line}" for line in _EXCEPTION.findall(log.read_text())[-1:]) if log else ""
        raise click.ClickException(f"{command[0]} failed with status {status}; its log is {where}.{cause}")
