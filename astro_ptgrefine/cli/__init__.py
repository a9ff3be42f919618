"""The ``ptgrefine`` command. Nothing slow is imported here, so that Ctrl-C is caught at once."""

import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    # An exception in the midst of loading a library may come out as any other error.
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if is_ours:
            signal.signal(signal.SIGINT, _stop_at_once)
    except ValueError:  # this is not the main thread
        is_ours = False
    if argv is None:  # the process is ours. Collecting would take a fifth of its start and its end
        gc.disable()
    try:
        from .hints import with_one_word_for_near
        from .parser import make_parser

        if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name may be in any encoding
            sys.stdout.reconfigure(errors="backslashreplace")
        args = make_parser().parse_args(
            with_one_word_for_near(sys.argv[1:] if argv is None else argv)
        )
        subcommand = import_module(f".{args.command}", __name__).run
        from .command import run
    except SystemExit as stop:
        return int(stop.code or 0)
    finally:
        if argv is None:
            gc.freeze()
            gc.enable()
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    return run(subcommand, args)


def _stop_at_once(*_: object) -> None:
    os.write(2, b"ptgrefine: interrupted: nothing was written.\n")
    os._exit(_INTERRUPTED)
