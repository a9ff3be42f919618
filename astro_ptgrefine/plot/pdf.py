"""The report of the command line: the summary and the plots, as a PDF file."""

import textwrap
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from matplotlib import font_manager, style
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from ..io.atomic import atomic_write
from ..result import Refinement
from .correlations import plot_correlations
from .detector import plot_detector_residuals
from .footprints import plot_footprints
from .histograms import plot_residuals, plot_separations

_PAGE = (11, 8.27)  # inches: within both A4 and US Letter
_COLUMNS = 135  # characters in a line
_LINE = 0.018  # of the page's height
_MOST_LINES = 48
_MOST_LISTED = 10 * _MOST_LINES  # frames
_NAME_LENGTH = 45  # characters, from its end
_MOST_DETECTORS = 72
_TITLE = "Pointing refinement"


def write_report(
    result: Refinement, path: Path, draw_coadds: Callable[[Figure], None] | None = None
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # The user's own style may need LaTeX, or draw white on white.
    with (
        style.context(["default", {"pdf.fonttype": 42}]),
        atomic_write(path) as temporary,
        PdfPages(temporary, metadata={"Title": _TITLE}) as pdf,
    ):
        for page in _pages(result):
            pdf.savefig(page, dpi=200)
        if draw_coadds is not None:
            draw_coadds(page := _new_page("The coadd, by the headers before and after"))
            pdf.savefig(page, dpi=200)


def _pages(result: Refinement) -> Iterator[Figure]:
    summary = _wrapped([*str(result).splitlines(), *_provenance(result)])
    page = _new_page(_TITLE, lines=len(summary))
    _write(page, summary)
    plot_footprints(result, page.subplots())
    yield page

    if len(result.matches):
        page = _new_page()
        plots = (plot_residuals, plot_separations, plot_detector_residuals, plot_correlations)
        for draw, ax in zip(plots, page.subplots(2, 2).flat, strict=True):
            draw(result, ax)
        yield page
        yield from _detector_pages(result)

    if remarks := _remarks(result):
        page = _new_page("Frames to look at")
        _write(page, remarks)
        yield page
    yield from _listing_pages(result)


def _provenance(result: Refinement) -> list[str]:
    meta = result._rows.meta
    return [
        f"  {key:<10}  {meta[key]}" for key in ("reference", "options", "software") if key in meta
    ]


def _listing_pages(result: Refinement) -> Iterator[Figure]:
    """The refined images by name, with their corrections and errors."""
    table = result._rows
    rows = np.flatnonzero(table["refined"]) if "name" in table.colnames else np.arange(0)
    columns = ["shift_east", "shift_north", "twist", "ra_err", "dec_err", "pa_err"]
    heading = "frame  tied_to  " + "".join(f"{name:>12}" for name in columns) + "  name"
    for first in range(0, min(rows.size, _MOST_LISTED), _MOST_LINES):
        lines = [
            f"{row:5}  {table['tied_to'][row]:9}"
            + "".join(f"{table[name][row].to_value('arcsec'):12.4f}" for name in columns)
            + f"  {_printable(table['name'][row])[-_NAME_LENGTH:]}"
            for row in rows[first : first + _MOST_LINES]
        ]
        page = _new_page(
            f"Refined frames {first + 1} to {first + len(lines)} of {rows.size:,}, in arcsec"
        )
        _write(page, [heading, *lines])
        yield page


def _detector_pages(result: Refinement) -> Iterator[Figure]:
    """Chips have patterns of their own, which cancel when they are stacked."""
    labels = np.array([frame.detector for frame in result._images or []])
    names = list(dict.fromkeys(labels[result._rows["refined"]])) if labels.size else []
    if not 1 < len(names) <= _MOST_DETECTORS:
        return
    for first in range(0, len(names), 6):
        page = _new_page("Mean residual across each detector")
        for place, name in enumerate(names[first : first + 6], 1):
            ax = page.add_subplot(2, 3, place)
            plot_detector_residuals(result, ax, frames=labels == name)
            ax.set_title(_printable(name[-35:]) or "unnamed", parse_math=False)
        yield page


def _remarks(result: Refinement) -> list[str]:
    """A line for each frame whose status says more than "ok", those not refined first."""
    table, lines = result._rows, list[str]()
    rows = np.flatnonzero([not (s == "ok" or "the anchor" in s) for s in table["status"]])
    rows = rows[np.argsort(table["refined"][rows], kind="stable")]
    for count, row in enumerate(rows):
        name, status = table["name"][row] if "name" in table.colnames else "", table["status"][row]
        more = _wrapped([f"{row:5}  " + (status if name in status else f"{name}: {status}")])
        if len(lines) + len(more) >= _MOST_LINES:
            return [*lines, f"and {rows.size - count:,} more; see the table of frames"]
        lines += more
    return lines


def _new_page(title: str | None = None, lines: int = 0) -> Figure:
    """Its axes leave room for the title, and for some lines of text below that."""
    page = Figure(figsize=_PAGE)
    height = 0.94 if title is None else 0.89 - lines * _LINE
    page.set_layout_engine("constrained", rect=(0.03, 0.03, 0.94, height), h_pad=0.08, w_pad=0.08)
    if title:
        page.text(0.5, 0.95, title, ha="center", size="x-large")
    return page


def _wrapped(lines: Iterable[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(_COLUMNS, subsequent_indent=" " * 7, max_lines=4)
    return [part for line in lines for part in wrapper.wrap(_printable(line))]


def _write(page: Figure, lines: list[str]) -> None:
    page.text(
        0.05, 0.92, "\n".join(lines), va="top", family="monospace", size=8.5, parse_math=False
    )


def _printable(text: str) -> str:
    """With escapes for the characters of a file name that the font lacks."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans Mono"))
    return "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
