"""The sky positions in a table, and their error ellipses."""

import re
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import FK4, FK5, ICRS, Galactic, SkyCoord
from astropy.table import Table

from ...core.sphere import Array, to_vectors
from .angles import degrees
from .names import Field, Names, plain
from .values import floats, is_angle, positive, unit_of

SKY_ROLES = ("ra", "dec", "ra_err", "dec_err", "ra_dec_corr")

# In order of preference: longitude, latitude, and the frame that the names declare.
_POSITIONS = (
    ("ra", "dec", ""),
    ("ra", "de", ""),
    ("ra", "decl", ""),
    ("ra_icrs", "de_icrs", "icrs"),
    ("ra_icrs", "dec_icrs", "icrs"),
    ("coord_ra", "coord_dec", "icrs"),
    ("radeg", "dedeg", ""),
    ("right_ascension", "declination", ""),
    ("raj2000", "dej2000", "j2000"),
    ("raj2000", "decj2000", "j2000"),
    ("ra2000", "dec2000", "j2000"),
    ("ra2000", "de2000", "j2000"),
    ("alphawin_j2000", "deltawin_j2000", "j2000"),
    ("alphapsf_j2000", "deltapsf_j2000", "j2000"),
    ("alpha_j2000", "delta_j2000", "j2000"),
    ("alphawin_sky", "deltawin_sky", ""),
    ("alpha_sky", "delta_sky", ""),
    ("xwin_world", "ywin_world", ""),
    ("x_world", "y_world", ""),
    ("ramean", "decmean", ""),
    ("rab1950", "deb1950", "fk4"),
    ("rab1950", "decb1950", "fk4"),
    ("ra1950", "de1950", "fk4"),
    ("ra1950", "dec1950", "fk4"),
    ("alpha_b1950", "delta_b1950", "fk4"),
    ("glon", "glat", "galactic"),
)
# Errors in RA and in Dec, and their customary unit. "survey" is the unit of a known survey.
_AXES = (
    ("ra_err", "dec_err", None),
    ("ra_error", "dec_error", "survey"),
    ("e_ra_icrs", "e_de_icrs", "survey"),
    ("e_radeg", "e_dedeg", "survey"),
    ("e_raj2000", "e_dej2000", "survey"),
    ("e_ra", "e_dec", None),
    ("e_ra", "e_de", None),
    ("err_ra", "err_dec", None),
    ("sigra", "sigdec", None),
    ("sigma_ra", "sigma_dec", None),
    ("ra_sigma", "dec_sigma", None),
    ("ra_unc", "dec_unc", None),
    ("uncra", "uncdec", None),
    ("delta_ra", "delta_dec", None),
    ("pos_err", "pos_err", None),
)
# Semi-axes, the angle of the major axis east of north, and the customary unit of the axes.
_ELLIPSES = (
    ("err_maj", "err_min", "err_ang", "survey"),
    ("errmaj", "errmin", "errpa", "survey"),
    ("errhalfmaj", "errhalfmin", "errposang", "arcsec"),
    ("eemaj", "eemin", "eepa", None),
    ("errawin_world", "errbwin_world", "errthetawin_j2000", "deg"),
    ("erra_world", "errb_world", "errtheta_j2000", "deg"),
)


class SkyColumns(NamedTuple):
    lon: Field
    lat: Field
    frame: str


def find_sky(names: Names) -> SkyColumns | None:
    """The pair of columns that holds the positions."""
    lon, lat = names.chosen("ra"), names.chosen("dec")
    if lon or lat:
        lon, lat = lon or names.find("ra"), lat or names.find("dec")
        if lon is None or lat is None:
            raise ValueError("the column mapping must name both ra and dec.")
        declared = (frame for alias, _, frame in _POSITIONS if plain(alias) == plain(lon.name))
        return SkyColumns(lon, lat, next(declared, ""))
    for *aliases, frame in _POSITIONS:
        # Rubin's pipeline keeps radians in its own tables, and publishes degrees.
        is_afw = aliases[0] == "coord_ra" and names.has("parent") and names.has("id")
        if fields := names.find_all(*aliases, unit="rad" if is_afw else None):
            return SkyColumns(fields[0], fields[1], frame)
    return None


def find_skycoord(table: Table) -> SkyCoord | None:
    """The first column that is a ``SkyCoord``."""
    return next((c for c in table.columns.values() if isinstance(c, SkyCoord)), None)


def lon_lat(table: Table, sky: SkyColumns) -> tuple[Array, Array]:
    """Positions in degrees, in the table's own frame."""
    return (
        degrees(table, sky.lon, limit=360, hours=sky.frame != "galactic"),
        degrees(table, sky.lat, limit=90),
    )


def declared_frame(table: Table, sky: SkyColumns) -> Any:
    """The frame that the names or the header declare; None for plain or J2000 positions.

    Catalogs label ICRS positions "J2000" and "FK5" by habit, so those labels decide nothing.
    """
    if sky.frame:
        return {"icrs": ICRS(), "fk4": FK4(), "galactic": Galactic()}.get(sky.frame)
    notes = getattr(table.columns[sky.lon.name].info, "meta", None) or {}
    system = notes.get("CoosysSystem") or header_value(table, "radesys", "radecsys")
    equinox = notes.get("CoosysEquinox") or header_value(table, "equinox")
    found = re.search(r"\b[BJ]?([12]\d{3}(\.\d*)?)", str(equinox))
    year, system = float(found[1]) if found else None, str(system).upper()
    if "ICRS" in system:
        return ICRS()
    if "FK4" in system or (year and year < 1984 and "FK5" not in system):
        return FK4(equinox=f"B{year or 1950}")
    return FK5(equinox=f"J{year}") if year not in (None, 2000) else None


def header_value(table: Table, *keys: str) -> Any:
    """A keyword of a FITS, ECSV or IPAC header, in any letter case."""
    for key, value in table.meta.items():
        if str(key).lower() in keys:
            return value
    keywords = table.meta.get("keywords")
    for key, entry in keywords.items() if isinstance(keywords, dict) else ():
        if str(key).lower() in keys and isinstance(entry, dict):
            return entry.get("value")
    return None


def icrs_vectors(lon: Array, lat: Array, frame: Any) -> Array:
    """ICRS unit vectors from degrees in ``frame``, where None stands for ICRS."""
    if frame is None or isinstance(frame, ICRS):
        return to_vectors(lon, lat)
    with np.errstate(invalid="ignore"):
        return skycoord_vectors(SkyCoord(lon * u.deg, lat * u.deg, frame=frame))


def skycoord_vectors(coord: SkyCoord) -> Array:
    """ICRS unit vectors, NaN where the position is masked."""
    still = coord.frame.realize_frame(coord.data.without_differentials())
    with np.errstate(invalid="ignore"):
        direction = SkyCoord(still.unmasked).icrs.represent_as("unitspherical")
    vectors = to_vectors(direction.lon.deg, direction.lat.deg).reshape(-1, 3)
    vectors[np.ravel(still.mask)] = np.nan
    return vectors


def covariance_of_ellipse(major: Array, minor: Array, angle: Array) -> Array:
    """Rows of (first variance, second variance, covariance).

    ``angle`` runs from the first axis towards the second. Without one the ellipse is a circle.
    """
    mean, half = (major**2 + minor**2) / 2, (major**2 - minor**2) / 2
    known = np.isfinite(angle)
    half, angle = half * known, np.where(known, angle, 0)
    stretch = half * np.cos(2 * angle)
    return np.column_stack([mean + stretch, mean - stretch, half * np.sin(2 * angle)])


def sky_ellipses(table: Table, names: Names, survey_unit: str | None, doubts: list[str]) -> Array:
    """Error ellipses in radians squared. An error of unknown unit adds to ``doubts``."""

    def radians(field: Field) -> Array:
        unit = unit_of(table, field)
        if is_angle(unit):
            return positive(floats(table, field)) * unit.to(u.rad)
        unknown.append(repr(field.name))
        return np.full(len(table), np.nan)

    unknown: list[str] = []
    ellipse = np.full((len(table), 3), np.nan)
    axes, shape = _error_columns(names, survey_unit)
    if axes:
        east, north = map(radians, axes)
        correlation = correlations(table, names.pick("ra_dec_corr", "ra_dec_corr", "radecor"))
        ellipse = np.column_stack([east**2, north**2, correlation * east * north])
    elif shape:
        major, minor = map(radians, shape[:2])
        east_of_north = turn_angles(table, shape[2] if len(shape) > 2 else None)
        ellipse = covariance_of_ellipse(major, minor, np.pi / 2 - east_of_north)
    if unknown:
        doubts.append(
            f"the errors in {' and '.join(dict.fromkeys(unknown))} have no known angular unit, so "
            "they are not used. Set the unit of the column, or add it to the column's name in the "
            "file or in the column mapping, as in 'ra_err [mas]'."
        )
    ellipse[np.isnan(ellipse).any(axis=1)] = np.nan
    return ellipse


def correlations(table: Table, field: Field | None) -> Array:
    """Correlation coefficients: zero where unknown, and never so near 1 as to be singular."""
    if field is None:
        return np.zeros(len(table))
    values = floats(table, field)
    return np.clip(np.where(np.abs(values) <= 1, values, 0), -0.999, 0.999)


def turn_angles(table: Table, field: Field | None) -> Array:
    """The orientations of ellipses in radians, from degrees unless the column says otherwise."""
    if field is None:
        return np.full(len(table), np.nan)
    unit = unit_of(table, field)
    angle = floats(table, field) * (unit if is_angle(unit) else u.deg).to(u.rad)
    return np.where(np.abs(angle) <= 2 * np.pi, angle, np.nan)


def _error_columns(
    names: Names, survey_unit: str | None
) -> tuple[tuple[Field, ...], tuple[Field, ...]]:
    """The errors along the axes, or else the columns of an ellipse."""
    usual: tuple[Field, ...] = ()
    for *aliases, unit in _AXES:
        is_apex = aliases[0] == "delta_ra" and names.has("delta_x", "delta_flux", "srcid")
        unit = "deg" if is_apex else survey_unit if unit else None
        if usual := names.find_all(*map(str, aliases), unit=unit):
            break
    if "ra_err" in names.choices or "dec_err" in names.choices:
        chosen = [names.chosen("ra_err"), names.chosen("dec_err")]
        if all(role in names.choices for role in ("ra_err", "dec_err")) or not any(chosen):
            units = {field.name: field.customary for field in usual}
            fields = tuple(f._replace(customary=units.get(f.name)) for f in chosen if f)
            return fields if len(fields) == 2 else (), ()
        raise ValueError("the column mapping must name both ra_err and dec_err; they may be one.")
    if usual:
        return usual, ()
    shapes = [
        fields + names.find_all(angle)
        for major, minor, angle, unit in _ELLIPSES
        if (fields := names.find_all(major, minor, unit=survey_unit if unit == "survey" else unit))
    ]
    return (), max(shapes, key=len, default=())
