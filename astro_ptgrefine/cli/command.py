"""Running a subcommand, and reporting how it ended."""

import argparse
import os
import sys
from collections.abc import Callable

from .arguments import Status
from .messages import complain, explain, plain_warnings


def run(subcommand: Callable[[argparse.Namespace], Status], args: argparse.Namespace) -> int:
    try:
        with plain_warnings():
            status = subcommand(args)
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
