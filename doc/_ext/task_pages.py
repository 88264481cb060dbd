"""A Sphinx extension that writes a page for each task of the package.

The pages are made from the classes at the start of every build, so they cannot fall behind the code.
"""

from __future__ import annotations

import pkgutil
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from lsst.pex.config import ChoiceField, Config, DictField, Field, ListField, RangeField
from lsst.pipe.base import PipelineTask, PipelineTaskConfig, connectionTypes
from sphinx.application import Sphinx

from lsst.meas.anacal import tasks

FOLDER = "lsst.meas.anacal/tasks"

_PAGE = """\
{rule}
{name}
{rule}

.. currentmodule:: {module}

{summary}

Its label in a pipeline is ``{label}``. It runs once for each {dimensions}.

Connections
===========

A connection is a dataset that the task reads or writes. To give one another dataset type, use
``-c {label}:connections.NAME=TYPE``.

Inputs
------

{inputs}

Outputs
-------

{outputs}

Configuration fields
====================

Set a field with ``-c {label}:NAME=VALUE``, or as ``config.NAME = VALUE`` in a file that you give with
``-C {label}:FILE``.

{fields}

Python API summary
==================

Import these from ``{module}``.

.. autoclass:: {name}
   :members:

.. autoclass:: {config}()
   :members:
   :exclude-members: {not_api}
"""


def task_classes(pipelines: Path) -> set[type[PipelineTask]]:
    """Find the package's tasks: those that it exports, and those that a folder of pipelines uses."""
    paths = [f"{tasks.__name__}.{name}" for name in tasks.__all__]
    for pipeline in pipelines.glob("*.yaml"):
        for task in yaml.safe_load(pipeline.read_text(encoding="utf-8")).get("tasks", {}).values():
            paths.append(task if isinstance(task, str) else task["class"])
    own = (pkgutil.resolve_name(path) for path in paths if path.startswith(f"{tasks.__name__}."))
    return {found for found in own if isinstance(found, type) and issubclass(found, PipelineTask)}


def task_page(task: type[PipelineTask]) -> str:
    """Write the page of one task, in reStructuredText."""
    config = task.ConfigClass()
    connections = config.ConnectionsClass(config=config)
    return _PAGE.format(
        name=task.__name__,
        rule="#" * len(task.__name__),
        module=tasks.__name__ if task.__name__ in tasks.__all__ else task.__module__,
        summary=(task.__doc__ or "").split("\n\n")[0],
        label=task._DefaultName,
        dimensions=_in_words(connections.dimensions) or "run",
        inputs="\n".join(_connection_entries(config, inputs=True)),
        outputs="\n".join(_connection_entries(config, inputs=False)),
        fields="\n".join(_field_entries(config)),
        config=task.ConfigClass.__name__,
        not_api=", ".join([*config, "ConnectionsClass", "ConnectionsConfigClass"]),
    )


def _connection_entries(config: PipelineTaskConfig, *, inputs: bool) -> Iterator[str]:
    """Describe the inputs or the outputs, with those that the default config leaves out."""
    by_default = config.ConnectionsClass(config=config).allConnections
    for name, connection in {**config.ConnectionsClass.allConnections, **by_default}.items():
        is_input = isinstance(connection, connectionTypes.BaseInput | connectionTypes.InitInput)
        if is_input != inputs:
            continue
        facts = f"The dataset type is ``{connection.name}``, stored as ``{connection.storageClass}``"
        if dimensions := _in_words(getattr(connection, "dimensions", ())):
            facts += f" for each {dimensions}"
        unused = "" if name in by_default else " The default config does not use it."
        yield _entry(f"``{name}``", _escape(connection.doc), f"{facts}.{unused}")


def _field_entries(config: Config, prefix: str = "") -> Iterator[str]:
    """Describe each field, and the fields of each config inside it under their dotted names."""
    for name, value in sorted(config.items()):
        if not prefix and name == "connections":
            continue
        field = getattr(type(config), name)
        # pex_config appends the choices or the range to the text, on further lines.
        text = _escape(re.split(r"\s*(?:Allowed values:|Valid Range =)", field.doc)[0])
        if isinstance(value, Config):
            yield _entry(f"``{prefix}{name}``", text)
            yield from _field_entries(value, f"{prefix}{name}.")
        else:
            yield _entry(f"``{prefix}{name}`` : {_kind(field)}", text, *_allowed_and_default(field, value))


def _kind(field: Field) -> str:
    if isinstance(field, ListField):
        return f"list of {field.itemtype.__name__}"
    if isinstance(field, DictField):
        return f"dict from {field.keytype.__name__} to {getattr(field.itemtype, '__name__', 'any')}"
    return field.dtype.__name__


def _allowed_and_default(field: Field, default: Any) -> Iterator[str]:
    if isinstance(field, ChoiceField):
        yield from (f"- ``{choice!r}``: {_escape(text)}" for choice, text in field.allowed.items())
    limits = f" It must lie in ``{field.rangeString}``." if isinstance(field, RangeField) else ""
    yield f"The default is ``{default!r}``.{limits}"


def _entry(term: str, *paragraphs: str) -> str:
    """Write one item of a definition list."""
    return term + "\n" + "\n".join(f"   {paragraph}\n" for paragraph in paragraphs)


def _escape(text: str) -> str:
    """Put plain text on one line, where none of it is read as markup."""
    return re.sub(r"([\\`*_|])", r"\\\1", " ".join(text.split()))


def _in_words(dimensions: Any) -> str:
    """Join the names of dimensions, the largest first: 'skymap, tract and patch'."""
    usual = [name for name in ("skymap", "tract", "patch") if name in dimensions]
    names = [*usual, *sorted(set(dimensions) - set(usual))]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def write_pages(app: Sphinx) -> None:
    """Replace the pages of the last build."""
    folder = Path(app.srcdir) / FOLDER
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir()
    for task in task_classes(Path(app.srcdir).parent / "pipelines"):
        (folder / f"{tasks.__name__}.{task.__name__}.rst").write_text(task_page(task), encoding="utf-8")


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("builder-inited", write_pages)
