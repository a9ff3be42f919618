"""What happened to each frame, in words."""

import numpy as np

from ..alignment.outcome import FrameOutcome, Verdict
from ..alignment.survey import Settings
from ..core.sphere import ARCSEC
from ..solving.model import TERMS

FIT_NAMES = {n_terms: name for name, n_terms in TERMS.items()}

_RANGE = (
    "within {radius:.3g} arcsec and {twist:.2g} deg of twist; if it is further off, raise "
    "search_radius (or twist_sigma)"
)
_WORDS = {
    Verdict.TIED: "ok",
    Verdict.RELATIVE: "ok",
    Verdict.ANCHOR: "ok: the anchor, held fixed",
    Verdict.NOWHERE: "its WCS puts its centre off the sky; check the WCS and its pixel_shape",
    Verdict.NO_SOURCES: "no usable sources",
    Verdict.NO_OVERLAP: (
        "nothing to match: it overlaps no other frame or reference star; if it is far off, raise "
        "search_radius"
    ),
    Verdict.NO_MATCH: "no match beyond chance " + _RANGE,
    Verdict.MISSES_REFERENCE: "matches other frames but not the reference stars " + _RANGE,
    Verdict.NO_GIVEN_MATCH: "the matches table gives it no consistent matches",
    Verdict.LEAVES_GROUP: "disagrees with its group{by}; give it a label of its own in groups",
    Verdict.INEXPRESSIBLE: "its kind of WCS cannot express the correction; try fit='rigid'",
}


def statuses(frames: FrameOutcome, settings: Settings) -> list[str]:
    plain = (frames.n_terms == settings.n_terms) & (frames.pattern[:, 0] == 0)
    plain &= frames.verdict == (Verdict.TIED if settings.absolute else Verdict.RELATIVE)
    plain &= frames.n_relative + frames.n_absolute > 0
    words = ["ok"] * len(frames)
    for i in np.flatnonzero(~plain):
        words[i] = _status(frames, int(i), settings)
    return words


def _status(frames: FrameOutcome, i: int, settings: Settings) -> str:
    verdict, apart = Verdict(frames.verdict[i]), frames.disagreement[i] / ARCSEC
    words = _WORDS[verdict].format(
        radius=frames.search[i, 0] / ARCSEC,
        twist=np.degrees(frames.search[i, 1]),
        by=f" by {apart:.2g} arcsec" if np.isfinite(apart) else ", as its sources match nothing",
    )
    if words != "ok":
        return words
    remarks = []
    if settings.absolute and verdict == Verdict.RELATIVE:
        remarks.append("tied to other frames only; if far from the reference, raise search_radius")
    if frames.n_sources[i] and not frames.n_relative[i] + frames.n_absolute[i]:
        remarks.append("moved with its group, though none of its own sources matched")
    if frames.n_terms[i] < settings.n_terms:
        wanted, got = FIT_NAMES[settings.n_terms], FIT_NAMES[frames.n_terms[i]]
        remarks.append(f"too few stars for fit='{wanted}', so it falls back to '{got}'")
    if frames.pattern[i, 0]:
        remarks.append(f"a pattern of {1000 * frames.pattern[i, 0] / ARCSEC:.3g} mas remains")
    return "ok" + ": " * bool(remarks) + "; ".join(remarks)
