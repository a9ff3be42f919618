"""FITS files and VOTables, which may hold several tables."""

import io
import re
from collections.abc import Iterable
from typing import Any

from astropy.io import fits
from astropy.table import Table

from ...inputs.columns.producers import names_a_position
from .limits import check_rows


def fits_tables(hdus: Iterable[Any]) -> list[Table]:
    """The catalogs among these extensions, without the tables that only carry a header."""
    tables = [
        _with_named_flags(Table.read(hdu, format="fits", unit_parse_strict="silent"))
        for hdu in hdus
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
        and hdu.name != "LDAC_IMHEAD"
        and hdu.header.get("TFIELDS")
    ]
    if not tables:
        raise ValueError("It has no table extension. If it is an image, extract its sources first.")
    return _catalogs(tables)


def _with_named_flags(table: Table) -> Table:
    """Rubin's pipeline packs all flags into one column, and names them in ``TFLAGn`` cards."""
    if "flags" in table.colnames and table["flags"].ndim == 2:
        for bit in range(table["flags"].shape[1]):
            name = table.meta.get(f"TFLAG{bit + 1}")
            if isinstance(name, str) and name not in table.colnames:
                table.add_column(table["flags"][:, bit], name=name, copy=False)
    return table


def votable_tables(text: str) -> list[Table]:
    """The catalogs in a VOTable."""
    document = parse_votable(text)
    for status, message in query_statuses(document):
        if status == "ERROR":
            raise ValueError(f"It is an error report from a catalog service: {message}")
    tables = [votable_table(document, element) for element in document.iter_tables()]
    if not tables:
        raise ValueError("It is a VOTable with no table in it.")
    return _catalogs(tables)


def is_votable(text: str) -> bool:
    return re.search(r"<(\w+:)?VOTABLE\b", text[:10_000]) is not None


def parse_votable(text: str) -> Any:
    from astropy.io import votable  # slow to import

    if not is_votable(text):
        raise ValueError("It is a web page or other markup, not a VOTable.")
    # Such a link would make the parser open an address that the file chose.
    if re.search(r"<(\w+:)?STREAM\b[^>]*\bhref\s*=", text):
        raise ValueError("It links to its data elsewhere. Save it with the data inside.")
    for rows in re.findall(r"<(?:\w+:)?TABLE\b[^>]*\bnrows\s*=\s*[\"'](\d+)", text):
        check_rows(int(rows), "it")
    # The text is already decoded, so its declared encoding no longer holds.
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text, count=1)
    content = b'<?xml version="1.0" encoding="utf-8"?>' + body.encode()
    try:
        return votable.parse(io.BytesIO(content), verify="ignore")
    except ValueError as error:
        raise ValueError(f"It is damaged or cut short ({error}).") from None


def query_statuses(document: Any) -> list[tuple[str, str]]:
    """What a service says about its query (OK, OVERFLOW or ERROR), each with its message."""
    infos = list(document.iter_info())
    details = next((i.value for i in infos if i.name == "Error" and i.value.strip()), "")
    statuses = [
        (str(info.value).upper(), " ".join((details or info.content or "").split())[:300])
        for info in infos
        if info.name == "QUERY_STATUS"
    ]
    return statuses or ([("ERROR", details[:300])] if details else [])


def votable_table(document: Any, element: Any) -> Table:
    """One table, with each column's coordinate system noted as ESA's ECSV files note it."""
    table = element.to_table(use_names_over_ids=True)
    systems = {system.ID: system for system in document.iter_coosys()}
    for field, column in zip(element.fields, table.itercols(), strict=True):
        if system := systems.get(field.ref):
            notes = {"System": system.system, "Equinox": system.equinox, "Epoch": system.epoch}
            column.meta.update({f"Coosys{key}": value for key, value in notes.items() if value})
    return table


def _catalogs(tables: list[Table]) -> list[Table]:
    """Leave out the tables of settings and the like, which have no positions."""
    return [table for table in tables if names_a_position(table.colnames)] or tables
