"""Recognise Gaia and 2MASS tables, and find the epoch of a reference's positions."""

import re
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from astropy.time import Time

from ...core.arrays import Mask
from ...core.sphere import Array
from .names import Field, Names
from .sky import SkyColumns, header_value
from .values import floats, is_placeholder, is_text, texts


class Survey(NamedTuple):
    name: str
    error_unit: str | None
    epoch: float


UNKNOWN = Survey("", None, np.nan)
# The middle of the survey, which ran from June 1997 to February 2001.
_TWOMASS = Survey("2MASS", "arcsec", 1999.3)
GAIA_DR3_EPOCH = 2016.0
# Clues in the order that they count, since a release may also list the names of earlier ones.
_GAIA_EPOCHS = {
    r"gaia.?dr4|\bdr4name": 2017.5,
    # The long number is DR3's solution_id.
    r"gaia.?e?dr3|\be?dr3name|I.35[05]\b|\b1636148068921376768\b": GAIA_DR3_EPOCH,
    r"gaia.?dr2|\bdr2name|I.345\b": 2015.5,
    r"gaia.?dr1|I.337\b": 2015.0,
}
_GAIA_COLUMNS = (
    "phot_g_mean_mag phot_g_mean_flux ruwe solution_id astrometric_excess_noise "
    "dr4name dr3name edr3name dr2name bpmag rpmag radecor"
)
_SMALLEST_GAIA_ID = 2**32


def find_survey(table: Table, names: Names) -> Survey:
    """The survey that a table comes from, as far as its columns tell."""
    if _is_gaia(table, names):
        return Survey("Gaia", "mas", _gaia_epoch(table, names))
    from_irsa = names.has("j_m", "h_m", "k_m") or names.find_all("err_maj", "err_ang")
    from_vizier = names.has("jmag", "hmag", "kmag") and names.has("2mass", "qflg", "errmaj")
    from_vizier = from_vizier or bool(names.find_all("2mass", "errmaj"))
    return _TWOMASS if (from_irsa or from_vizier) and not names.has("pmra") else UNKNOWN


def _gaia_epoch(table: Table, names: Names) -> float:
    """By the first row, the header or the column names, in that order. NaN if none tells."""
    labels = filter(None, map(names.find, ("designation", "solution_id", "solid")))
    in_row = [text for label in labels for text in texts(table[label.name][:1])]
    in_header = [str(header_value(table, key)) for key in ("name", "release", "catalog")]
    for text in map(" ".join, (in_row, in_header, names.names)):
        for clue, year in _GAIA_EPOCHS.items():
            if re.search(clue, text, re.I):
                return year
        if re.search(r"gaia.?e?dr\d", text, re.I):
            break
    return np.nan


def _is_gaia(table: Table, names: Names) -> bool:
    if names.has(*_GAIA_COLUMNS.split()) or names.find_all("ra_icrs", "source", "gmag"):
        return True
    if names.has("ra_error", "e_ra_icrs") and names.has("pmra_error", "source"):
        return True
    if (label := names.find("designation")) and "Gaia" in "".join(texts(table[label.name][:1])):
        return True
    number = names.find("source_id", "source")
    if number is None or not names.has("ra_error", "ra_icrs", "pmra"):
        return False
    first = "".join(texts(table[number.name][:1]))
    return first.isdigit() and int(first) > _SMALLEST_GAIA_ID


def find_epochs(
    table: Table, names: Names, sky: SkyColumns | None, survey: Survey, moving: Mask
) -> Array:
    """The Julian year of each position, or NaN. ``moving`` marks the stars that have a motion."""
    epoch = np.full(len(table), np.nan)
    if isinstance(year := names.choices.get("ref_epoch"), int | float):
        given = np.full(len(table), float(year))
        return _checked(given, _years(given), f"ref_epoch={year}")
    if field := names.pick("ref_epoch", "ref_epoch"):
        epoch = _column_years(table, field, strict=True)
    elif "ref_epoch" in names.choices:
        return epoch
    elif field := names.find("epoch", "jdate", "jd", "obsdate", "epochmean", "xdate"):
        # In a catalog with motions, a date of observation is not the epoch of the positions.
        if not moving.any() or Names([field.name]).has("epoch", "obsdate", "epochmean"):
            epoch = _column_years(table, field, strict=False)
    elif survey is _TWOMASS and (field := names.find("date")):
        epoch = _column_years(table, field, strict=False)
    is_gaia_at_2000 = survey.name == "Gaia" and sky is not None and sky.frame == "j2000"
    stated = _header_epoch(table, sky if moving.any() and not is_gaia_at_2000 else None)
    epoch[np.isnan(epoch)] = survey.epoch if np.isnan(stated) else stated
    if is_gaia_at_2000 and "ref_epoch" not in names.choices:
        epoch[moving] = 2000.0  # VizieR has moved these stars back for its RAJ2000 column
    return epoch


def _header_epoch(table: Table, sky: SkyColumns | None) -> float:
    # In a FITS header, EPOCH is an old name for the equinox.
    given = [header_value(table, "ref_epoch", "refepoch"), table.meta.get("epoch")]
    if sky is not None:
        given.append(described_epoch(table.columns[sky.lon.name]))
    years = (_one_year(value) for value in given if value is not None)
    return next((year for year in years if np.isfinite(year)), np.nan)


def described_epoch(column: Any) -> float | None:
    """The epoch that a column of positions states in its description or its coordinate system."""
    info = column.info
    found = re.search(r"Ep(?:och)? ?= ?(J?[12]\d{3}[.\d]*\d|J?\d{4})", str(info.description))
    given = [found and found[1], (info.meta or {}).get("CoosysEpoch")]
    years = (_one_year(value) for value in given if value is not None)
    return next((year for year in years if np.isfinite(year)), None)


def _column_years(table: Table, field: Field, *, strict: bool) -> Array:
    column = table.columns[field.name]
    if isinstance(column, Time):
        return np.where(column.mask, np.nan, column.unmasked.jyear)
    if is_text(column) or column.dtype.kind == "M":
        cells = texts(column.astype(str) if column.dtype.kind == "M" else column)
        known = {cell: _one_year(cell) for cell in set(cells)}
        years = np.array([known[cell] for cell in cells], float)
        given = np.array([0.0 if cell else np.nan for cell in cells])
    else:
        given = floats(table, field)
        given[(given == 0) | is_placeholder(given)] = np.nan
        years = _years(given)
    return _checked(given, years, f"column {field.name!r}") if strict else years


def _checked(given: Array, years: Array, what: str) -> Array:
    if np.any(wrong := np.isnan(years) & np.isfinite(given)):
        raise ValueError(
            f"{what} is not a Julian year such as 2016.0, a date such as 2016-01-31, a JD or an "
            f"MJD since 1990; see data row {wrong.argmax() + 1}."
        )
    return years


def _years(values: Array) -> Array:
    """Julian years from years, MJDs or JDs, whose plausible ranges do not overlap."""
    mjd = np.where(values > 2e6, values - 2_400_000.5, values)
    # Before 1990 an MJD cannot be told from the day number of a spreadsheet.
    earliest = np.where(values > 2e6, 10_000, 47_892)
    from_days = np.where(
        (mjd > earliest) & (mjd < 99_000), 2000 + (mjd - 51_544.5) / 365.25, np.nan
    )
    return np.where((values > 1800) & (values < 2200), values, from_days)


def _one_year(value: Any) -> float:
    if isinstance(value, Time):
        return float(np.mean(value.jyear))
    text = str(getattr(value, "value", value)).strip()
    try:
        return float(_years(np.array(float(text.lstrip("JB")))))
    except ValueError:
        pass
    try:
        return float(Time(text, scale="tt").jyear)
    except ValueError:
        return np.nan
