"""A Sphinx extension that shows the README as a page of the manual, and so checks its links too."""

from __future__ import annotations

import re
from pathlib import Path

from sphinx.application import Sphinx

PAGE = "overview"
# The start of a link's target, unless that is an anchor or has a scheme such as https.
_RELATIVE_LINK = re.compile(r"\]\((?!#|\w+:)")


def show_readme(app: Sphinx, docname: str, source: list[str]) -> None:
    """Replace the page's text by the README's, with links that start from ``doc``."""
    if docname == PAGE:
        readme = Path(app.srcdir).parent / "README.md"
        app.env.note_dependency(readme)
        text = _RELATIVE_LINK.sub("](../", readme.read_text(encoding="utf-8"))
        source[0] = text.replace("](../doc/", "](")


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("source-read", show_readme)
