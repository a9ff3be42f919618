"""Compiled twins of the extractor's inner loops.

The NumPy versions are the definition. They run where the package was installed without a C
compiler, and tests/extraction/test_kernels.py holds each twin to them. A kernel keeps no state,
allocates nothing, and lets other threads run.
"""

import ctypes
from importlib.util import find_spec
from typing import Any

import numpy as np

_CACHE_LINE = 64  # bytes
_SCALARS = {"i": ctypes.c_int64, "d": ctypes.c_double}
_ARRAYS = {"F": np.float32, "D": np.float64, "I": np.int64, "J": np.int32, "B": np.bool_}
# One letter for each argument: those above, or S for a pointer to a structure.
_SIGNATURES = {
    "clipped_levels": "FBiiiidFD",
    "square_noise": "FBiiiiiiFD",
    "filtered_medians": "FFBiiiiddFD",
    "dip_power": "FFiidFF",
    "pixels_above": "FFiidiBiI",
    "correlate": "FiiFFiiiF",
    "survey_islands": "FFBBiiIiiJBD",
    "psf_at": "SFFiF",
    "draw": "SDid",
    "equations": "SDiF",
    "fit": "SSDiiBD",
    "examine": "SSSDiDD",
}


def _load() -> ctypes.CDLL | None:
    if (spec := find_spec(f"{__name__}._library")) is None:
        return None
    library = ctypes.CDLL(spec.origin)
    for name, letters in _SIGNATURES.items():
        function = getattr(library, name)
        function.argtypes = [_SCALARS.get(letter, ctypes.c_void_p) for letter in letters]
        function.restype = ctypes.c_int64
    return library


_LIBRARY = _load()
are_built = _LIBRARY is not None


def address(array: np.ndarray, letter: str) -> int:
    if array.dtype != _ARRAYS[letter] or not array.flags.c_contiguous:
        raise TypeError(f"A kernel needs a contiguous {np.dtype(_ARRAYS[letter])} array.")
    return int(array.ctypes.data)


def aligned(store: np.ndarray) -> np.ndarray:
    """The part of a single-precision array that starts on a line of the cache."""
    return store[-address(store, "F") % _CACHE_LINE // store.itemsize :]


def call(name: str, *arguments: Any) -> int:
    """Run a kernel. The caller answers for the sizes of the arrays."""
    values = [
        address(one, letter) if letter in _ARRAYS else ctypes.byref(one) if letter == "S" else one
        for one, letter in zip(arguments, _SIGNATURES[name], strict=True)
    ]
    return int(getattr(_LIBRARY, name)(*values))
