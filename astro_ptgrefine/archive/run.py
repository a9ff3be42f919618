"""The steps in order: plan, do the mosaics that are not yet saved, merge."""

import glob
import re
from collections import Counter
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.machine import usable_cores
from ..core.pools import n_workers, open_executor
from ..core.tasks import run_tasks
from .entries import Entry
from .merge import Finished, merge_parts
from .mosaic import process_mosaic
from .parts import read_notes
from .plan import Mosaic, ReferenceStars, Scan, plan_mosaics, scan_entries
from .settings import Settings

_PART_NAME = re.compile(r"(\.part-\w+-)?[0-9a-f]{32}\.mosaic")
_DEEP = 200  # frames, from which a mosaic gains from threads
_BYTES_PER_FRAME = 3e6  # of a mosaic, with a thousand sources each
_BYTES_PER_PIXEL = 20  # of the image whose sources are being extracted
_DIED = "The process that worked on it died, perhaps for lack of memory."


@dataclass
class Report:
    counts: Counter[str] = field(default_factory=Counter)
    errors: list[str] = field(default_factory=list)  # what was left out
    warnings: list[str] = field(default_factory=list)


def catalog_archive(
    entries: list[Entry],
    output: Path,
    settings: Settings,
    *,
    work_dir: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    announce: Callable[[str], None] = print,
) -> Report:
    """Write the catalog of ``entries``, unless nothing at all could be done.

    Finished mosaics are saved in ``work_dir``, which is kept, or else in a folder beside the
    output, which is removed once every mosaic has been done.
    """
    folder = (work_dir or output.with_name(f"{output.name}.parts")).absolute()
    reference = ReferenceStars(settings)
    chooses_jobs = jobs is None and scheduler is None
    with open_executor(n_workers(0) if chooses_jobs else jobs, scheduler) as executor:
        scans = scan_entries(entries, settings, executor, progress)
    _check_settings(scans, settings)
    mosaics = plan_mosaics(entries, scans, settings, reference, folder)
    if not mosaics:
        return _gather(scans, [], {})[0]
    for needed in (folder, output.parent):
        needed.mkdir(parents=True, exist_ok=True)
    waiting = [mosaic for mosaic in mosaics if read_notes(mosaic.part) is None]
    announce(f"Mosaics: {len(mosaics)}, of which already done: {len(mosaics) - len(waiting)}")
    jobs = n_workers(_bytes_for_a_worker(scans, waiting)) if chooses_jobs else jobs
    with open_executor(jobs, scheduler) as executor:
        failures = _process(waiting, settings, executor, jobs, progress)
    if scheduler is None:
        _outlive_dead_workers(waiting, failures, settings, jobs, progress)

    report, parts, problems = _gather(scans, mosaics, failures)
    if parts:
        for leftover in output.parent.glob(f".part-{'?' * 12}-{glob.escape(output.name)}"):
            leftover.unlink()  # from a run that was killed while it merged
        merge_parts(output, parts, [name for scan in scans for name in scan.names], problems)
    if work_dir is None:
        _tidy(folder, keep={part.part for part in parts} if report.counts["failed"] else set())
    return report


def _bytes_for_a_worker(scans: list[Scan], mosaics: list[Mosaic]) -> float:
    """On average, while the largest mosaics are done side by side."""
    sizes = sorted((len(mosaic.frames) for mosaic in mosaics), reverse=True)[: usable_cores()]
    images = [scan.frames for scan in scans if scan.needs_extraction and scan.frames is not None]
    pixels = max((frames.size.prod(axis=1).max() for frames in images), default=0)
    return float(_BYTES_PER_FRAME * sum(sizes) / max(len(sizes), 1) + _BYTES_PER_PIXEL * pixels)


def _check_settings(scans: list[Scan], settings: Settings) -> None:
    readable = [scan for scan in scans if scan.frames is not None]
    extracted = next((scan for scan in readable if scan.needs_extraction), None)
    if extracted and any(value is not None for value in settings.table_options.values()):
        raise ValueError(
            f"--origin and --columns are for source lists, and {extracted.names[0]} has none. "
            "Give a source list for every image, or leave out those options."
        )
    for kind, keys in (("filter", settings.filter_keys), ("visit", settings.visit_keys)):
        if keys and readable and not any(getattr(scan, f"has_{kind}") for scan in readable):
            raise ValueError(f"No header has {' or '.join(keys)}. Check --{kind}-key.")


def _process(
    mosaics: list[Mosaic], settings: Settings, executor: Any, jobs: int | None, progress: bool
) -> dict[Path, str]:
    """Do these mosaics, and say why any failed."""
    # Largest first, so that no worker is left with a big one at the end.
    mosaics = sorted(mosaics, key=lambda mosaic: -len(mosaic.frames))
    # A mosaic that is much of the whole is done from here, and the workers extract for it.
    quarter = sum(len(mosaic.frames) for mosaic in mosaics) / 4
    here = [m for m in mosaics if m.needs_extraction and len(m.frames) > max(quarter, 1)]
    there = [m for m in mosaics if not any(m is other for other in here)]
    run = partial(run_tasks, progress=progress, label="Mosaics", on_error=_reason)
    if there and len(there[0].frames) > max(2 * quarter, _DEEP):  # it will outlast all the rest
        there[0] = replace(there[0], threads=jobs or 1)
    reasons = run(partial(process_mosaic, settings=settings), there, executor=executor)
    reasons += run(partial(process_mosaic, settings=settings, executor=executor), here)
    return {m.part: reason for m, reason in zip(there + here, reasons, strict=True) if reason}


def _reason(error: Exception) -> Any:
    if isinstance(error, BrokenExecutor):
        return _DIED
    is_worded = isinstance(error, OSError | ValueError) and str(error)
    return str(error) if is_worded else f"{type(error).__name__}: {error}"


def _outlive_dead_workers(
    mosaics: list[Mosaic],
    failures: dict[Path, str],
    settings: Settings,
    jobs: int | None,
    progress: bool,
) -> None:
    """One dead process breaks a whole pool. Retry the largest mosaic alone, then the rest."""
    while mosaics := [m for m in mosaics if failures.get(m.part) == _DIED]:
        for mosaic in mosaics:
            del failures[mosaic.part]
        mosaics = [m for m in mosaics if read_notes(m.part) is None]
        mosaics.sort(key=lambda mosaic: -len(mosaic.frames))
        for batch in filter(None, (mosaics[:1], mosaics[1:])):
            with open_executor(jobs) as executor:
                failures.update(_process(batch, settings, executor, jobs, progress))
        mosaics = mosaics[1:]


def _gather(
    scans: list[Scan], mosaics: list[Mosaic], failures: dict[Path, str]
) -> tuple[Report, list[Finished], dict[int, str]]:
    """The report, the parts to merge, and why each of the other frames is left out."""
    problems = {k: p for k, p in enumerate(p for scan in scans for p in scan.problems) if p}
    report, parts = Report(), []
    counts, failed = report.counts, []
    for mosaic in mosaics:
        name = f"The mosaic of {mosaic.entries[0].name} (frames: {len(mosaic.frames)})"
        if (notes := read_notes(mosaic.part)) is None:
            unseen = f"Its result is not in {mosaic.part.parent}, which workers must share."
            failed.append((mosaic, f"{name} failed. {failures.get(mosaic.part, unseen)}"))
            continue
        good = np.array([problem is None for problem in notes["problems"]])
        problems |= {int(k): p for k, p in zip(mosaic.frames, notes["problems"], strict=True) if p}
        for k in mosaic.frames[good].tolist():
            problems.pop(k, None)
        parts.append(
            Finished(mosaic.part, mosaic.frames[good], counts["objects"], counts["mosaics"])
        )
        counts.update({key: value for key, value in notes.items() if isinstance(value, int)})
        counts["frames"] += int(good.sum())
        report.warnings += [f"{name}: {warning}" for warning in notes["warnings"]]
    report.errors = [*dict.fromkeys(problems.values()), *(message for _, message in failed)]
    for mosaic, message in failed:
        for k in mosaic.frames.tolist():
            problems.setdefault(k, message)
    counts.update(failed=len(failed), left_out=len(problems))
    return report, parts, problems


def _tidy(folder: Path, keep: set[Path]) -> None:
    """Remove our own files, and the folder if that empties it."""
    for path in folder.iterdir():
        if _PART_NAME.fullmatch(path.name) and path not in keep:
            path.unlink()
    with suppress(OSError):
        folder.rmdir()
