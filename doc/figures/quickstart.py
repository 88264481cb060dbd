"""Redraw quickstart.png by running the Python of quickstart.md, up to the block that makes the figure."""

import re
from pathlib import Path

HERE = Path(__file__).parent

names: dict = {}
for block in re.findall(r"```python\n(.*?)```", (HERE.parent / "quickstart.md").read_text(), re.DOTALL):
    exec(block, names)
    if "figure" in names:
        break
names["figure"].savefig(HERE / "quickstart.png", dpi=90)
