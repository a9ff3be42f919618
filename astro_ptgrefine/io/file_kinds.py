"""Writing one file: a refined or restored copy, a companion, or a ``.head`` file."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..wcs.record import record_cards
from ..wcs.regions import moved_region
from ..wcs.science import Outcome
from ..wcs.swarp import head_cards
from .asdf_text import AsdfText
from .atomic import atomic_write
from .fits_edits import Edits, ReadData, following_beside, gwcs_correction, refining, restoring
from .images.data_models import RECORD, is_asdf, read_model
from .in_memory import as_hdus
from .raw_fits import RawReader
from .rewrite import rewrite_headers

_REGION = ("meta", "wcsinfo", "s_region")
_FIRST_REGION = "S_REGION"  # the item of our record that keeps the original


def write_refined(source: Path, path: Path, outcomes: Mapping[int, Outcome]) -> Edits:
    if is_asdf(source):
        _edit_asdf(source, path, lambda tree: _refine_tree(tree, source, outcomes[0]))
        return Edits()
    return _edit_fits(source, path, lambda headers, data: refining(headers, data, outcomes))


def write_companion(source: Path, path: Path, of_image: Edits) -> None:
    _edit_fits(source, path, lambda headers, _: following_beside(headers, of_image))


def write_restored(source: Path, path: Path) -> bool:
    """Returns whether the file had been refined."""
    if is_asdf(source):
        return _edit_asdf(source, path, _restore_tree)
    found: list[bool] = []

    def restore(headers: Sequence[fits.Header], read_data: ReadData) -> Edits:
        # A frame that was held fixed has a record, but no old cards.
        found.extend(key in header for header in headers for key in ("PTGRK001", "PTGRTIED"))
        return restoring(headers, read_data)

    return bool(_edit_fits(source, path, restore).data) or any(found)


def write_from_memory(source: Any, wcs: Any, path: Path, outcomes: Mapping[int, Outcome]) -> Edits:
    """``wcs`` is that of an NDData before refinement."""
    hdus = as_hdus(source, wcs)
    edits = refining([hdu.header for hdu in hdus], lambda i: hdus[i].data.tobytes(), outcomes)
    for index, header in edits.headers.items():
        if index in edits.data:
            row = np.frombuffer(edits.data[index], np.uint8)[None]
            column = fits.Column("ASDF_METADATA", f"{row.size}B", array=row)
            hdus[index] = fits.BinTableHDU.from_columns([column], name="ASDF")
        else:
            hdus[index].header = header
    with atomic_write(path) as temporary:
        hdus.writeto(temporary, output_verify="silentfix+ignore", checksum=True)
    return edits


def write_head(source: Path, path: Path, outcomes: Mapping[int, Outcome]) -> None:
    """SWarp takes section n for extension n, and the first also for a primary image."""
    with RawReader(source) as reader:
        headers = [place.header for place in reader.places()]
    if {0, 1} <= set(outcomes):
        raise ValueError("SWarp cannot tell its first two images apart. Write a copy instead.")
    sections = [fits.Header() for _ in range(max(len(headers) - 1, 1))]
    for index, (wcs, row, meta) in outcomes.items():
        cards = head_cards(wcs, headers[index], row["name"]) if row["refined"] else fits.Header()
        for keyword, (value, comment) in record_cards(row, meta).items():
            # SWarp knows no continued cards.
            for line in re.findall(".{1,60}", value) if len(str(value)) > 60 else ():
                cards.add_comment(f"{keyword} {line}")
            if len(str(value)) <= 60:
                cards[keyword] = (value, comment)
        sections[max(index - 1, 0)] = cards
    text = "".join(
        f"{image}\n" for s in sections for image in [*map(str, s.cards), "END".ljust(80)]
    )
    with atomic_write(path) as temporary:
        temporary.write_text(text, "ascii")


def _edit_fits(
    source: Path, path: Path, plan: Callable[[Sequence[fits.Header], ReadData], Edits]
) -> Edits:
    with RawReader(source) as reader:
        places = reader.places()

        def read_data(index: int) -> bytes:
            reader.seek(places[index].data)
            return reader.read(places[index].size)

        edits = plan([place.header for place in places], read_data)
    if edits.headers or not (path.exists() and path.samefile(source)):
        rewrite_headers(source, path, edits.headers, data=edits.data)
    return edits


def _edit_asdf(source: Path, path: Path, edit: Callable[[AsdfText], bool]) -> bool:
    with atomic_write(path) as temporary, source.open("rb") as stream, temporary.open("wb") as out:
        answer = edit(tree := AsdfText(stream))
        tree.write(out)
    return answer


def _refine_tree(tree: AsdfText, source: Path, outcome: Outcome) -> bool:
    earlier = tree.get("meta", RECORD) or {}
    record = {key: value for key, (value, _) in record_cards(outcome.row, outcome.meta).items()}
    if not outcome.row["refined"]:
        record = earlier | record
    elif correction := gwcs_correction(read_model(source).wcs, outcome.wcs):
        tree.set_own_steps(outcome.wcs)
        if isinstance(region := tree.get(*_REGION), str):
            record[_FIRST_REGION] = earlier.get(_FIRST_REGION, region)
            tree.put(*_REGION, value=moved_region(region, correction))
    elif "PTGRTIED" in earlier:
        record = earlier  # which still tells how good this WCS is
    tree.put("meta", RECORD, value=record)
    return True


def _restore_tree(tree: AsdfText) -> bool:
    record = tree.get("meta", RECORD) or {}
    tree.put("meta", RECORD, value=None)
    if _FIRST_REGION in record:
        tree.put(*_REGION, value=record[_FIRST_REGION])
    return tree.set_own_steps(None) or "PTGRTIED" in record
