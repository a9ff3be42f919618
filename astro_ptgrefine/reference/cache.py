"""Fetched tiles on disk.

A tile is one file, named for its cone and put in place whole, so neither a kill nor a second
process can leave part of one. The file has checksums; one that fails them is fetched again.
"""

import hashlib
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.config import get_cache_dir

from ..exceptions import ReferenceWarning
from ..io.atomic import atomic_write
from . import cache_v1
from .catalogs import Catalog, Selection
from .config import conf
from .download import Tile
from .tiles import Cone, Discs

# Raise it whenever the content of a file changes its layout or its meaning.
FORMAT_VERSION = 2


class TileCache:
    """The tiles of one catalog and one selection."""

    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        self._band = catalog.band
        self._folder: Path | None = None
        self._cones: dict[Path, Cone] = {}
        self._version_1: dict[Path, Cone] = {}
        try:
            root = Path(conf.cache_dir or Path(get_cache_dir(), "astro_ptgrefine")).expanduser()
            key = repr((catalog.name, catalog.band, *selection))
            self._folder = root / f"v{FORMAT_VERSION}" / _hashed(key)
            self._cones = _listed(self._folder)
            if old_key := cache_v1.folder_key(catalog, selection):
                self._version_1 = _listed(root / "v1" / _hashed(old_key))
        except OSError as error:
            self._give_up(error)

    def load(self, discs: Discs) -> Tile | None:
        """A stored tile that contains these discs."""
        old = (t for t in self._holding(discs, self._version_1) if not cache_v1.was_cut_off(t))
        return next(self._holding(discs, self._cones), None) or next(
            map(cache_v1.upgraded, old), None
        )

    def load_cut_off(self, discs: Discs) -> Tile | None:
        """One that `load` passes over, as its faintest stars may be missing."""
        return next(map(cache_v1.upgraded, self._holding(discs, self._version_1)), None)

    def _holding(self, discs: Discs, cones: dict[Path, Cone]) -> Iterator[Tile]:
        wanted = discs.enclosing_cone().widened() if cones else Cone(0, 0, 0)
        for path, cone in cones.items():
            is_near = abs(cone.dec - wanted.dec) <= cone.radius and discs.lie_within(cone)
            if is_near and (tile := _read(path, self._band, is_same_cone=cone == wanted)):
                yield tile

    def save(self, cone: Cone, tile: Tile) -> None:
        if self._folder is None:
            return
        path = self._folder / f"{cone.ra:.6f}_{cone.dec:.6f}_{cone.radius:.6f}.npz"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as temporary:
                np.savez(temporary, limits=_limits(), **tile._asdict())
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        self._folder = None
        warnings.warn(
            f"The fetched stars cannot be kept for the next run: {error}. Set "
            "astro_ptgrefine.conf.cache_dir to a folder that you can write to.",
            ReferenceWarning,
            stacklevel=7,
        )


def _limits() -> list[int]:
    return [conf.row_limit, conf.tile_row_limit]


def _hashed(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:16]


def _listed(folder: Path) -> dict[Path, Cone]:
    cones = {}
    for path in sorted(folder.glob("[0-9]*.npz")):
        with suppress(ValueError, TypeError):
            cones[path] = Cone(*map(float, path.stem.split("_")))
    return cones


def _read(path: Path, band: str, *, is_same_cone: bool) -> Tile | None:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as content:
            band = band or str(content["band"])
            tile = Tile(content["stars"], float(content["complete_to"]), band)
            limits = content["limits"].tolist()
    except (OSError, EOFError, ValueError, KeyError, NotImplementedError, zipfile.BadZipFile):
        return None
    # An incomplete tile serves only where asking again would give no more.
    is_same_query = is_same_cone and limits == _limits()
    return tile if tile.complete_to == np.inf or is_same_query else None
