"""Parsing the command line, running a subcommand, and reporting how it ended."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from .. import __version__
from . import apply, catalog, demo, refine, restore
from .arguments import EXIT_STATUSES, Status
from .hints import with_one_word_for_near
from .messages import complain, explain, plain_warnings

_SUBCOMMANDS = (refine, apply, restore, catalog, demo)
_EPILOG = f"{EXIT_STATUSES} Set PTGREFINE_DEBUG=1 to see the traceback of a failure."


def run(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name may be in any encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = _parser().parse_args(with_one_word_for_near(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with plain_warnings():
            status = args.run(args)
        sys.stdout.flush()
    except KeyboardInterrupt as error:
        complain("interrupted", _with_notes("no file was left half written.", error))
        status = Status.INTERRUPTED
    except BrokenPipeError:
        # Whoever read the output has gone. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = Status.FAILED
    except Exception as error:
        if os.environ.get("PTGREFINE_DEBUG"):
            raise
        complain("error", _with_notes(explain(error), error))
        status = Status.FAILED
    return int(status)


def _with_notes(message: str, error: BaseException) -> str:
    return " ".join([message, *getattr(error, "__notes__", ())])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ptgrefine",
        description="Refine the pointing of overlapping astronomical images.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.add_parser(subparsers)
    return parser
