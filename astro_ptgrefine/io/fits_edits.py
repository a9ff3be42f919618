"""All that changes in one FITS file when it is refined or restored."""

import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from astropy.io import fits
from astropy.wcs import WCS

from ..wcs.adapters import wrap_wcs
from ..wcs.backup import has_backup, keep_original, restore_header
from ..wcs.base import pixel_grid
from ..wcs.copies import Move, following
from ..wcs.correction import GRID, SkyCorrection
from ..wcs.reading import card_value
from ..wcs.science import Outcome, refined_headers
from .asdf_text import AsdfText
from .images.data_models import embedded_gwcs
from .images.roles import name_parts

# The cards that a JWST file repeats in the ``meta.wcsinfo`` of its tree.
_IN_WCSINFO = re.compile(r"S_REGION|(CRVAL|CRPIX|CDELT|CTYPE)\d|(CD|PC)\d_\d|[AB]P?_(ORDER|\d_\d)")

ReadData = Callable[[int], bytes]  # from the number of an HDU to its data


@dataclass
class Edits:
    """New headers and data, by HDU number."""

    headers: dict[int, fits.Header] = field(default_factory=dict)
    data: dict[int, bytes] = field(default_factory=dict)
    science: list[int] = field(default_factory=list)  # the HDUs of frames, refined or not
    moves: list[Move] = field(default_factory=list)
    stale_gwcs: str = ""  # why the gwcs of the file could not follow


def refining(
    headers: Sequence[fits.Header], read_data: ReadData, outcomes: Mapping[int, Outcome]
) -> Edits:
    asdf_hdu, first = _asdf_hdu(headers), next(iter(outcomes.values()))
    gwcs = of_gwcs = None
    if asdf_hdu is not None and first.row["refined"] and not isinstance(first.wcs, WCS):
        gwcs = first.wcs
        of_gwcs = gwcs_correction(embedded_gwcs(read_data(asdf_hdu)), gwcs)
    science, moves = refined_headers(headers, outcomes, of_gwcs)
    edits = Edits(science, science=list(outcomes), moves=moves)
    _follow_within(headers, edits)
    if asdf_hdu is not None and moves:
        try:
            tree = AsdfText(io.BytesIO(content := read_data(asdf_hdu)))
            if tree.has_gwcs:
                tree.set_own_steps(gwcs or _following_gwcs(embedded_gwcs(content), moves))
        except ValueError as error:
            if gwcs is not None:
                raise
            edits.stale_gwcs = str(error).rstrip(".")
            _keep_regions(edits, headers)
        else:
            _put_tree(edits, asdf_hdu, headers, tree, moves[0].hdu)
    return edits


def restoring(headers: Sequence[fits.Header], read_data: ReadData) -> Edits:
    ours = [i for i, header in enumerate(headers) if "PTGRVERS" in header or has_backup(header)]
    edits = Edits({i: restore_header(headers[i]) for i in ours})
    science = [i for i in ours if "PTGRTIED" in headers[i]] or ours
    if (asdf_hdu := _asdf_hdu(headers)) is not None and b"#ASDF" in (data := read_data(asdf_hdu)):
        tree = AsdfText(io.BytesIO(data))
        if tree.set_own_steps(None) or (science and not tree.has_gwcs):
            _put_tree(edits, asdf_hdu, headers, tree, min(science, default=0))
    return edits


def following_beside(headers: Sequence[fits.Header], of_image: Edits) -> Edits:
    """For a file of weights or flags, which has its chips in the order of the science file's."""
    edits = Edits()
    for index, header in _images(headers):
        owners = [m for m in of_image.moves if m.hdu == index or index not in of_image.science]
        if owners and (new := following(header, owners, describes_pixels=True)):
            edits.headers[index] = new
    return edits


def _follow_within(headers: Sequence[fits.Header], edits: Edits) -> None:
    """An extension belongs to the science image with the rest of its name, or else the nearest."""
    labels = {index: name_parts(headers[index])[1:] for index in edits.science}
    for index, header in _images(headers):
        role, *label = name_parts(header)
        namesakes = [hdu for hdu, theirs in labels.items() if list(theirs) == label]
        owners = [move for move in edits.moves if move.hdu in namesakes or not namesakes]
        is_sure = role is not None and (bool(namesakes) or len(owners) == len(labels))
        if (
            index not in labels
            and owners
            and (new := following(header, owners, describes_pixels=is_sure))
        ):
            edits.headers[index] = new


def _images(headers: Sequence[fits.Header]) -> Iterator[tuple[int, fits.Header]]:
    for index, header in enumerate(headers):
        if card_value(header, "XTENSION") in (None, "IMAGE") or "ZIMAGE" in header:
            yield index, header


def gwcs_correction(before: Any, after: Any) -> SkyCorrection | None:
    """None if ``after`` has no step more."""
    if before.available_frames == after.available_frames:
        old, new = wrap_wcs(before, "the file"), wrap_wcs(after, "the frame")
        grid = pixel_grid(new.extent(), GRID)
        if not (abs(old.to_icrs(*grid) - new.to_icrs(*grid)) > 1e-14).any():
            return None
    new = wrap_wcs(after, "the frame")
    return SkyCorrection.between(wrap_wcs(before, "the file"), new, new.extent())


def _keep_regions(edits: Edits, headers: Sequence[fits.Header]) -> None:
    """``S_REGION`` is the footprint of the gwcs, so it stays where that does."""
    for index, new in edits.headers.items():
        if card_value(new, "S_REGION") != (region := card_value(headers[index], "S_REGION")):
            new["S_REGION"] = region
            keep_original(new, headers[index])


def _asdf_hdu(headers: Sequence[fits.Header]) -> int | None:
    names = [card_value(header, "EXTNAME") for header in headers]
    return names.index("ASDF") if "ASDF" in names else None


def _following_gwcs(gwcs: Any, moves: Sequence[Move]) -> Any:
    """The gwcs of a grism or a cube, with the correction that its FITS WCS got."""
    from ..wcs.gwcs_steps import fitted_step, with_sky_step, without_steps

    if gwcs is None or len(moves) > 1:
        raise ValueError("it has one for each slit")
    move = moves[0]
    correction = move.correction(has_followed=without_steps(gwcs) is not None)
    assert correction
    assert move.before
    before = move.before.to_icrs(*pixel_grid(move.before.extent(), GRID))
    return with_sky_step(gwcs, fitted_step(before, correction(before), correction.degree))


def _put_tree(
    edits: Edits, hdu: int, headers: Sequence[fits.Header], tree: AsdfText, science: int
) -> None:
    """Bring ``meta.wcsinfo`` in step with the science header, and store the tree."""
    old, new = headers[science], edits.headers.get(science, headers[science])
    for key in filter(_IN_WCSINFO.fullmatch, dict.fromkeys([*old, *new])):
        if card_value(new, key) != card_value(old, key):
            tree.put("meta", "wcsinfo", key.lower(), value=card_value(new, key))
    tree.write(buffer := io.BytesIO())
    header = headers[hdu].copy()
    header["NAXIS1"] = buffer.tell()
    if "TFORM1" in header:
        header["TFORM1"] = f"{buffer.tell()}B"
    edits.headers[hdu], edits.data[hdu] = header, buffer.getvalue()
