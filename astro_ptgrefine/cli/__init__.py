"""The ``ptgrefine`` command. Nothing slow is imported here, so that Ctrl-C is caught at once."""

import os
import signal
import threading
from collections.abc import Sequence

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    # An exception in the midst of loading a library may come out as any other error.
    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, _stop_at_once)
    try:
        from .command import run
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    return run(argv)


def _stop_at_once(*_: object) -> None:
    os.write(2, b"ptgrefine: interrupted: nothing was written.\n")
    os._exit(_INTERRUPTED)
