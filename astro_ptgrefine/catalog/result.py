"""The catalog, and what a cone search of it returns."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Self

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from scipy.spatial import KDTree

from ..core.arrays import Index
from ..core.quiet import isolate_warnings
from ..core.sphere import Array, norm, to_vectors
from ..inputs.options import to_radians
from ..io.paths import user_path
from .footprints import Footprints
from .nondetections import find_missing
from .storage import TABLES, check_target, read_tables, write_tables


@dataclass(frozen=True, eq=False, repr=False)
class ConeSearch:
    """What `Catalog.cone_search` found.

    Attributes
    ----------
    objects : `~astropy.table.QTable`
        The objects within the cone, nearest first, with their ``separation`` from its centre.
    detections : `~astropy.table.QTable`
        All the detections of those objects.
    """

    objects: QTable
    detections: QTable
    _find_missing: Callable[[], QTable] = field(repr=False)

    @cached_property
    @isolate_warnings
    def non_detections(self) -> QTable:
        """A row for each object and each frame that covers it without detecting it.

        ``kind`` is ``"filter"`` where the frame's filter lacks an object that another filter of
        its visit has, and ``"frame"`` otherwise. A frame that reaches into the cone, covers none
        of the objects and has nothing there gets one row, with an ``object_id`` of -1.
        """
        return self._find_missing()

    def __repr__(self) -> str:
        return f"<ConeSearch: {len(self.objects)} objects, {len(self.detections)} detections>"


@dataclass(frozen=True, eq=False, repr=False)
class Catalog:
    """A cross-matched catalog, from `build_catalog` or `Catalog.read`.

    Attributes
    ----------
    objects : `~astropy.table.QTable`
        One row for each object; ``object_id`` is its row number.
    detections : `~astropy.table.QTable`
        Every row of every source table, with its ``frame``, ``row`` and ``object_id``.
    frames : `~astropy.table.QTable`
        One row for each frame, in input order, with its mosaic, filter, visit and footprint.
    non_detections : `~astropy.table.QTable`
        The filters of a visit that lack an object which another of its filters has. The frames
        that cover a position and have nothing there come from `cone_search`.
    """

    objects: QTable
    detections: QTable
    frames: QTable
    non_detections: QTable

    @isolate_warnings
    def cone_search(self, position: SkyCoord, radius: u.Quantity) -> ConeSearch:
        """The objects near a position, with their detections and non-detections.

        Parameters
        ----------
        position : `~astropy.coordinates.SkyCoord`
            The centre of the cone, in any celestial frame.
        radius : `~astropy.units.Quantity`
            Its radius.

        Returns
        -------
        ConeSearch

        Examples
        --------
        >>> import astropy.units as u
        >>> from astropy.coordinates import SkyCoord
        >>> from astro_ptgrefine import build_catalog
        >>> from astro_ptgrefine.simulate import simulate_mosaic
        >>> mosaic = simulate_mosaic(2, 2)
        >>> catalog = build_catalog(mosaic.catalogs, mosaic.true_wcs)
        >>> found = catalog.cone_search(SkyCoord(150, 40, unit="deg"), 1 * u.arcsec)
        >>> len(found.objects), found.non_detections["frame"].tolist()
        (0, [0, 1, 2, 3])
        """
        centre, chord = _cone(position, radius)
        rows = np.array(self._tree.query_ball_point(centre, chord, return_sorted=True), np.intp)
        distance = norm(self._tree.data[rows] - centre)
        rows, distance = rows[np.argsort(distance, kind="stable")], np.sort(distance)
        objects = self.objects[rows]
        objects["separation"] = (2 * np.arcsin(np.minimum(distance / 2, 1)) * u.rad).to(u.arcsec)

        ids = np.asarray(objects["object_id"])
        detections = self.detections[np.flatnonzero(np.isin(self.detections["object_id"], ids))]
        missing = partial(self._missing, centre, chord, rows, detections[["object_id", "frame"]])
        return ConeSearch(objects, detections, missing)

    def _missing(self, centre: Array, chord: float, rows: Index, seen: QTable) -> QTable:
        inside = norm(self._detection_vectors - centre) <= chord
        return find_missing(
            self.frames,
            self._footprints,
            centre,
            chord,
            objects=(np.asarray(self.objects["object_id"])[rows], self._tree.data[rows]),
            seen=(np.asarray(seen["object_id"]), np.asarray(seen["frame"])),
            occupied=np.asarray(self.detections["frame"])[inside],
            dropouts=self.non_detections,
        )

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(_vectors(self.objects), balanced_tree=False)

    @cached_property
    def _detection_vectors(self) -> Array:
        return _vectors(self.detections)

    @cached_property
    def _footprints(self) -> Footprints:
        return Footprints.from_table(self.frames)

    @isolate_warnings
    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the catalog as one FITS file, with a binary table for each of its tables.

        Parameters
        ----------
        path : path-like
            The file to write. Its folder is made if need be.
        overwrite : bool, optional
            Whether to replace an existing file.

        Examples
        --------
        >>> from astro_ptgrefine import Catalog, build_catalog
        >>> from astro_ptgrefine.simulate import simulate_mosaic
        >>> mosaic = simulate_mosaic(2, 2)
        >>> build_catalog(mosaic.catalogs, mosaic.true_wcs).write("catalog.fits", overwrite=True)
        >>> len(Catalog.read("catalog.fits").frames)
        4
        """
        path = user_path(path)
        check_target(path, overwrite)
        write_tables(path, {name: getattr(self, name) for name in TABLES})

    @classmethod
    @isolate_warnings
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Load a catalog that `write` or ``ptgrefine catalog`` saved.

        Parameters
        ----------
        path : path-like
            The file to read.

        Returns
        -------
        Catalog

        Examples
        --------
        >>> from astro_ptgrefine import Catalog, build_catalog
        >>> from astro_ptgrefine.simulate import simulate_mosaic
        >>> mosaic = simulate_mosaic(2, 1)
        >>> build_catalog(mosaic.catalogs, mosaic.true_wcs).write("saved.fits", overwrite=True)
        >>> Catalog.read("saved.fits").frames["frame"].tolist()
        [0, 1]
        """
        return cls(**read_tables(path))

    def __repr__(self) -> str:
        return (
            f"<Catalog: {len(self.objects)} objects from {len(self.detections)} detections "
            f"in {len(self.frames)} frames>"
        )


def _vectors(table: QTable) -> Array:
    return to_vectors(table["ra"].to_value(u.deg), table["dec"].to_value(u.deg))


def _cone(position: SkyCoord, radius: u.Quantity) -> tuple[Array, float]:
    """The axis of a cone, and its radius as a chord."""
    if not hasattr(position, "transform_to"):
        raise TypeError(
            f"position must be a SkyCoord, such as SkyCoord(150, 40, unit='deg'); got {position!r}."
        )
    angle = to_radians(radius, "radius")
    sky = SkyCoord(position).icrs.spherical
    centre = to_vectors(sky.lon.deg, sky.lat.deg)
    if centre.size != 3 or angle.size != 1 or np.isnan(centre.sum() + angle.sum()):
        raise ValueError("A cone search takes one position and one radius, neither of them NaN.")
    return centre.ravel(), 2 * np.sin(min(angle.item(), np.pi) / 2)
