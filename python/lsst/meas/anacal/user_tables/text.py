"""Delimited text, as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import collections
import csv
import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .table import TEXT, UserColumn, UserTable

_LOG = logging.getLogger(__name__)
# The mark of little-endian UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# A comma may be a decimal mark, and a space may be padding, so these two are tried last.
_SEPARATORS = "\t;|, "
_SAMPLE = 200
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,:]*([eEdD][-+]?\d+)?")
_PLAIN = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\xa0": " "}


class _Line(NamedTuple):
    """A line of the file, counted from 1."""

    number: int
    text: str


class _Layout(NamedTuple):
    """How the fields are separated, what the columns are called, and the line that says so."""

    separator: str
    names: list[str]
    header: int


def decode(data: bytes, source: str) -> str:
    """Decode a file, and give it plain line ends, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{source} begins as {encoding} text, but is not: {error.reason}.") from error
        # Only numbers and ASCII names are used, and those are the same in every code page.
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{source} is not a FITS, Parquet, ECSV or CSV table.")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text


def parse_delimited(text: str, source: str) -> UserTable:
    """Split text into named columns of strings. Comments begin with #, and the last may be the header."""
    lines = [
        _Line(number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(_SEPARATORS + '"') and not re.fullmatch(r'"?sep=."?\W*', line)
    ]
    if not lines:
        raise InputError(f"{source} is empty.")
    layouts = (_layout(lines, separator, source) for separator in _SEPARATORS)
    layout = next((found for found in layouts if found), None)
    if layout is None:
        raise InputError(
            f"{source} has no line that names two or more columns above its numbers. The first line is "
            f"{lines[0].text[:80]!r}."
        )
    content = [line for line in lines if not _is_comment(line)]
    if titles := [line.number for line in content if line.number < layout.header]:
        _LOG.warning("%s: the header is on line %d; lines %s are left out.", source, layout.header, titles)
    body = [line for line in content if line.number > layout.header]
    rows = (_fit(line, fields, layout, source) for line, fields in _split(body, layout.separator, source))
    blocks = [np.array(block, TEXT) for block in itertools.batched(rows, 10_000)]
    cells = np.concatenate(blocks) if blocks else np.empty((0, len(layout.names)), TEXT)
    columns = [UserColumn.titled(name, np.ma.array(cells[:, i])) for i, name in enumerate(layout.names)]
    return UserTable(source, columns, lines=np.array([line.number for line in body]))


def _is_comment(line: _Line) -> bool:
    """Tell a comment from a row, which may begin with a spreadsheet's #N/A or #VALUE!."""
    return bool(re.match(r'[ "]*#(?!N/A|[A-Z/0]+[!?])', line.text))


def _split(lines: Iterable[_Line], separator: str, source: str) -> Iterator[tuple[_Line, list[str]]]:
    for line in lines:
        text = line.text.replace("\t", " ").strip() if separator == " " else line.text
        try:
            fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"Line {line.number} of {source} cannot be split: {error}.") from error
        yield line, [field.strip() for field in fields]


def _layout(lines: list[_Line], separator: str, source: str) -> _Layout | None:
    """Find the header, if the fields are separated by ``separator``."""
    sample = list(itertools.islice((line for line in lines if not _is_comment(line)), _SAMPLE))
    rows = list(_split(sample, separator, source))
    numeric = [(line, fields) for line, fields in rows if any(map(_NUMBER.fullmatch, fields))]
    widths = collections.Counter(len(fields) for _, fields in numeric or rows)
    if not widths or (width := widths.most_common(1)[0][0]) < 2:
        return None
    first = next((line.number for line, fields in numeric if len(fields) == width), lines[-1].number + 1)
    above = [line for line in lines if line.number < first]
    comments = [_Line(line.number, line.text.replace("#", "", 1)) for line in above if _is_comment(line)]
    candidates = [line for line in above if not _is_comment(line)] + comments[::-1]
    for line, names in _split(candidates, separator, source):
        named = [name for name in names if name]
        fits = len(named) <= width <= len(names) or separator != " " and len(names) >= width - 1
        if fits and len(named) >= max(2, width / 2) and not any(map(_NUMBER.fullmatch, named)):
            return _Layout(separator, names, line.number)
    return None


def _fit(line: _Line, fields: list[str], layout: _Layout, source: str) -> list[str]:
    """Give a row one field for each column. Only empty fields at its end may differ from the header."""
    width = len(layout.names)
    if any(fields[width:]) or any(layout.names[len(fields) :]):
        raise InputError(
            f"Line {line.number} of {source} has {len(fields)} fields, but the header on line "
            f"{layout.header} has {width}: {line.text[:80]!r}."
        )
    return (fields + [""] * width)[:width]
