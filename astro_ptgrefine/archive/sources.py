"""The source tables of an entry's frames, read or extracted."""

from typing import Any

from ..extraction.sources import extract_frame
from ..inputs.sources import read_sources
from ..io.images import with_masks
from ..io.tables import read_tables
from ..wcs.adapters import wrap_wcs
from .headers import Described
from .settings import Settings


def load_tables(found: list[Described], settings: Settings) -> tuple[list[Any], list[str | None]]:
    """For each frame a table or `Extracted` and None, or None and the reason."""
    problems = [one.frame.problem for one in found]
    tables: list[Any] = [None] * len(found)
    listed = None
    for k, one in enumerate(found):
        if problems[k]:
            continue
        try:
            if one.table is None:
                options = dict(settings.extraction)
                (frame,) = with_masks([one.frame], options.pop("mask", None))
                tables[k] = extract_frame(frame, **options)
                continue
            if settings.extraction.get("mask"):
                raise ValueError(f"--mask applies to images, and {one.table.name} is a table.")
            listed = listed or read_tables(one.table)
            if len(listed) != len(found):
                raise ValueError(
                    f"{one.table} has {len(listed)} source tables for {len(found)} frames. It "
                    "needs one for each, in the same order."
                )
            wcs = wrap_wcs(one.frame.wcs, one.frame.name)
            read_sources(listed[k], wcs, name=one.table.name, **settings.table_options)
            tables[k] = listed[k]
        except (OSError, ValueError) as error:
            problems[k] = str(error)
    return tables, problems
