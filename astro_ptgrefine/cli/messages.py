"""Warnings and errors as single lines, in the words of the command line."""

import re
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

import astropy.units as u
from tqdm import tqdm

from ..core.quiet import temporary_filters
from .arguments import FRAMES_TABLE

# The library names its keywords; here they are flags.
_REWORDINGS = [
    (r"\b(fit|distortion|origin|fwhm)='?(\w+)'?", r"--\1 \2"),
    (r"\b(reference_only|overwrite)=True", r"\1"),
    (r"(?<=[Gg]ive )obstime\b", "--obstime"),
    (r"^(obstime|fwhm|anchor|overwrite)\b(?= )", r"--\1"),
    (r"(?<=leave out )(fwhm|fit)\b", r"--\1"),
    (r"(?<=[Gg]ive |heck | and |with )near(?=,| and pixel_scale)", "--near"),
    (r"\bby refine_images\b", "by 'ptgrefine refine'"),
    (r"(?<=goes with in )frames\b|(?<=Give )frames(?=,)|^frames(?= has| must)", "--frames"),
    (r"(?<= as )anchor\b", "--anchor"),
    (r"\bwith apply_solution\b", "with 'ptgrefine apply'"),
    (r"\bfrom write_images\b", "from 'ptgrefine refine'"),
    (r"\bask to overwrite it\b", "give --overwrite"),
    (r"\bgive (it|each) a label of its own in groups\b", "give --separate-chips"),
]
_COMPOUND = re.compile(
    r"(?<![\w/.-])(search_radius|pointing_sigma|twist_sigma|flux_tolerance|reference_only"
    r"|pixel_scale)\b(?!\.\w)"
)
_MAPPING = re.compile(r"\b(reference_columns|columns)=\{([^{}]*)\}")


def complain(kind: str, message: str, frames_table: str = FRAMES_TABLE) -> None:
    line = re.sub(r"(the )?result\.frames( table)?", frames_table, " ".join(message.split()))
    tqdm.write(f"ptgrefine: {kind}: {with_flags(line)}", file=sys.stderr)


def with_flags(text: str) -> str:
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    text = _COMPOUND.sub(lambda found: _flag(found[1]), text)
    return _MAPPING.sub(lambda found: f"{_flag(found[1])} {_pairs(found[2])}", text)


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _pairs(items: str) -> str:
    return re.sub(r"['\"]", "", items).replace(": ", "=").replace(", ", ",")


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "out of memory. Give fewer frames at a time, or use --brightest."
    if isinstance(error, BrokenExecutor):
        return "a worker process died, perhaps for want of memory. Try fewer --jobs."
    if isinstance(error, OSError | ValueError | TypeError | ImportError | u.UnitsError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}. PTGREFINE_DEBUG=1 shows the traceback."


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print warnings as single lines."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        complain("warning", str(message))

    with temporary_filters():
        warnings.showwarning = show
        warnings.simplefilter("default")
        for for_developers in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", for_developers)
        yield
