"""A catalog's stars over the footprints of frames."""

import warnings
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..core.quiet import isolate_warnings
from ..core.sphere import Array, norm, to_vectors
from ..exceptions import ReferenceServiceError, ReferenceWarning
from ..inputs.kinds import WCSLike
from ..inputs.options import per_frame
from ..io.tables.limits import check_rows
from ..wcs.adapters import wrap_wcs
from ..wcs.marks import require_sky
from .cache import TileCache
from .catalogs import CATALOGS, Catalog, Selection, to_table
from .config import conf
from .download import Downloader, Tile, unique_stars
from .tiles import Discs, footprint_discs, make_tiles
from .vizier import is_identifier, vizier_catalog

# The widest offset that the matching looks for by default, in units of the frame's longer side.
_DEFAULT_MARGIN = 0.25
_ALL_GOOD_STARS = Selection(quality_cuts=True, min_mag=None, max_mag=None)
# Just inside the edge, since a gwcs has no value beyond it.
_CORNERS = np.clip([[0, 0], [1, 0], [1, 1], [0, 1]], 1e-9, 1 - 1e-9)


@isolate_warnings
def fetch_reference(
    wcs: WCSLike | Iterable[WCSLike],
    catalog: str = "gaia",
    *,
    margin: u.Quantity | None = None,
    min_mag: float | None = None,
    max_mag: float | None = None,
    mag_column: str | None = None,
    quality_cuts: bool = True,
    cache: bool = True,
) -> QTable:
    """Fetch the stars of Gaia, 2MASS or a VizieR catalog over one frame or many.

    Parameters
    ----------
    wcs : `~astropy.wcs.WCS` or gwcs, or a list of them
        The frames. Each must know its size, as a WCS read from an image's header does.
    catalog : str, optional
        ``"gaia"`` or ``"gaia-dr3"`` for Gaia DR3, ``"gaia-dr4"``, ``"2mass"`` for the 2MASS Point
        Source Catalog, or an identifier of VizieR such as ``"II/349/ps1"``.
    margin : `~astropy.units.Quantity`, optional
        How far to reach beyond each frame, to allow for its pointing error. The default is a
        quarter of the frame's longer side.
    min_mag, max_mag : float, optional
        The brightest and the faintest magnitude: G for Gaia, J for 2MASS.
    mag_column : str, optional
        For a VizieR identifier, the column to use as the magnitude. The one that was used is in
        the table's ``meta["band"]``.
    quality_cuts : bool, optional
        Leave out Gaia stars with a RUWE of 1.4 or more, and 2MASS sources that are flagged as
        confused, as part of a galaxy or as a minor planet.
    cache : bool, optional
        Use the stars that earlier calls stored on disk, and store new ones.

    Returns
    -------
    `~astropy.table.QTable`
        One row a star, brightest first: ``source_id``, ``ra``, ``dec``, ``ra_err``, ``dec_err``,
        ``ra_dec_corr``, ``ref_epoch`` and ``mag``; if the catalog has them, also ``pmra``,
        ``pmdec``, ``parallax`` and their ``_err`` columns. NaN stands for "not known". Positions
        are ICRS at ``ref_epoch``. The table can be saved, and passed as ``reference`` later.

    Raises
    ------
    ReferenceServiceError
        If no service gives a whole answer. The message says what each one did.

    Warns
    -----
    ReferenceWarning
        If the field has no stars, or so many that the faintest were left out.

    Notes
    -----
    The addresses of the services, the timeout and the limits are in ``astro_ptgrefine.conf``.

    Examples
    --------
    >>> from astropy.wcs import WCS
    >>> from astro_ptgrefine import fetch_reference
    >>> wcs = WCS({
    ...     "NAXIS": 2, "NAXIS1": 1024, "NAXIS2": 1024, "CRPIX1": 512.5, "CRPIX2": 512.5,
    ...     "CTYPE1": "RA---TAN", "CRVAL1": 150.0, "CDELT1": -1 / 3600,
    ...     "CTYPE2": "DEC--TAN", "CRVAL2": 2.0, "CDELT2": 1 / 3600,
    ... })
    >>> stars = fetch_reference(wcs, "gaia", max_mag=18)
    >>> print(stars["ref_epoch"][0], stars["ra_err"].unit, stars["mag"].max().value <= 18)
    2016.0 mas True
    """
    is_one = hasattr(wcs, "world_n_dim") or hasattr(wcs, "cards") or not np.iterable(wcs)
    frames = [wcs] if is_one or isinstance(wcs, str) else list(wcs)
    corners = np.array([_corners(frame, f"frame {i}") for i, frame in enumerate(frames)])
    if not frames:
        raise ValueError("wcs is empty. Give at least one frame.")
    selection = Selection(
        bool(quality_cuts), _magnitude(min_mag, "min_mag"), _magnitude(max_mag, "max_mag")
    )
    return fetch_over(corners, catalog, _margin(margin, len(frames)), selection, cache, mag_column)


def names_a_catalog(reference: Any) -> bool:
    """Whether a reference is to be fetched. A file goes before a VizieR identifier of its name."""
    if not isinstance(reference, str):
        return False
    return reference.lower() in CATALOGS or (
        is_identifier(reference) and not Path(reference).is_file()
    )


def fetch_over(
    corners: Array,
    catalog: str,
    margin: Array | float | None = None,
    selection: Selection = _ALL_GOOD_STARS,
    cache: bool = True,
    mag_column: str | None = None,
) -> QTable:
    """The same, from ICRS corners (n, 4, 3) and margins in radians, NaN for the default."""
    survey = _catalog(catalog, mag_column)
    _check(selection)
    side = norm(corners - np.roll(corners, 1, axis=1)).max(axis=1)
    given = np.broadcast_to(np.nan if margin is None else margin, len(corners))
    margins = np.where(np.isnan(given), _DEFAULT_MARGIN * side, given)
    known = side > 0
    if not known.any():
        raise ValueError("No frame has a footprint on the sky to fetch a reference for.")
    discs = footprint_discs(corners[known], margins[known])
    groups = make_tiles(discs, conf.tile_limit)

    downloader = Downloader(survey, selection)
    stored = TileCache(survey, selection) if cache else None
    parts, depths = [], []
    for group in groups:
        tile = _tile(group, downloader, stored)
        # A cached tile may be wider than this one, which must not change the result.
        vectors = to_vectors(tile.stars["ra"], tile.stars["dec"])
        parts.append(tile.stars[group.cover(vectors)])
        depths.append(tile.complete_to)
        check_rows(sum(map(len, parts)), f"{survey.name} over these frames (set max_mag)")

    stars = unique_stars(parts, survey)
    table = to_table(stars[discs.cover(to_vectors(stars["ra"], stars["dec"]))])
    table.meta.update(catalog=survey.name, band=tile.band)
    _warn_of_gaps(len(table), np.array(depths), survey._replace(band=tile.band))
    return table


def _tile(discs: Discs, downloader: Downloader, stored: TileCache | None) -> Tile:
    if stored and (tile := stored.load(discs)):
        return tile
    cone = discs.enclosing_cone().widened()
    try:
        tile = downloader.tile(cone)
    except ReferenceServiceError:
        if stored and (tile := stored.load_cut_off(discs)):
            return tile
        raise
    if stored:
        stored.save(cone, tile)
    return tile


def _warn_of_gaps(count: int, depths: Array, survey: Catalog) -> None:
    if (truncated := int(np.sum(depths < np.inf))) > 0:
        known = np.isfinite(depths.min())
        extent = f"complete only to {survey.band} = {depths.min():.2f}" if known else "incomplete"
        message = (
            f"{survey.name} was truncated in {truncated} of {len(depths)} tiles, so it is "
            f"{extent}. Set max_mag in fetch_reference, or raise conf.row_limit and "
            "conf.tile_row_limit."
        )
    elif count == 0:
        message = (
            f"The service answered, but {survey.name} has no stars over these frames. Check their "
            "WCS, widen the margin or the magnitude limits, or set quality_cuts=False."
        )
    else:
        return
    warnings.warn(message, ReferenceWarning, stacklevel=5)


def _catalog(name: Any, mag_column: Any) -> Catalog:
    if not isinstance(mag_column, str | None):
        raise TypeError(f"mag_column must be the name of a column; got {mag_column!r}.")
    if isinstance(name, str) and is_identifier(name):
        return vizier_catalog(name, mag_column)
    if not isinstance(name, str) or name.lower() not in CATALOGS:
        raise ValueError(
            f"catalog must be 'gaia' or '2mass', 'gaia-dr4', or an identifier of VizieR such as "
            f"'II/349/ps1'; got {name!r}."
        )
    if mag_column is not None:
        raise ValueError(f"mag_column is for a VizieR identifier. Leave it out with {name!r}.")
    return CATALOGS[name.lower()]


def _check(selection: Selection) -> None:
    _, low, high = selection
    if low is not None and high is not None and low >= high:
        raise ValueError(f"min_mag must be less (brighter) than max_mag; got {low} and {high}.")
    for setting in ("timeout", "row_limit", "tile_row_limit", "tile_limit"):
        if not 0 < getattr(conf, setting) < np.inf:
            raise ValueError(f"conf.{setting} must be positive; got {getattr(conf, setting)}.")


def _corners(wcs: Any, name: str) -> Array:
    require_sky(wcs, name)
    adapter = wrap_wcs(wcs, name)
    if adapter.bounds is None:
        raise ValueError(
            f"The WCS of {name} does not know the size of its image, so its footprint is unknown. "
            "Set wcs.pixel_shape = (width, height), or the bounding box of a gwcs."
        )
    low, high = np.asarray(adapter.bounds, float)
    corners = adapter.to_icrs(*(low + _CORNERS * (high - low)).T)
    if np.isnan(corners).any():
        raise ValueError(f"A corner of {name} is off the sky. Fetch for a smaller part of it.")
    return corners


def _margin(margin: Any, count: int) -> Array | None:
    if margin is None:
        return None
    if not isinstance(margin, u.Quantity) or not margin.unit.is_equivalent(u.rad):
        raise u.UnitConversionError(
            f"margin must be an angle, such as 30 * u.arcsec; got {margin!r}."
        )
    radians = np.asarray(margin.to_value(u.rad), float)
    if not np.all((radians >= 0) & (radians < np.inf)):
        raise ValueError(f"margin must be finite and not negative; got {margin}.")
    return per_frame(radians, count, "margin")


def _magnitude(value: Any, name: str) -> float | None:
    if isinstance(value, u.Quantity) and value.isscalar and value.unit == u.mag:
        value = value.value
    if value is not None and not (isinstance(value, Real) and abs(float(value)) < 100):
        raise ValueError(f"{name} must be a magnitude, such as 18.5; got {value!r}.")
    return None if value is None else float(value)
