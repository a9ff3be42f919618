"""Make docs/tutorial.ipynb from docs/tutorial.rst.

Usage: python tests/plot/notebook.py
"""

import doctest
import json
import re
from itertools import groupby
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
NOTEBOOK = DOCS / "tutorial.ipynb"

_MARKDOWN = [
    (r"\.\. plot::\n(   :.*\n)*", ""),
    (r" It is also a :download:.*", ""),
    (r"(?m)^(.+)\n=+$", r"# \1"),
    (r"(?m)^(.+)\n-+$", r"## \1"),
    (r":doc:`([\w-]+)`", r"[\1](\1.rst)"),
    (r"`~[\w.]+\.(\w+)`", r"`\1`"),
    (r"``", "`"),
]


def notebook():
    """Prose becomes Markdown cells, and each run of examples a code cell without outputs."""
    parts = doctest.DocTestParser().parse((DOCS / "tutorial.rst").read_text(encoding="utf-8"))
    cells = []
    for is_prose, run in groupby(filter(None, parts), lambda part: isinstance(part, str)):
        if is_prose:
            cell, text = {"cell_type": "markdown"}, "".join(run)
            for pattern, replacement in _MARKDOWN:
                text = re.sub(pattern, replacement, text)
        else:
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
            text = "".join(example.source for example in run)
        if source := text.strip().splitlines(keepends=True):
            cells.append({**cell, "id": f"cell-{len(cells)}", "metadata": {}, "source": source})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    NOTEBOOK.write_text(json.dumps(notebook(), indent=1, sort_keys=True) + "\n", encoding="utf-8")
