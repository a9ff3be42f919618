"""The values of a column as floats, in a known unit, with NaN where they are missing."""

import re
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from ...core.arrays import Mask
from ...core.sphere import Array
from .names import Field, Names

MISSING = frozenset(
    {"", "-", "--", "---", "...", "?", "#n/a", "\\n", "indef", "n/a", "na", "nan", "none", "null"}
)
_PLACEHOLDERS = [
    float(whole + part)
    for whole in ("99", "999", "9999", "99999")
    for part in ("", ".9", ".99", ".999")
]
_UNIT_SPELLINGS = {
    u.deg: "deg degs degree degrees d ° dms d:m:s dd:mm:ss decimaldegrees",
    u.hourangle: "h hr hrs hour hours hourangle hms h:m:s hh:mm:ss",
    u.rad: "rad radian radians",
    u.arcmin: "arcmin arcmins arcminute arcminutes '",
    u.arcsec: "arcsec arcsecs arcsecond arcseconds asec ''",
    u.mas: "mas marcsec milliarcsec milliarcsecond milliarcseconds",
    u.uas: "uas \u00b5as \u03bcas microarcsec",
    u.pix: "px pix pixel pixels",
    u.mag: "mag mags magnitude magnitudes",
}
_UNITS = {word: unit for unit, words in _UNIT_SPELLINGS.items() for word in words.split()}
_PER_YEAR = re.compile(r"(.+?)(?:/|_|_per_|per)?(?:yr|year|y|a)(?:\*\*-1|\^?-1)?")

_FLUXES = (
    "flux flux_fit flux_auto flux_win flux_psf flux_best kron_flux segment_flux source_sum "
    "flux_aper flux_isocor flux_iso flux_petro aperture_sum aperture_sum_0 sum flux_density counts "
    "aper_total_flux isophotal_flux "  # JWST
    "fluxap2 fluxap1 fluxsegment fluxiso "  # HAP
    "psfflux calibflux slot_psfflux_instflux base_psfflux_instflux base_psfflux_flux"  # Rubin
)
_MAGNITUDES = (
    "mag magnitude mag_auto mag_win mag_psf mag_best mag_aper mag_isocor mag_iso mag1 "
    "aper_total_abmag isophotal_abmag magap2 magap1 magsegment"
)
_BANDS = "phot_g_mean_mag gmag j_m jmag k_m kmag ksmag h_m hmag rmag vmag imag w1mpro w1mag"
_OF_A_BAND = re.compile(r"MagAp2_\w+|[ugrizy]_psfFlux", re.IGNORECASE)  # HAP's and Rubin's coadds
_PEAKS = "peak peak_value flux_max max_value"


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Any:
    """A unit as people write it; an ``UnrecognizedUnit`` if it makes no sense."""
    word = re.sub(r"\s", "", text.replace('"', "''") if text == '"' else text.strip('"')).lower()
    word = re.sub(r"(?<=ss)\.s+$", "", word)
    if word in _UNITS:
        return _UNITS[word]
    if (rate := _PER_YEAR.fullmatch(word)) and rate[1].rstrip(".") in _UNITS:
        return _UNITS[rate[1].rstrip(".")] / u.yr
    return u.Unit(text, parse_strict="silent")


def unit_of(table: Table, field: Field) -> Any:
    """The column's own unit, else the stated one, else the customary one, else None."""
    unit = getattr(table.columns[field.name], "unit", None)
    if unit is not None:
        if unit is u.pix:
            return unit
        if isinstance(unit, u.UnrecognizedUnit):
            if unit.name.strip("- "):
                return parse_unit(unit.name)
        elif unit is not u.dimensionless_unscaled and unit != u.dimensionless_unscaled:
            return unit
    text = field.stated or field.customary
    return parse_unit(text) if text else None


def is_angle(unit: Any) -> bool:
    return unit is not None and unit.is_equivalent(u.rad)


def is_text(column: Any) -> bool:
    return getattr(column, "dtype", np.dtype(object)).kind in "USOT"


def texts(column: Any) -> list[str]:
    """The cells as stripped text, empty where they are missing."""
    values = np.asarray(getattr(column, "unmasked", column))
    values = np.char.decode(values, "latin-1") if values.dtype.kind == "S" else values
    hidden = np.broadcast_to(getattr(column, "mask", False), values.shape).tolist()
    cells = (str(value).strip().replace("\u2212", "-") for value in values.tolist())
    return [
        "" if masked or cell.lower() in MISSING else cell
        for cell, masked in zip(cells, hidden, strict=True)
    ]


def floats(table: Table, field: Field, *, first: bool = False) -> Array:
    """A new array of a column's numbers. ``first`` takes the first of several values in a row."""
    column = table.columns[field.name]
    if type(column) is Column and column.dtype.kind in "fiu" and column.ndim == 1:
        return np.array(column, float)
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiubUSOT":
        raise ValueError(f"column {field.name!r} does not hold plain numbers.")
    if column.ndim > 1:
        width = int(np.prod(column.shape[1:]))
        if width != 1 and not first:
            raise ValueError(f"column {field.name!r} has {width} values in a row; it needs one.")
        column = column.reshape(len(column), width)[:, 0]
    if is_text(column):
        return np.array(
            [_number(cell, row, field) for row, cell in enumerate(texts(column))], float
        )
    values = np.array(getattr(column, "unmasked", column), float)
    if hasattr(column, "mask"):
        values[np.asarray(column.mask)] = np.nan
    return values


def _number(cell: str, row: int, field: Field) -> float:
    try:
        return float(cell or "nan")
    except ValueError:
        hint = " A comma may mark decimals or thousands: use a decimal point." * ("," in cell)
        raise ValueError(
            f"column {field.name!r} has {cell[:40]!r} in data row {row + 1}, which is not a "
            f"number. Correct it or leave it empty.{hint}"
        ) from None


def positive(values: Array) -> Array:
    """Blank, in place, what cannot be an error: producers write zero or less for "none"."""
    values[(values <= 0) | (values == np.inf)] = np.nan
    return values


def is_placeholder(values: Array) -> Mask:
    """Where a value is a row of nines, such as -999 or 9999.99."""
    return np.isin(np.round(np.abs(np.clip(values, -1e9, 1e9)), 3), _PLACEHOLDERS)


def find_brightness(names: Names) -> Field | None:
    """The column that says how bright a source is. A magnitude has ``mag`` as customary unit."""
    if "flux" in names.choices or "mag" in names.choices:
        magnitude = names.chosen("mag")
        return names.chosen("flux") or (magnitude and magnitude._replace(customary="mag"))
    for aliases, unit in ((_FLUXES, None), (_MAGNITUDES, "mag"), (_BANDS, "mag"), (_PEAKS, None)):
        for alias in aliases.split():
            try:
                if field := names.find(alias, unit=unit):
                    return field
            except ValueError:  # Gmag beside gmag: either will do to rank the stars
                return next(Field(n, None, unit) for n in names.names if Names([n]).has(alias))
    of_a_band = (n for n in names.names if _OF_A_BAND.fullmatch(n))
    return next(
        (Field(n, None, "mag" if n.lower().startswith("mag") else None) for n in of_a_band), None
    )


def fluxes(table: Table, field: Field | None) -> Array:
    """Linear fluxes, on the table's own scale."""
    if field is None:
        return np.full(len(table), np.nan)
    values, unit = floats(table, field, first=True), unit_of(table, field)
    if field.customary == "mag" or unit is u.mag or isinstance(unit, u.MagUnit):
        # SExtractor and DAOPHOT write 99 for a magnitude that they could not measure.
        return 10 ** (-0.4 * np.where(np.abs(values) < 90, values, np.nan))
    values[np.isinf(values)] = np.nan
    return values
