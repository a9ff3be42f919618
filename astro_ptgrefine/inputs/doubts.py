"""Warnings about source tables, gathered so that many frames do not flood the screen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..exceptions import InputWarning

_FRAMES_NAMED = 3
_gathered: ContextVar[list[tuple[str, str]] | None] = ContextVar("doubts", default=None)


def report_doubt(frame: str, doubt: str) -> None:
    """Warn now, unless an enclosing block collects the doubts."""
    gathered = _gathered.get()
    if gathered is None:
        _warn([frame], doubt)
    else:
        gathered.append((frame, doubt))


@contextmanager
def collected_doubts() -> Iterator[list[tuple[str, str]]]:
    """The frame and the doubt of each report that this thread makes in the block. None warns."""
    gathered: list[tuple[str, str]] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


@contextmanager
def one_warning_per_doubt() -> Iterator[None]:
    """Each doubt of the tables read in this block gives one warning, which names its frames."""
    with collected_doubts() as gathered:
        yield
    frames_of: dict[str, list[str]] = {}
    for frame, doubt in gathered:
        frames_of.setdefault(doubt, []).append(frame)
    for doubt, frames in frames_of.items():
        _warn(frames, doubt)


def _warn(frames: list[str], doubt: str) -> None:
    others = len(frames) - _FRAMES_NAMED
    listed = ", ".join(frames[:_FRAMES_NAMED]) + (f" and {others} more" if others > 0 else "")
    warnings.warn(f"In the sources of {listed}, {doubt}", InputWarning, stacklevel=4)
