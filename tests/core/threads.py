"""Helpers for tests of threads."""

import threading
import warnings

PATIENCE = 120  # seconds; reached only by a test that would otherwise hang


def state_of_warnings():
    """The filters, and every function and class of the module, such as ``showwarning``."""
    return list(warnings.filters), {k: v for k, v in vars(warnings).items() if callable(v)}


def leaking_pair():
    """Two calls for two threads. They leave ``catch_warnings`` in the order that loses warnings."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings(record=True, action="ignore"):
            first_in.set()
            assert second_in.wait(PATIENCE)
        first_out.set()

    def second():
        assert first_in.wait(PATIENCE)
        with warnings.catch_warnings():
            second_in.set()
            assert first_out.wait(PATIENCE)

    return [first, second]
