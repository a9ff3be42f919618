"""The cards of the FITS standard's own WCS: projection, pointing and matrix."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from ..core.sphere import Array, to_angles
from .base import tangent_plane
from .cards import end_of_wcs, matching, put, remove
from .fits_adapter import FitsAdapter
from .fits_parts import as_crota, standard_header
from .iraf import write_attributes
from .polynomials import PLATE_CARDS, rewrite_tpv_copy, write_sip
from .reading import TABLE_CARDS, card_value, uses_tables

_POSITION_ANGLES = ("PA", "ORIENTAT")  # of the y axis, in Spitzer's headers and in Hubble's


def matrix_in_degrees(adapter: FitsAdapter) -> Array:
    return adapter.matrix * (np.ones(2) * adapter.degrees)[adapter.order, None]


def write_projection(header: fits.Header, new: FitsAdapter, axes: list[int]) -> None:
    """Replace the celestial frame, the projection and the distortions that wcslib applies."""
    i = f"[{axes[0] + 1}{axes[1] + 1}]"
    source = standard_header(new.whole)
    replaced = rf"(CTYPE|CUNIT|C[PQ]DIS|C[PQ]ERR|D[PQ]){i}|P[VS]{i}_\d+|RADESYS|EQUINOX"
    if not matching(header, r"CTYPE\d"):
        remove(header, r"WCSAXES|(CD|PC)\d_\d|(CDELT|CROTA|CRVAL|CRPIX)\d|L(ON|AT)POLE")
        added = "(?!COMMENT|MJDREF).+"
    elif matching(source, r"CQDIS\d") or source[f"CTYPE{axes[0] + 1}"].endswith("TPV"):
        # These act between PC and CDELT, so the matrix must be split as in the WCS.
        added = replaced = rf"{replaced}|(CD|PC)(0?{i}_0?{i}|00{i}00{i})|(CDELT|CROTA){i}"
    else:
        added = replaced
    tables = [header.cards[k] for k in matching(header, TABLE_CARDS)] if uses_tables(header) else []
    stale = rf"{replaced}|RADECSYS|PROJP\d|WAT[012]_\d+|{PLATE_CARDS}"
    remove(header, stale)
    if "EQUINOX" not in source and header.get("EPOCH") in (1950, 2000):
        del header["EPOCH"]  # it would be read as EQUINOX
    cards = [source.cards[k] for k in matching(source, added)] + tables
    place = end_of_wcs(header)
    for card in reversed([card for card in cards if card.keyword not in header]):
        header.insert(place, card, useblanks=False)
    for axis in axes:
        put(header, f"CUNIT{axis + 1}", "deg")


def write_pointing(
    header: fits.Header, new: FitsAdapter, old: FitsAdapter | None, axes: list[int]
) -> None:
    prm = new.plane.wcs
    numbers = [axis + 1 for axis in axes]
    unit = np.array([degrees_in(card_value(header, f"CUNIT{n}")) for n in numbers])
    crval = prm.crval * (np.ones(2) * new.degrees)[new.order] / unit
    for k, n in enumerate(numbers):
        put(header, f"CRVAL{n}", crval[k])
        put(header, f"CRPIX{n}", prm.crpix[k])
    _write_matrix(header, matrix_in_degrees(new) / unit[:, None], numbers, new.order)
    # Always written, since its default changes at the north pole.
    put(header, "LONPOLE", prm.lonpole)
    write_attributes(header, prm.lonpole, numbers)
    if "LATPOLE" in header or prm.cel.theta0 != 90:
        put(header, "LATPOLE", prm.latpole)
    for axis, index, value in prm.get_pv():
        put(header, f"PV{numbers[axis - 1]}_{index}", value)

    sip, old_sip = new.plane.sip, old and old.plane.sip
    write_sip(header, sip, old_sip)
    if (sip is None) != (old_sip is None) or prm.ctype[0].endswith("-SIP"):
        for n in numbers:
            ctype = header[f"CTYPE{n}"].removesuffix("-SIP")
            put(header, f"CTYPE{n}", ctype if sip is None else f"{ctype}-SIP")
    rewrite_tpv_copy(header, new, was_copy=old_sip is not None)


def degrees_in(unit: Any) -> float:
    parsed = u.Unit(str(unit).strip().lower().removesuffix("s"), parse_strict="silent")
    return float(parsed.to(u.deg)) if parsed.is_equivalent(u.deg) else 1.0


def _write_matrix(header: fits.Header, matrix: Array, numbers: list[int], order: slice) -> None:
    """In the one form that wcslib would read from this header: PC before CD before CROTA."""
    i = f"[{numbers[0]}{numbers[1]}]"
    pc, cd = (rf"{name}(0?{i}_0?{i}|00{i}00{i})" for name in ("PC", "CD"))
    has_pc, has_cd = matching(header, pc), matching(header, cd)
    cdelt = np.array([float(card_value(header, f"CDELT{n}") or 1) for n in numbers])
    longitude, latitude = (f"CROTA{n}" for n in numbers[order])
    form = as_crota(matrix[order, order], cdelt[order])
    if not has_pc and not has_cd and latitude in header and form:
        if header.get(longitude):  # some writers repeat the angle here
            put(header, longitude, form[1])
        put(header, latitude, form[1])
        for n, step in zip(numbers[order], form[0], strict=True):
            put(header, f"CDELT{n}", step)
        return
    if has_cd and not has_pc:
        name, stale = "CD", f"CDELT{i}"
    else:
        name, stale, matrix = "PC", cd, matrix / cdelt[:, None]
    for (row, column), value in np.ndenumerate(matrix):
        put(header, f"{name}{numbers[row]}_{numbers[column]}", value)
    remove(header, rf"{stale}|CROTA{i}|{name}(0{i}_0?{i}|{i}_0{i}|00{i}00{i})")


def _local_matrix(adapter: FitsAdapter, pixel: Array) -> tuple[Array, Array]:
    """Where a 1-based pixel lies, and the steps east and north for each pixel there, in degrees."""
    points = pixel - 1 + np.array([[0, 0], [0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]])
    vectors = adapter.to_own(*points.T)
    plane = np.degrees(tangent_plane(vectors[1:], vectors[0]))
    return vectors[0], plane[:, :2] - plane[:, 2:]


def write_approximation(header: fits.Header, new: FitsAdapter) -> None:
    """The linear WCS that stands beside a plate solution, for readers that know no better."""
    if not all(key in header for key in ("CRVAL1", "CRPIX1", "CRPIX2")):
        return
    centre, matrix = _local_matrix(new, np.array([header["CRPIX1"], header["CRPIX2"]], float))
    remove(header, r"PC[0-9_]+|CDELT[12]|CROTA[12]|SKEW")
    for n, angle in enumerate(to_angles(centre), 1):
        put(header, f"CRVAL{n}", angle)
    for (row, column), value in np.ndenumerate(matrix):
        put(header, f"CD{row + 1}_{column + 1}", value)


def turn_position_angles(header: fits.Header, new: FitsAdapter, old: FitsAdapter) -> None:
    """Only where the card did give the angle of the y axis; PA means other things elsewhere."""
    for key in _POSITION_ANGLES:
        if isinstance(value := card_value(header, key), float):
            matrices = (_local_matrix(a, old.plane.wcs.crpix)[1] for a in (old, new))
            before, after = (np.degrees(np.arctan2(*matrix[:, 1])) for matrix in matrices)
            if abs(_wrapped(value - before)) < 0.1 and abs(_wrapped(after - before)) > 1e-7:
                put(header, key, value + _wrapped(after - before))


def _wrapped(degrees: float) -> float:
    return (degrees + 180) % 360 - 180
