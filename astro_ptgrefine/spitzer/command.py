"""The ``pointingrefine`` command: its steps, in order."""

import os
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

from ..core.quiet import recorded_warnings
from ..exceptions import PtgrefineWarning
from ..io.rewrite import rewrite_headers
from . import products, quality
from .debug import debug_files
from .destinations import check_destinations, log_file
from .images import Image, find_reference_image, read_images
from .keywords import Keywords, all_keywords, with_keywords
from .log import BANNER, log_lines
from .parameters import Parameters, read_parameters, usage
from .shifts import Shifts
from .solution import solve
from .status import CommandError, Status
from .text import append_lines, write_lines


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if not arguments or arguments[0] in ("-h", "--help"):
        _say([usage()])
        return Status.OK
    started, status = time.perf_counter(), Status.OK
    parameters, log, summary, errors = None, None, [], []
    with recorded_warnings() as caught:
        warnings.simplefilter("always", PtgrefineWarning)
        try:
            parameters = read_parameters(arguments)
            log = log_file(parameters)
            parameters.check()
            summary = _run(parameters)
        except (CommandError, ValueError, OSError) as error:
            status = error.status if isinstance(error, CommandError) else Status.BAD_INPUT
            errors = [f"pointingrefine: ERROR: {error}"]
    remarks = [*dict.fromkeys(f"pointingrefine: WARNING: {w.message}" for w in caught), *errors]
    _alert(remarks)
    if parameters is not None:
        lines = [*summary, *log_lines(parameters, status, time.perf_counter() - started)]
        if log is None:
            _say(lines)
        else:
            try:
                append_lines(log, [*remarks, *lines])
            except OSError as error:
                _alert([f"pointingrefine: ERROR: The log {log} cannot be written: {error}."])
                status = status or Status.CANNOT_WRITE
    return int(status)


def _run(parameters: Parameters) -> list[str]:
    """Returns the first lines of the log."""
    if parameters.verbose or parameters.super_verbose:
        _say([BANNER])
    images = read_images(parameters)
    check_destinations(parameters, images)
    solution = solve(parameters, images, find_reference_image(parameters, images))
    keywords, shifts = all_keywords(solution), Shifts.of(solution)
    for doubt in quality.doubts(solution, shifts):
        warnings.warn(doubt, PtgrefineWarning, stacklevel=1)

    files: dict[str, Iterable[str]] = {}
    if parameters.pointing_table:
        files[parameters.pointing_table] = products.pointing_table(solution, keywords)
    if parameters.shift_table:
        files[parameters.shift_table] = products.shift_table(solution, shifts)
    if parameters.qa:
        files[quality.QA_FILE] = quality.qa_log(solution, keywords)
    if parameters.debug:
        files |= debug_files(solution, shifts, keywords)
    _write(files, images, keywords)

    if parameters.verbose:
        _say([*quality.image_pairs(solution), *quality.qa_log(solution, keywords)])
    if parameters.super_verbose:
        _say(quality.details(solution, shifts))
    if parameters.debug:
        _say(f"pointingrefine: wrote {name}" for name in files)
    megabytes = sum(vectors.nbytes for vectors in solution.matched) / 1e6
    return [
        f"Allocating at least {megabytes:f} MB of memory...",
        quality.correlation_line(solution),
    ]


def _write(files: dict[str, Iterable[str]], images: list[Image], keywords: list[Keywords]) -> None:
    """The headers come last, so that a full disk is likely to show before any is changed."""
    name, done = "", 0
    try:
        for name, lines in files.items():
            write_lines(name, lines)
        for image, values in zip(images, keywords, strict=True):
            name, edit = image.name, partial(with_keywords, keywords=values)
            rewrite_headers(image.path, image.path, {image.hdu: edit}, checksums=False)
            done += 1
    except (OSError, ValueError) as error:
        raise CommandError(
            Status.CANNOT_WRITE,
            f"{name} cannot be written ({error}). The first {done} of {len(images)} headers were "
            "updated, and the rest are as they were. It is safe to run the command again.",
        ) from None


def _say(lines: Iterable[str]) -> None:
    try:
        sys.stdout.writelines(f"{line}\n" for line in lines)
        sys.stdout.flush()
    except BrokenPipeError:  # a reader such as head has left, which is no reason to stop
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _alert(lines: list[str]) -> None:
    """To the standard output, as specified; and to the standard error if that goes elsewhere."""
    _say(lines)
    with suppress(OSError):
        if not os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno()):
            sys.stderr.writelines(f"{line}\n" for line in lines)
