"""Reference stars from their archives: tiles, queries, services and the cache."""

from .catalogs import CATALOGS
from .config import conf
from .fetch import fetch_over, fetch_reference, names_a_catalog

__all__ = ["CATALOGS", "conf", "fetch_over", "fetch_reference", "names_a_catalog"]
