"""An archive of files into one catalog, a mosaic at a time, for ``ptgrefine catalog``."""

from .entries import Entry, expanded, list_entries, name_entries
from .run import Report, catalog_archive
from .settings import Settings

__all__ = [
    "Entry",
    "Report",
    "Settings",
    "catalog_archive",
    "expanded",
    "list_entries",
    "name_entries",
]
