"""The reference catalog, as plain arrays."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import (
    ICRS,
    BaseCoordinateFrame,
    RadialDifferential,
    SkyCoord,
    UnitSphericalCosLatDifferential,
    UnitSphericalRepresentation,
)
from astropy.table import Table

from ..core.arrays import Reference
from ..core.sphere import Array, east_north, normalized, to_angles, to_vectors
from ..exceptions import ReferenceWarning
from ..io.tables import as_table, label_of
from ..io.tables.limits import check_rows
from .columns.names import Field, Names, check_choices
from .columns.sky import (
    SKY_ROLES,
    SkyColumns,
    declared_frame,
    find_sky,
    find_skycoord,
    icrs_vectors,
    lon_lat,
    sky_ellipses,
    skycoord_vectors,
)
from .columns.surveys import GAIA_DR3_EPOCH, find_epochs, find_survey
from .columns.values import (
    find_brightness,
    floats,
    fluxes,
    is_angle,
    is_placeholder,
    positive,
    unit_of,
)

REFERENCE_ROLES = (
    *SKY_ROLES,
    *("pmra", "pmdec", "pmra_err", "pmdec_err", "parallax", "parallax_err"),
    *("ref_epoch", "flux", "mag"),
)

_MOTIONS = {
    "pmra": ("pmra", "pm_ra_cosdec", "pmalpha_j2000"),
    "pmdec": ("pmdec", "pmde", "pmdelta_j2000"),
}
_MOTION_ERRORS = {
    "pmra_err": ("pmra_err", "pmra_error", "e_pmra", "sigpmra", "pmalphaerr_j2000"),
    "pmdec_err": ("pmdec_err", "pmdec_error", "e_pmde", "e_pmdec", "sigpmdec", "pmdeltaerr_j2000"),
}
_PARALLAXES, _PARALLAX_ERRORS = ("parallax", "plx"), ("parallax_err", "parallax_error", "e_plx")
# Proxima Centauri has 0.77 arcsec. More stands for "not known", as a distance of 1 pc does.
_LARGEST_PARALLAX = (0.8 * u.arcsec).to_value(u.rad)
_PER_YEAR = u.rad / u.yr


def read_reference(reference: Any, *, columns: Mapping[str, Any] | None = None) -> Reference:
    """Read a table, a ``SkyCoord`` or a file. Rows with no position are left out."""
    choices = check_choices(columns, REFERENCE_ROLES, "reference_columns")
    if isinstance(reference, SkyCoord | BaseCoordinateFrame):
        check_rows(reference.size, "the reference")
        table = Table({"position": SkyCoord(reference, copy=False).reshape(-1)}, copy=False)
    else:
        table = as_table(reference, "the reference")
    label = label_of(reference, "the reference")
    if isinstance(reference, str | os.PathLike) and not table.columns:
        raise ValueError(f"There is no table in {label}: the file is empty or holds only comments.")
    if len(table) == 0:
        table, choices = Table({"ra": np.empty(0), "dec": np.empty(0)}), ()
    doubts: list[str] = []
    try:
        stars = _read(table, Names(table.colnames, choices), doubts)
    except ValueError as error:
        raise ValueError(f"In {label}, {error}") from None
    for doubt in doubts:
        warnings.warn(f"In {label}, {doubt}", ReferenceWarning, stacklevel=2)
    return stars.take(np.isfinite(stars.vector[:, 0]))


def _read(table: Table, names: Names, doubts: list[str]) -> Reference:
    sky = find_sky(names)
    if sky is None and names.names == ("col1", "col2"):
        sky = SkyColumns(Field("col1"), Field("col2"), "")
    coord = None if sky else find_skycoord(table)
    rates, motion_variance = _motions(table, names, doubts)
    if sky is not None:
        frame = declared_frame(table, sky)
        lon, lat = lon_lat(table, sky)
        vector = icrs_vectors(lon, lat, frame)
        # Motions are named for RA and Dec, so beside galactic positions they are in ICRS.
        if frame is None or isinstance(frame, ICRS) or sky.frame == "galactic":
            motion = _tangent(vector, rates)
        else:
            motion = _icrs_motion(to_vectors(lon, lat), rates, frame)
    elif coord is not None:
        vector = skycoord_vectors(coord)
        motion = _skycoord_motion(coord) if np.isnan(rates).all() else _tangent(vector, rates)
    else:
        raise ValueError(_no_positions(table, names))
    survey = find_survey(table, names)
    parallax, parallax_variance = _parallaxes(table, names, coord, doubts)
    stars = Reference(
        row=np.arange(len(table)),
        vector=vector,
        ellipse=sky_ellipses(table, names, survey.error_unit, doubts),
        flux=fluxes(table, find_brightness(names)),
        epoch=find_epochs(table, names, sky, survey, np.isfinite(motion[:, 0])),
        motion=motion,
        motion_variance=motion_variance,
        parallax=parallax,
        parallax_variance=parallax_variance,
    )
    if coord is not None and "ref_epoch" not in names.choices:
        own = _skycoord_epoch(coord)
        stars = replace(stars, epoch=np.where(np.isnan(own), stars.epoch, own))
    if survey.name == "Gaia" and names.choices.get("ref_epoch", "") is not None:
        stars = _with_gaia_epoch(stars, doubts)
    return stars


def _with_gaia_epoch(stars: Reference, doubts: list[str]) -> Reference:
    """The releases of Gaia have the same columns, so only a guess is left if none is named."""
    unknown = np.isnan(stars.epoch)
    if np.isfinite(stars.motion[unknown, 0]).any():
        doubts.append(
            "the release of Gaia is not known, so the stars are taken to be at DR3's epoch of "
            f"{GAIA_DR3_EPOCH}. DR2's is 2015.5 and DR4's is 2017.5. Add a 'ref_epoch' column, or "
            "give the year, as in reference_columns={'ref_epoch': 2016.0}."
        )
    return replace(stars, epoch=np.where(unknown, GAIA_DR3_EPOCH, stars.epoch))


def _no_positions(table: Table, names: Names) -> str:
    if table.meta.get("unnamed_columns"):
        first = ", ".join(f"{name}={table[name][0]}" for name in names.names[:12])
        return (
            f"no header row names the columns. The first row is {first}. Add a header row, or name "
            "them, as in reference_columns={'ra': 'col2', 'dec': 'col3'}; motions also need "
            "'pmra', 'pmdec' and a year for 'ref_epoch'."
        )
    return (
        f"no columns hold sky positions. The columns are {names}. Name the right ones, as in "
        "reference_columns={'ra': ..., 'dec': ...}."
    )


def _motions(table: Table, names: Names, doubts: list[str]) -> tuple[Array, Array]:
    """Motions east and north in radians a year, and their variance per axis."""
    fields = [names.pick(role, *aliases) for role, aliases in _MOTIONS.items()]
    if fields[0] is None or fields[1] is None:
        if any(fields) and not any(names.choices.get(role, "") is None for role in _MOTIONS):
            doubts.append(
                f"the motion in {next(filter(None, fields)).name!r} has no partner for the other "
                "axis, so it is not used. Name both 'pmra' and 'pmdec' in reference_columns."
            )
        return np.full((len(table), 2), np.nan), np.zeros(len(table))
    given, errors = np.full((2, len(table), 2), np.nan)
    scale = np.empty(2)
    for axis, (role, aliases) in enumerate(_MOTION_ERRORS.items()):
        field = fields[axis] or Field("")
        given[:, axis], scale[axis] = floats(table, field), _rate_scale(table, field, u.mas / u.yr)
        if error := names.pick(role, *aliases):
            unit = scale[axis] * _PER_YEAR
            errors[:, axis] = positive(floats(table, error)) * _rate_scale(table, error, unit)
    has_error = np.isfinite(errors).all(axis=1)
    # A list with no way to leave a cell empty writes zeros or nines for a motion that it lacks.
    unknown = ~np.isfinite(given).all(axis=1)
    unknown |= is_placeholder(given[:, 0]) & (given[:, 0] == given[:, 1])
    if has_error.any() or table.meta.get("unnamed_columns"):
        unknown |= (given == 0).all(axis=1) & ~has_error
    given[unknown] = np.nan
    return given * scale, np.where(has_error & ~unknown, (errors**2).mean(axis=1), 0)


def _parallaxes(
    table: Table, names: Names, coord: SkyCoord | None, doubts: list[str]
) -> tuple[Array, Array]:
    """Parallaxes in radians, and their variance. A negative one is noise, and is kept as such."""
    parallax, error = np.full((2, len(table)), np.nan)
    try:
        if field := names.pick("parallax", *_PARALLAXES, unit="mas"):
            parallax, error = _parallax_columns(table, names, field)
        elif coord is not None and "parallax" not in names.choices:
            parallax = _skycoord_parallax(coord)
    except ValueError as fault:
        if names.choices.get("parallax") or names.choices.get("parallax_err"):
            raise
        doubts.append(f"{fault} Until then, parallaxes are not applied.")
    parallax[~(np.abs(parallax) < _LARGEST_PARALLAX)] = np.nan
    return parallax, np.where(np.isfinite(parallax + error), error**2, 0)


def _parallax_columns(table: Table, names: Names, field: Field) -> tuple[Array, Array]:
    given, unit = floats(table, field), unit_of(table, field)
    unit, error = u.mas if unit is None else unit, np.full(len(table), np.nan)
    if not is_angle(unit):
        raise ValueError(
            f"the unit {str(unit)!r} of column {field.name!r} is not an angle. Give it one such as "
            "mas."
        )
    if partner := names.pick("parallax_err", *_PARALLAX_ERRORS):
        own = unit_of(table, partner)
        error = positive(floats(table, partner)) * (own if is_angle(own) else unit).to(u.rad)
    # Where other rows have errors, a zero without one fills an empty cell.
    unknown = is_placeholder(given) | (given == 0) & np.isnan(error) & np.isfinite(error).any()
    return np.where(unknown, np.nan, given) * unit.to(u.rad), error


def _skycoord_parallax(coord: SkyCoord) -> Array:
    still = coord.frame.realize_frame(coord.data.without_differentials())
    if not still.cartesian.x.unit.is_equivalent(u.au):
        return np.full(len(coord), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        distance = SkyCoord(still.unmasked).icrs.cartesian.norm().to_value(u.au)
        return np.where(still.mask, np.nan, 1 / distance)


def _rate_scale(table: Table, field: Field, default: Any) -> float:
    unit = unit_of(table, field)
    unit = default if unit is None else unit / u.yr if is_angle(unit) else unit
    if unit is not default and not unit.is_equivalent(_PER_YEAR):
        raise ValueError(
            f"column {field.name!r} is a proper motion, but its unit {str(unit)!r} is not an angle "
            "per time, such as mas/yr."
        )
    return float((1 * unit).to_value(_PER_YEAR))


def _tangent(vector: Array, rates: Array) -> Array:
    east, north = east_north(vector)
    return rates[:, :1] * east + rates[:, 1:] * north


def _icrs_motion(vector: Array, rates: Array, frame: Any) -> Array:
    """Carry motions from ``frame`` to ICRS, as the difference of two positions."""
    step = _tangent(vector, rates)
    before, after = (
        icrs_vectors(*to_angles(normalized(vector + side * step)), frame) for side in (-0.5, 0.5)
    )
    return after - before


def _skycoord_motion(coord: SkyCoord) -> Array:
    velocity = coord.data.differentials.get("s")
    if velocity is None or isinstance(velocity, RadialDifferential):
        return np.full((len(coord), 3), np.nan)
    hidden = np.zeros(len(coord), bool)
    for component in velocity.components:
        if component != "d_distance":
            hidden |= getattr(getattr(velocity, component), "mask", False)
    frame = coord.frame.unmasked
    if frame.name == "galactocentric":  # seen from elsewhere, so the distance matters
        frame = frame.transform_to(ICRS())
    with np.errstate(invalid="ignore"):
        seen = frame.represent_as(UnitSphericalRepresentation, UnitSphericalCosLatDifferential)
    motion = seen.differentials["s"]
    rates = np.column_stack([c.to_value(_PER_YEAR) for c in (motion.d_lon_coslat, motion.d_lat)])
    rates[hidden] = np.nan
    vector = to_vectors(seen.lon.deg, seen.lat.deg)
    if isinstance(frame, ICRS):
        return _tangent(vector, rates)
    return _icrs_motion(vector, rates, frame.replicate_without_data())


def _skycoord_epoch(coord: SkyCoord) -> Array:
    time = coord.obstime
    if time is None:
        return np.full(len(coord), np.nan)
    years = np.where(time.mask, np.nan, time.unmasked.jyear)
    # Some frames have a default time, which says nothing about the stars.
    default = getattr(type(coord.frame)(), "obstime", None)
    if default is not None:
        years[years == default.jyear] = np.nan
    return np.broadcast_to(years, len(coord))
