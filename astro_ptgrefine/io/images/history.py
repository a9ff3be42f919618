"""What a header tells of its exposure, and of earlier refinements."""

import math
from typing import Any, NamedTuple

from astropy.io import fits

from ...core.sphere import ARCSEC
from ...wcs.backup import has_backup, restore_header
from .keywords import Keywords

# Cards that name one exposure, alone or together. Those that a whole visit shares will not do.
_EXPOSURE_KEYS = (
    *(("EXPNAME",), ("ROOTNAME",), ("EXPID",), ("EXP-ID",), ("EXP_ID",), ("EXPNUM",)),
    *(("ARCFILE",), ("AORKEY", "EXPID", "DCENUM"), ("DAY-OBS", "FRAMENUM"), ("DAYOBS", "SEQNUM")),
    ("PROGRAM", "OBSERVTN", "VISIT", "VISITGRP", "SEQ_ID", "ACT_ID", "EXPOSURE"),
)
_PLACEHOLDERS = {"", "?", "none", "n/a", "unknown", "-999999"}


class History(NamedTuple):
    labels: dict[str, str]  # of its exposure, by the cards that give them
    tied_to: str = ""  # by the last refinement
    sigma: tuple[float, ...] = (math.nan,) * 3  # radians east, north and in twist, after that
    first_header: str = ""  # as it was before any refinement, if that changed it


def read_history(keywords: Keywords) -> History:
    labels = {}
    for keys in _EXPOSURE_KEYS:
        values = [str(keywords.get(key, "")).strip().lower() for key in keys]
        if _PLACEHOLDERS.isdisjoint(values):
            labels[" ".join(keys)] = " ".join(values)
    own = Keywords(*keywords.headers[:1])
    if not (tied_to := own.get("PTGRTIED", "")) and "PTGRK001" not in own.headers[0]:
        return History(labels)
    errors = (own.positive(key) or 0.0 for key in ("PTGRERA", "PTGREDEC", "PTGREPA"))
    sigma = tuple(error * ARCSEC for error in errors)
    return History(labels, str(tied_to).strip(), sigma, _first_header(own.headers[0]))


def _first_header(header: Any) -> str:
    if not isinstance(header, fits.Header) or not has_backup(header):
        return ""
    try:
        return str(restore_header(header).tostring())
    except ValueError:  # a later format, which writing will report
        return ""
