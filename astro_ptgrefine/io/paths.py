"""Paths as users give them."""

import os
from pathlib import Path


def user_path(name: str | bytes | os.PathLike[str]) -> Path:
    """With ``~`` or ``~user`` expanded, unless that is what the file is called."""
    text = os.fsdecode(name)
    return Path(text if os.path.lexists(text) else os.path.expanduser(text))  # noqa: PTH111
