"""Building HTML in which any plain string is escaped, so that no name in the data can become markup."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

_DOTS_PER_INCH = 85


class Html(str):
    """Text that is markup already."""


def join(parts: Iterable[str]) -> Html:
    """Put text and markup together."""
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, /, *content: str, **attributes: str) -> Html:
    """Make an element. An attribute's name may end in an underscore, as ``class_`` must."""
    opening = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    if name in ("img", "meta", "link"):
        return Html(f"<{name}{opening}>")
    return Html(f"<{name}{opening}>{join(content)}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """Make a table that scrolls sideways on a narrow screen."""
    head = tag("tr", *(tag("th", heading) for heading in headings))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def picture(figure: Figure, description: str) -> Html:
    """Embed a figure as a PNG."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH)
    return tag(
        "img", src=f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}", alt=description
    )
