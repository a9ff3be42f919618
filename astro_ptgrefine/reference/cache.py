"""Fetched tiles on disk.

A tile is one file, named for its cone and put in place whole, so neither a kill nor a second
process can leave part of one. The file has checksums; one that fails them is fetched again.
"""

import hashlib
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.config import get_cache_dir

from ..exceptions import ReferenceWarning
from ..io.atomic import atomic_write
from .catalogs import Catalog, Selection
from .config import conf
from .download import Tile
from .tiles import Cone, Discs

# Raise it whenever the content of a file changes its layout or its meaning.
FORMAT_VERSION = 1


class TileCache:
    """The tiles of one catalog and one selection."""

    def __init__(self, catalog: Catalog, selection: Selection) -> None:
        key = hashlib.sha256(repr((catalog, selection)).encode()).hexdigest()[:16]
        self._folder: Path | None = None
        self._cones: dict[Path, Cone] = {}
        try:
            root = conf.cache_dir or Path(get_cache_dir(), "astro_ptgrefine")
            self._folder = Path(root, f"v{FORMAT_VERSION}", key).expanduser()
            paths = sorted(self._folder.glob("[0-9]*.npz"))
        except OSError as error:
            self._give_up(error)
            return
        for path in paths:
            with suppress(ValueError, TypeError):
                self._cones[path] = Cone(*map(float, path.stem.split("_")))

    def load(self, discs: Discs) -> Tile | None:
        """A stored tile that contains these discs."""
        wanted = discs.enclosing_cone().widened()
        for path, cone in self._cones.items():
            is_near = abs(cone.dec - wanted.dec) <= cone.radius
            if is_near and discs.lie_within(cone) and (tile := _read(path, cone == wanted)):
                return tile
        return None

    def save(self, cone: Cone, tile: Tile) -> None:
        if self._folder is None:
            return
        path = self._folder / f"{cone.ra:.6f}_{cone.dec:.6f}_{cone.radius:.6f}.npz"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as temporary:
                np.savez(
                    temporary, stars=tile.stars, complete_to=tile.complete_to, limits=_limits()
                )
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        self._folder = None
        warnings.warn(
            f"The fetched stars cannot be kept for the next run: {error}. Set "
            "astro_ptgrefine.conf.cache_dir to a folder that you can write to.",
            ReferenceWarning,
            stacklevel=6,
        )


def _limits() -> list[int]:
    return [conf.row_limit, conf.tile_row_limit]


def _read(path: Path, is_same_cone: bool) -> Tile | None:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as content:
            tile = Tile(content["stars"], float(content["complete_to"]))
            limits = content["limits"].tolist()
    except (OSError, EOFError, ValueError, KeyError, NotImplementedError, zipfile.BadZipFile):
        return None
    # An incomplete tile serves only where asking again would give no more.
    is_same_query = is_same_cone and limits == _limits()
    return tile if tile.complete_to == np.inf or is_same_query else None
