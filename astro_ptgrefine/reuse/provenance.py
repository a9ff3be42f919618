"""What a result came from: the program, the reference and the options, as short texts."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..reference import CATALOGS, names_a_catalog
from ..result import Refinement
from ..wcs.record import software

_OF_NO_CONSEQUENCE = ("executor", "progress")
_LONGEST_VALUE = 60  # characters
_MOST_LISTED = 12


def note_provenance(result: Refinement, reference: Any, options: Mapping[str, Any]) -> None:
    """Into the ``meta`` of its tables, from where headers and the report take it."""
    given = {k: v for k, v in options.items() if v is not None and k not in _OF_NO_CONSEQUENCE}
    words = _reference_words(reference)
    if reference is None and np.any(result.frames["tied_to"] == "reference"):
        words = "that of the frames that were tied already"
    meta = {
        "software": software(),
        "reference": words.encode(errors="backslashreplace").decode(),
        "options": ", ".join(f"{name}={_words(given[name])}" for name in sorted(given)),
    }
    for table in (result.frames, result._rows, result.matches):
        table.meta.update(meta)


def _reference_words(reference: Any) -> str:
    if reference is None:
        return "none"
    if isinstance(reference, fits.HDUList):
        reference = reference.filename() or reference
    if isinstance(reference, str) and reference.lower() in CATALOGS:
        return f"{reference} ({CATALOGS[reference.lower()].name})"
    if names_a_catalog(reference):
        return f"{reference} (VizieR)"
    if isinstance(reference, str | os.PathLike):
        return Path(reference).name
    if type(reference) in (list, tuple) and reference:
        more = f" and {len(reference) - 1} more" * (len(reference) > 1)
        return _reference_words(reference[0]) + more
    meta = getattr(reference, "meta", None)
    names = (
        [meta.get(key) for key in ("name", "catalog", "release")] if isinstance(meta, dict) else []
    )
    named = "".join(f", {name}" for name in dict.fromkeys(names) if isinstance(name, str))
    rows = f" of {len(reference)} rows" if hasattr(reference, "colnames") else ""
    return f"{type(reference).__name__}{rows} in memory{named}"


def _words(value: Any) -> str:
    """The value itself if it is short, or else its kind."""
    if isinstance(value, str | os.PathLike):
        return ascii(Path(value).name)[1:-1]
    size = value.size if hasattr(value, "size") else len(value) if hasattr(value, "__len__") else 1
    if size <= _MOST_LISTED and not hasattr(value, "colnames"):
        text = " ".join(str(value).split())
        if len(text) <= _LONGEST_VALUE and " at 0x" not in text:
            return text
    return f"<{type(value).__name__}{f' of {size}' * hasattr(value, '__len__')}>"
