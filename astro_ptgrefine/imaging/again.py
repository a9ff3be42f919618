"""What a first refinement shows about the extraction, and a second run with that mended."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine.outcome import StatusCode
from ..engine.score import score_tolerance
from ..exceptions import PtgrefineWarning
from ..inputs.frames import Observations
from ..inputs.keywords import RefineOptions
from ..io.images import ImageFrame
from ..result import Refinement
from .phases import without_phase_errors
from .sources import FrameSources, Task, extract_all, observe

FOR_WANT_OF_STARS = [StatusCode.NO_SOURCES, StatusCode.NO_MATCH, StatusCode.MISSES_REFERENCE]

# Noise passes this threshold about once in 100 x 100 pixels, which does not yet hinder a match.
_DEEP_THRESHOLD = 3.5
_FEW_SOURCES = 60  # a frame that fails with more has some other fault

Solver = Callable[[Observations], tuple[Refinement, list[PtgrefineWarning], float]]


class Run(NamedTuple):
    result: Refinement
    remarks: list[PtgrefineWarning]
    score: float
    sources: FrameSources


def best_run(
    solve: Solver,
    frames: list[ImageFrame],
    sources: FrameSources,
    observations: Observations,
    options: RefineOptions,
) -> Run:
    """Solve; take a second pass over the pixels if that may help; and return the better run.

    The second pass searches deeper in the frames that failed, and takes out the errors of coarse
    pixels in the others.
    """
    first = Run(*solve(observations), sources)
    if options["matches"] is not None:  # they name rows of the tables as they are
        return first
    mended = without_phase_errors(sources, first.result.matches, observations.frames)
    revised = _searched_deeper(first._replace(sources=mended or sources), frames, options) or mended
    if revised is None:
        return first
    second = Run(*solve(observe(frames, revised, options)), revised)
    has_gained = second.result.frames["refined"].sum() > first.result.frames["refined"].sum()
    least_gain = score_tolerance(first.score) * (-1 if mended or has_gained else 1)
    if second.score < first.score + least_gain:
        return first
    reasons = {
        "Pixel-phase errors were measured from the matches, and taken out.": mended,
        "Frames that had too few sources to match were searched deeper.": revised.deepened,
    }
    history = *(reason for reason, holds in reasons.items() if holds), *second.result.history
    return second._replace(result=replace(second.result, history=history))


def usual_widths(run: Run, frames: list[ImageFrame]) -> dict[str, float]:
    """The median FWHM of the refined frames of each detector."""
    widths: dict[str, list[float]] = {}
    for i, found in run.sources.extracted.items():
        if run.result.frames["refined"][i] and found.has_own_psf:
            widths.setdefault(frames[i].detector, []).append(found.fwhm)
    return {detector: float(np.median(values)) for detector, values in widths.items()}


def _searched_deeper(
    run: Run, frames: list[ImageFrame], options: RefineOptions
) -> FrameSources | None:
    """None if no frame gains any. One with no PSF of its own borrows the width of its fellows."""
    sources, usual = run.sources, usual_widths(run, frames)
    assert run.result._status_codes is not None
    failed = np.isin(run.result._status_codes, FOR_WANT_OF_STARS)
    tasks: dict[int, Task] = {}
    for i, found in sources.extracted.items():
        if failed[i] and len(found.sources) < _FEW_SOURCES:
            fwhm = sources.fwhm or (None if found.has_own_psf else usual.get(frames[i].detector))
            task = fwhm, sources.threshold or _DEEP_THRESHOLD
            if task != (sources.fwhm, sources.threshold):
                tasks[i] = task
    found_now = extract_all(frames, tasks, options, "Searching deeper")
    more = {
        i: found
        for i, found in found_now.items()
        if not isinstance(found, str) and len(found.sources) > len(sources.extracted[i].sources)
    }
    return (
        sources._replace(extracted=sources.extracted | more, deepened=frozenset(more))
        if more
        else None
    )
