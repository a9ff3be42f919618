"""The steps from a science header to its refined form."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from astropy.io import fits
from astropy.wcs import WCS

from . import naming
from .backup import keep_original, restore_header
from .cards import put
from .copies import Move, move_region
from .correction import SkyCorrection
from .fits_adapter import FitsAdapter
from .fits_parts import without_tables
from .headers import agree, read_header, update_header
from .implied_frame import in_icrs, is_implied_fk5
from .record import add_record


class Outcome(NamedTuple):
    """One frame's part of a `Refinement`."""

    wcs: Any
    row: Any  # of the table of frames
    meta: Mapping[str, Any]  # of that table

    @property
    def is_held(self) -> bool:
        """Whether its centre stays where it was, as an anchor's does."""
        return not any(self.row[name].value for name in ("shift_east", "shift_north", "twist"))


def refined_headers(
    headers: Sequence[fits.Header],
    outcomes: Mapping[int, Outcome],
    of_gwcs: SkyCorrection | None = None,
) -> tuple[dict[int, fits.Header], list[Move]]:
    """The new science headers of one file by HDU number, and the moves that its copies follow.

    ``of_gwcs`` is the correction of a file whose one frame was refined as a gwcs.
    """
    key = naming.free_key(headers[index] for index in outcomes)
    changed, moves = {}, []
    for index, outcome in outcomes.items():
        old = headers[index]
        stays = not outcome.row["refined"] or _stays(old, outcome, of_gwcs)
        if stays and outcome.row["refined"] and "PTGRTIED" in old:
            continue  # the earlier record still tells how good this WCS is
        new = old.copy()
        if not stays:
            new = _with_wcs(old, outcome)
            move = Move(index, old, new, naming.is_hubble(headers[0], old), of_gwcs)
            move_region(new, old, move)
            if move.is_hubble:
                naming.supersede(new, old, key)
            else:
                naming.rename(new)
            moves.append(move)
        add_record(new, outcome.row, outcome.meta)
        if outcome.row["refined"]:
            keep_original(new, old)
        changed[index] = new
    return changed, moves


def _stays(header: fits.Header, outcome: Outcome, of_gwcs: SkyCorrection | None) -> bool:
    if not isinstance(outcome.wcs, WCS):
        return of_gwcs is None
    new = outcome.is_held and FitsAdapter(without_tables(outcome.wcs), "the frame")
    return bool(new and agree(read_header(header), new))


def _with_wcs(header: fits.Header, outcome: Outcome) -> fits.Header:
    if not isinstance(outcome.wcs, WCS):
        return update_header(header, outcome.wcs) if read_header(header) else header.copy()
    if outcome.row["tied_to"] == "reference":
        return update_header(header, in_icrs(outcome.wcs, restore_header(header)))
    new = update_header(header, outcome.wcs)
    if is_implied_fk5(new):
        put(new, "RADESYS", "FK5")
    return new
