"""Checking, before any work, that everything can be written and that no input would be lost."""

from contextlib import suppress

from ..io.destinations import first_clash, why_unwritable
from .debug import DEBUG_FILES
from .images import Image, read_list
from .parameters import Parameters
from .quality import QA_FILE
from .status import CommandError, Status
from .text import is_device


def log_file(parameters: Parameters) -> str | None:
    """The file to append the log to, once checked; None for the standard output."""
    if parameters.log.lower() in ("", "stdout"):
        return None
    if not is_device(parameters.log):
        _require_writable(parameters.log, replaced=False)
        _require_apart([parameters.log], _inputs(parameters))
    return parameters.log


def check_destinations(parameters: Parameters, images: list[Image]) -> None:
    outputs = [parameters.pointing_table, parameters.shift_table]
    outputs += [QA_FILE] * parameters.qa + [*DEBUG_FILES] * parameters.debug
    outputs = [name for name in outputs if name and not is_device(name)]
    _require_apart(outputs, [*_inputs(parameters), log_file(parameters) or ""])
    for name in [*outputs, *(image.name for image in images)]:
        _require_writable(name, replaced=True)


def _inputs(given: Parameters) -> list[str]:
    names = [given.namelist, given.image_list, given.table_list, given.fiducial, given.absolutes]
    for path in (given.image_list, given.table_list):
        with suppress(CommandError):  # reported later, once there is a log to report it in
            names += read_list(path, "a list")
    return names


def _require_apart(outputs: list[str], others: list[str]) -> None:
    if name := first_clash(outputs, others):
        message = f"The output {name} is also another file of this run. Give it its own name."
        raise CommandError(Status.BAD_PARAMETER, message)


def _require_writable(name: str, *, replaced: bool) -> None:
    if reason := why_unwritable(name, replaced=replaced):
        raise CommandError(Status.CANNOT_WRITE, f"{name} cannot be written: {reason}.")
