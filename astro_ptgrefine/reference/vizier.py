"""Any table of VizieR as a reference. One row of it shows which columns to ask for."""

import re
from collections import Counter
from collections.abc import Callable

from astropy.table import Table

from ..inputs.columns.surveys import described_epoch
from ..inputs.columns.values import texts
from .catalogs import Catalog, Service
from .client import QueryError, TooSlowError

# A catalog, such as II/349, B/sn or J/ApJ/867/105, and perhaps one of its tables.
_IDENTIFIER = re.compile(
    r"(?P<catalog>[IVX]+/\d+[A-Z]?|B/[\w+-]+|J/other/[\w+]+/[\d.]+|J/[\w+]+/\d+/[A-Z]?\d+)"
    r"(/[\w+-]+)?",
    re.ASCII,
)
# VizieR's standard names. Positions are in order of preference, if none is marked as the main one.
_POSITIONS = (
    ("RA_ICRS", "DE_ICRS"),
    ("RAJ2000", "DEJ2000"),
    ("RAdeg", "DEdeg"),
    ("_RA_icrs", "_DE_icrs"),
    ("_RAJ2000", "_DEJ2000"),
    ("_RA", "_DE"),
)
_ERRORS = (
    *("RADEcor", "errMaj", "errMin", "errPA", "errHalfMaj", "errHalfMin", "errPosAng"),
    *("eeMaj", "eeMin", "eePA"),
)
_MOTIONS, _MOTION_ERRORS, _PARALLAX = ("pmRA", "pmDE"), ("e_pmRA", "e_pmDE"), ("Plx", "e_Plx")
_DATES = ("Epoch", "JD", "ObsDate")
_BANDS = ("Gmag", "rmag", "imag", "Jmag", "Jap3", "Kmag", "Ksap3", "Vmag")  # that most stars have
_OLD_EQUINOX = re.compile(r"1[89]\d\d")
_RESERVED = {"date", "dec", "name", "time"}  # words of ADQL that are common as column names

Ask = Callable[[str], Table]


def is_identifier(name: str) -> bool:
    return _IDENTIFIER.fullmatch(name) is not None


def vizier_catalog(identifier: str, mag_column: str | None) -> Catalog:
    """Its identifiers need not be unique, so positions tell its stars apart too."""
    service = Service("VizieR", "vizier_url", f'"{identifier}"')
    return Catalog(identifier, mag_column or "", (service,), ("source_id", "ra", "dec"))


def described(service: Service, mag_column: str, ask: Ask) -> Service:
    """The service with its table and its columns filled in. ``ask`` runs a query."""
    identifier = service.table.strip('"')
    if (parts := _IDENTIFIER.fullmatch(identifier)) and parts["catalog"] == identifier:
        identifier = _only_table(identifier, ask)
    sample = ask(f'SELECT TOP 1 * FROM "{identifier}"')
    ra, dec = _position(sample, identifier)
    rest = [*_present(sample, [f"e_{ra}", f"e_{dec}", *_ERRORS, *_PARALLAX])]
    epoch = None
    if len(_present(sample, _MOTIONS)) == 2:
        # Beside motions, a date is that of the observations, and the positions have been moved.
        rest += _present(sample, [*_MOTIONS, *_MOTION_ERRORS])
        epoch = described_epoch(sample[ra])
    if epoch is None:
        rest += _present(sample, _DATES)[:1]
    label = next(iter(_with_ucd(sample, "meta.id", "meta.main")), "")
    columns = [label, ra, dec, _magnitude(sample, identifier, mag_column), *rest]
    spellings = Counter(name.lower() for name in sample.colnames)
    quoted = tuple(_as_adql(name, spellings[name.lower()] > 1) for name in columns)
    return service._replace(table=f'"{identifier}"', columns=quoted, epoch=epoch)


def _only_table(catalog: str, ask: Ask) -> str:
    try:
        listed = ask(
            f"SELECT table_name FROM TAP_SCHEMA.tables WHERE table_name LIKE '%{catalog}/%'"
        )
    except TooSlowError:
        raise
    except QueryError as error:
        raise QueryError(f"{error}, when asked for the tables of {catalog}; name one") from error
    names = (name.strip("\"'") for name in texts(listed.columns[0]))
    tables = sorted(name for name in names if name.startswith(f"{catalog}/"))
    if not tables:
        raise ValueError(f"VizieR has no catalog {catalog}. Check the identifier.")
    if len(tables) > 1:
        raise ValueError(f"{catalog} has several tables. Name one of {', '.join(tables)}.")
    return tables[0]


def _present(sample: Table, names: list[str] | tuple[str, ...]) -> list[str]:
    return [name for name in names if name in sample.colnames]


def _with_ucd(sample: Table, first: str, *others: str) -> list[str]:
    """The columns whose description starts with one word and has the others."""
    words = {c.name: str(c.meta.get("ucd", "")).lower().split(";") for c in sample.itercols()}
    return [name for name, ucd in words.items() if ucd[0] == first and set(others) <= set(ucd)]


def _position(sample: Table, identifier: str) -> tuple[str, str]:
    ra, dec = (_with_ucd(sample, f"pos.eq.{axis}", "meta.main") for axis in ("ra", "dec"))
    for pair in (*zip(ra, dec, strict=False), *_POSITIONS):
        is_present = len(_present(sample, pair)) == 2 and sample[pair[0]].dtype.kind == "f"
        if is_present and not _OLD_EQUINOX.search(pair[0]):
            return pair
    raise ValueError(
        f"{identifier} has no positions in ICRS or J2000. Its columns are "
        f"{', '.join(sample.colnames[:30])}. Name another table of the catalog."
    )


def _magnitude(sample: Table, identifier: str, chosen: str) -> str:
    known = [*_present(sample, _BANDS), *_with_ucd(sample, "phot.mag")]
    if chosen and chosen not in sample.colnames:
        raise ValueError(
            f"{identifier} has no column {chosen!r} to use as mag_column. Its magnitudes are "
            f"{', '.join(dict.fromkeys(known)) or 'not marked'}."
        )
    return chosen or next(iter(known), "")


def _as_adql(name: str, has_namesake: bool) -> str:
    """In quotes if ADQL would misread it, or could not tell it from one in another letter case."""
    is_plain = re.fullmatch(r"([A-Za-z]\w*)?", name, re.ASCII) and name.lower() not in _RESERVED
    return name if is_plain and not has_namesake else '"' + name.replace('"', '""') + '"'
