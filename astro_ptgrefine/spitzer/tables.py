"""The source tables and the absolute list, as the library's canonical tables."""

import re
import warnings
from contextlib import suppress

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..core.sphere import Array
from ..exceptions import InputWarning
from ..inputs.columns.angles import degrees
from ..inputs.columns.names import Field, Names
from ..inputs.columns.values import floats, fluxes, is_angle, is_placeholder, positive, unit_of
from ..inputs.doubts import report_doubt
from ..io.tables import read_table
from ..io.tables.text import text_table
from .images import Image
from .text import read_lines

_USUAL_ERROR = 0.1  # pixels
_EXACT = 1e-4 / 3600  # degrees: the error of an absolute position that claims to have none
_LARGEST_ERROR = 1 / 60  # degrees
# Remarks, and the rows of types and units, in a list whose header has no bars.
_NOT_DATA = re.compile(r"\s*(\\|((double|real|float|[dr]|deg|degrees?)\s+){3})", re.IGNORECASE)


def read_source_table(image: Image, *, read_xy: bool) -> Table:
    """Pixel positions stay 1-based. Every row has errors."""
    table = read_table(image.table)
    if not len(table):
        return Table({"x": np.zeros(0), "y": np.zeros(0)})
    try:
        return _sources(table, image, read_xy)
    except ValueError as error:
        raise ValueError(f"In the source table {image.table}, {error}") from None


def _sources(table: Table, image: Image, read_xy: bool) -> Table:
    names = Names(table.colnames)
    axes, unit = (("x", "y"), u.pix) if read_xy else (("RA", "Dec"), u.deg)
    if not (position := names.find_all(*axes)):
        other = "-t 0 reads RA and Dec" if read_xy else "-t 1 reads x and y"
        raise ValueError(f"the columns {' and '.join(axes)} are needed; it has {names}. {other}.")
    columns = {}
    if read_xy:
        columns = {"x": _in(u.pix, table, position[0]), "y": _in(u.pix, table, position[1])}
        # With these, the library can tell if x and y count from 0.
        with suppress(ValueError):
            columns |= _sky(table, *sky) if (sky := names.find_all("RA", "Dec")) else {}
    else:
        columns = _sky(table, *position)

    for axis in axes:
        field = names.find(f"delta_{axis}", f"{axis}_err")
        error = positive(_in(unit, table, field)) if field else np.full(len(table), np.nan)
        if np.isnan(error).all():
            doubt = f"delta_{axis} is missing or zero, so {_USUAL_ERROR} pixel is assumed."
            report_doubt(image.table, doubt)
            pixel = 1 if read_xy else np.sqrt(abs(np.linalg.det(image.wcs.matrix)))
            error[:] = _USUAL_ERROR * pixel
        columns[f"{axis.lower()}_err"] = _filled(error, None if read_xy else field) << unit
    if not (flux := names.find("flux")):
        report_doubt(image.table, "there is no flux column, so the flux rules do not apply.")
    return Table(columns | {"flux": fluxes(table, flux)}, copy=False)


def read_absolutes(path: str) -> Table:
    """RA, Dec, their errors and perhaps a flux: by name, or else in that order."""
    lines = read_lines(path, "the list of absolute sources")
    if not any(line.lstrip().startswith("|") for line in lines):
        lines = ["" if _NOT_DATA.match(line) else line for line in lines]
    try:
        table = text_table("\n".join(lines))
        if len(table):
            return _absolutes(table)
    except ValueError as error:
        raise ValueError(f"In the absolute list {path}: {error}") from None
    warnings.warn(f"The absolute list {path} has no sources.", InputWarning, stacklevel=2)
    return Table({"ra": np.zeros(0), "dec": np.zeros(0)})


def _absolutes(table: Table) -> Table:
    names = Names(table.colnames)
    in_order = [names.find(name) or Field(name) for name in table.colnames]
    position = names.find_all("RA", "Dec") or tuple(in_order[:2])
    errors = names.find_all("UncRA", "UncDec") or names.find_all("ra_err", "dec_err")
    flux = names.find("Flux_Density", "flux")
    if set(position) == set(in_order[:2]):
        errors = errors or tuple(field for field in in_order[2:4] if field != flux)
        flux = flux or next((field for field in in_order[4:5] if field not in errors), None)
    if len(errors) < 2:
        raise ValueError(
            "it needs the columns RA, Dec, UncRA and UncDec, in degrees, and may have a flux "
            f"after them. It has {names}."
        )
    columns = _sky(table, *position)
    for name, field in zip(("ra_err", "dec_err"), errors, strict=True):
        error = _in(u.deg, table, field)
        error[error == 0] = _EXACT
        if np.isnan(positive(error)).all():
            raise ValueError(f"column {field.name!r} holds no errors. Give them in degrees.")
        columns[name] = _filled(error, field) << u.deg
    return Table(columns | {"flux": fluxes(table, flux)}, copy=False)


def _sky(table: Table, ra: Field, dec: Field) -> dict[str, Array]:
    return {
        "ra": degrees(table, ra, limit=360, hours=True) << u.deg,
        "dec": degrees(table, dec, limit=90) << u.deg,
    }


def _in(unit: u.Unit, table: Table, field: Field) -> Array:
    """A column in pixels or degrees, which is also what it is taken to be if it does not say."""
    values, given = floats(table, field), unit_of(table, field)
    values[is_placeholder(values) & (values < 0)] = np.nan
    if given is None or str(given) == "null" or given == unit:
        return values
    if is_angle(given) and is_angle(unit):
        return values * given.to(unit)
    raise ValueError(f"column {field.name!r} should be in {unit}, but its unit is {str(given)!r}.")


def _filled(error: Array, sky_field: Field | None) -> Array:
    """The errors, with the median for those that are missing."""
    median = np.nanmedian(error)
    if sky_field and median > _LARGEST_ERROR:
        raise ValueError(
            f"the errors in column {sky_field.name!r} are about {median:.2g} degrees. If they are "
            "in arcsec, say so in the row of units."
        )
    return np.where(np.isnan(error), median, error)
