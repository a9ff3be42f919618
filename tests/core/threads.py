"""Helpers for tests of threads."""

import warnings

PATIENCE = 120  # seconds; reached only by a test that would otherwise hang


def state_of_warnings():
    """The filters, and every function and class of the module, such as ``showwarning``."""
    return list(warnings.filters), {k: v for k, v in vars(warnings).items() if callable(v)}
