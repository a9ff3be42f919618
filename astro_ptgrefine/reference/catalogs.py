"""What each service calls the catalogs and their columns, and the queries that follow."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..inputs.columns.names import Field, Names
from ..inputs.columns.values import floats, texts, unit_of
from ..inputs.reference import read_reference
from .tiles import Cone


class Service(NamedTuple):
    name: str
    setting: str  # the configuration item that holds its address
    table: str
    # As a query writes them: the identifier, RA, Dec and the magnitude, then the rest. The first
    # and the fourth may be empty. With none at all, the service is asked what it has.
    columns: tuple[str, ...] = ()
    cuts: str = ""
    epoch: float | None = None  # of the positions, unless a column has it
    most_rows: float = np.inf  # in one reply


class Catalog(NamedTuple):
    name: str
    band: str  # for a table of VizieR, the column that the user chose, if any
    services: tuple[Service, ...]  # in the order they are asked
    identity: tuple[str, ...] = ("source_id",)  # the columns that tell its stars apart


class Selection(NamedTuple):
    """Which stars of a catalog are wanted."""

    quality_cuts: bool
    min_mag: float | None
    max_mag: float | None


ESA_ROWS = 50_000  # the most that it sends to an anonymous user, and it may not say so

_ESA_COLUMNS = (
    *("source_id", "ra", "dec", "phot_g_mean_mag", "ra_error", "dec_error"),
    *("pmra", "pmdec", "pmra_error", "pmdec_error", "parallax", "parallax_error"),
)
# A Gaia star with no motion has no RUWE either, and is kept.
_ESA = Service("ESA", "esa_url", "", (), "(ruwe < 1.4 OR ruwe IS NULL)", most_rows=ESA_ROWS)
_GAIA_DR3 = (
    _ESA._replace(
        table="gaiadr3.gaia_source", columns=(*_ESA_COLUMNS, "ra_dec_corr"), epoch=2016.0
    ),
    Service(
        "VizieR",
        "vizier_url",
        '"I/355/gaiadr3"',
        (
            *("Source", "RA_ICRS", "DE_ICRS", "Gmag", "e_RA_ICRS", "e_DE_ICRS", "RADEcor"),
            *("pmRA", "pmDE", "e_pmRA", "e_pmDE", "Plx", "e_Plx"),
        ),
        "(RUWE < 1.4 OR RUWE IS NULL)",
        epoch=2016.0,
    ),
)
_GAIA_DR4 = (_ESA._replace(table="gaiadr4.gaia_source", columns=(*_ESA_COLUMNS, "ref_epoch")),)
_TWOMASS = (
    Service(
        "IRSA",
        "irsa_url",
        "fp_psc",
        ("designation", "ra", "dec", "j_m", "err_maj", "err_min", "err_ang", "jdate"),
        "cc_flg = '000' AND gal_contam = 0 AND mp_flg = 0",
    ),
    Service(
        "VizieR",
        "vizier_url",
        '"II/246/out"',
        ('"2MASS"', "RAJ2000", "DEJ2000", "Jmag", "errMaj", "errMin", "errPA", "JD"),
        "Cflg = '000' AND Xflg = 0 AND Aflg = 0",
    ),
)
CATALOGS = {
    **dict.fromkeys(["gaia", "gaia-dr3"], Catalog("Gaia DR3", "G", _GAIA_DR3)),
    "gaia-dr4": Catalog("Gaia DR4", "G", _GAIA_DR4),
    "2mass": Catalog("2MASS", "J", _TWOMASS),
}

# Our columns, and what the services call them.
_MOTIONS = {
    "pmra": ("pmra",),
    "pmdec": ("pmdec", "pmde"),
    "pmra_err": ("pmra_error", "e_pmra"),
    "pmdec_err": ("pmdec_error", "e_pmde"),
}
_PARALLAXES = {"parallax": ("parallax", "plx"), "parallax_err": ("parallax_error", "e_plx")}
_UNITS = {
    **dict.fromkeys(["ra", "dec"], u.deg),
    **dict.fromkeys(["ra_err", "dec_err", *_PARALLAXES], u.mas),
    **dict.fromkeys(_MOTIONS, u.mas / u.yr),
    "mag": u.mag,
}
_TO_MAS = u.rad.to(u.mas)
_ID_LETTERS = 32


def write_query(
    service: Service, cone: Cone, selection: Selection, rows: int, resume_at: float | None
) -> str:
    """ADQL for the first ``rows`` stars: the brightest, or without magnitudes the southernmost."""
    _, ra, dec, mag = service.columns[:4]
    circle, order = f"CIRCLE('ICRS', {cone.ra:.6f}, {cone.dec:.6f}, {cone.radius:.6f})", mag or dec
    conditions = [f"CONTAINS(POINT('ICRS', {ra}, {dec}), {circle}) = 1"]
    if selection.quality_cuts and service.cuts:
        conditions.append(service.cuts)
    if selection.min_mag is not None:
        conditions.append(f"{mag} >= {selection.min_mag:.6f}")
    if selection.max_mag is not None:
        conditions.append(f"{mag} <= {selection.max_mag:.6f}")
    if resume_at is not None:
        conditions.append(f"({order} >= {resume_at:.6f} OR {order} IS NULL)")
    return (
        f"SELECT TOP {rows:d} {', '.join(filter(None, service.columns))} FROM {service.table} "
        f"WHERE {' AND '.join(conditions)} ORDER BY {order}"
    )


def to_stars(reply: Table, service: Service) -> np.ndarray:
    """A reply as a structured array with the canonical names, whichever service sent it."""
    names = Names(reply.colnames)
    if absent := [column for column in service.columns if column and not names.has(column)]:
        raise ValueError(f"It lacks the columns {', '.join(absent)}.")
    label, ra, dec, mag = (names.find(column) if column else None for column in service.columns[:4])
    assert ra
    assert dec
    chosen = {"ra": ra.name, "dec": dec.name} | (
        {} if service.epoch is None else {"ref_epoch": service.epoch}
    )
    stars = read_reference(reply, columns=chosen)
    if len(stars) < len(reply):
        raise ValueError("Some of its rows have no position.")
    identifier = np.array(
        texts(reply[label.name]) if label else [""] * len(reply), f"U{_ID_LETTERS}"
    )
    errors = np.sqrt(stars.ellipse[:, :2]).T
    columns = {
        "source_id": identifier.astype(np.int64)
        if service in _GAIA_DR3 + _GAIA_DR4
        else identifier,
        "ra": floats(reply, ra),
        "dec": floats(reply, dec),
        "ra_err": errors[0] * _TO_MAS,
        "dec_err": errors[1] * _TO_MAS,
        "ra_dec_corr": stars.ellipse[:, 2] / errors.prod(axis=0),
    }
    for group, as_read in ((_MOTIONS, stars.motion[:, 0]), (_PARALLAXES, stars.parallax)):
        if names.has(*next(iter(group.values()))):
            for name, aliases in group.items():
                values = _in_unit(reply, names.find(*aliases), _UNITS[name])
                columns[name] = np.where(np.isfinite(as_read), values, np.nan)
    columns["ref_epoch"] = stars.epoch
    columns["mag"] = floats(reply, mag) if mag else np.full(len(reply), np.nan)
    return Table(columns).as_array()


def _in_unit(reply: Table, field: Field | None, unit: u.UnitBase) -> np.ndarray:
    if field is None:
        return np.full(len(reply), np.nan)
    own = unit_of(reply, field)
    return floats(reply, field) * (
        own.to(unit) if own is not None and own.is_equivalent(unit) else 1
    )


def to_table(stars: np.ndarray) -> QTable:
    return QTable(stars, units={name: _UNITS.get(name) for name in stars.dtype.names or ()})
