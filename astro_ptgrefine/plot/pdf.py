"""The report of the command line: the summary and the plots, as a PDF file."""

import textwrap
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from astropy.table import Row
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from ..io.atomic import atomic_write
from ..report.residuals import frame_residuals
from ..result import Refinement
from .coadd import draw_coadds, make_coadds
from .correlations import plot_correlations
from .detector import plot_detector_residuals
from .footprints import plot_footprints
from .histograms import plot_residuals, plot_separations
from .trends import draw_by_brightness, draw_night, draw_scatter

_PAGE = (11, 8.27)  # inches: within both A4 and US Letter
_COLUMNS = 135  # characters in a line
_LINE = 0.018  # of the page's height
_MOST_LINES = 46
_NAME_LENGTH = 45  # characters, from its end
_MOST_DETECTORS = 72
_TITLE = "Pointing refinement"
_INDENT = " " * 7
_HEADING = [
    "frame  tied to   sources      east     north     twist   ra_err  dec_err  residual  name",
    "                            arcsec    arcsec       deg      mas      mas       mas",
]


def write_report(result: Refinement, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # The user's own style may need LaTeX, or draw white on white.
    with (
        style.context(["default", {"pdf.fonttype": 42}]),
        atomic_write(path) as temporary,
        PdfPages(temporary, metadata={"Title": _TITLE}) as pdf,
    ):
        for page in _pages(result):
            pdf.savefig(page, dpi=200)


def _pages(result: Refinement) -> Iterator[Figure]:
    summary = _wrapped([*str(result).splitlines(), *_provenance(result)])
    page = _new_page(_TITLE, lines=len(summary))
    _write(page, summary)
    plot_footprints(result, page.subplots())
    yield page

    if len(result.matches):
        if coadds := make_coadds(result):
            page = _new_page(f"A coadd of {coadds.n_frames} frames, by the WCS before and after")
            draw_coadds(page, coadds)
            yield page
        yield _page_of(result, plot_residuals, draw_scatter, draw_by_brightness, plot_separations)
        yield _page_of(result, plot_detector_residuals, plot_correlations)
        yield from _detector_pages(result)
    if len(result.wcs) > 1:
        draw_night(result, page := _new_page("Each frame's stars and quality"))
        yield page
    yield from _listing_pages(result)


def _page_of(result: Refinement, *plots: Callable[[Refinement, Axes], object]) -> Figure:
    page = _new_page()
    if len(plots) == 2:
        page.set_layout_engine("constrained", rect=(0.03, 0.18, 0.94, 0.64), w_pad=0.08)
    for draw, ax in zip(plots, page.subplots(len(plots) // 2, 2).flat, strict=True):
        draw(result, ax)
    return page


def _provenance(result: Refinement) -> list[str]:
    meta, keys = result._rows.meta, ("reference", "options", "software")
    return [f"  {key:<10}  {meta[key] or 'the defaults'}" for key in keys if key in meta]


def _listing_pages(result: Refinement) -> Iterator[Figure]:
    """Every frame in order, each with its status below it unless that is "ok"."""
    residual = 1000 * frame_residuals(result.matches, len(result.wcs))
    entries = [_entry(result._rows[i], residual[i]) for i in range(len(result.wcs))]
    ends, first = np.cumsum([len(lines) for lines in entries]), 0
    while first < len(entries):
        stop = int(np.searchsorted(ends, ends[first] - len(entries[first]) + _MOST_LINES, "right"))
        page = _new_page(f"Frames {first} to {stop - 1}, of {len(entries):,}")
        _write(page, [*_HEADING, *chain.from_iterable(entries[first:stop])])
        yield page
        first = stop


def _entry(row: Row, residual: float) -> list[str]:
    name = _printable(row["name"])[-_NAME_LENGTH:] if "name" in row.colnames else ""
    numbers = ""
    if row["refined"]:
        shift = (row[key].to_value("arcsec") for key in ("shift_east", "shift_north"))
        errors = (row[key].to_value("mas") for key in ("ra_err", "dec_err"))
        numbers = "{:10.3f}{:10.3f}".format(*shift) + f"{row['twist'].to_value('deg'):10.4f}"
        numbers += "{:9.1f}{:9.1f}{:10.1f}".format(*errors, residual)
    line = f"{row.index:5}  {row['tied_to'] or 'no':9}{row['n_sources']:8}{numbers:58}  {name}"
    return [line, *_wrapped([_INDENT + row["status"]] * (row["status"] != "ok"))]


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


def _new_page(title: str | None = None, lines: int = 0) -> Figure:
    """Its axes leave room for the title, and for some lines of text below that."""
    page = Figure(figsize=_PAGE)
    height = 0.94 if title is None else 0.89 - lines * _LINE
    page.set_layout_engine("constrained", rect=(0.03, 0.03, 0.94, height), h_pad=0.08, w_pad=0.08)
    if title:
        page.text(0.5, 0.95, title, ha="center", size="x-large")
    return page


def _wrapped(lines: Iterable[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(_COLUMNS, subsequent_indent=_INDENT, max_lines=4)
    return [part for line in lines for part in wrapper.wrap(_printable(line))]


def _write(page: Figure, lines: list[str]) -> None:
    page.text(
        0.05, 0.92, "\n".join(lines), va="top", family="monospace", size=8.5, parse_math=False
    )


def _printable(text: str) -> str:
    """With escapes for the characters of a file name that the font lacks."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans Mono"))
    return "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in text)
