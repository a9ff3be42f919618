"""A result in a few lines, as text and as HTML."""

import re
from collections import Counter
from html import escape
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .residuals import source_residuals

_MOST_REASONS, _MOST_MODELS = 4, 2
_HTML_ROWS = 20
_HTML_COLUMNS = "name status n_relative n_absolute shift_east shift_north ra_err dec_err model"


def summary(frames: QTable, matches: QTable, chi2: float, dof: int, converged: bool) -> str:
    done, left = frames[frames["refined"]], frames[~frames["refined"]]
    lines = [f"Refined {len(done)} of {len(frames)} frames{_ties(done)}."]
    if len(done):
        shift = np.hypot(done["shift_east"], done["shift_north"])
        error = np.hypot(done["ra_err"], done["dec_err"]) / np.sqrt(2)
        lines += [
            f"  model       {_models(done)}",
            f"  correction  median {_angle(np.median(shift))}, largest {_angle(shift.max())}",
            f"  error bar   median {_angle(np.median(error))}, largest {_angle(error.max())}",
            *_residuals(matches),
            f"  chi-square  {chi2:.0f} for {dof} degrees of freedom",
        ]
    if nominal := sum("WCS is nominal" in status for status in done["status"]):
        lines.append(f"  nominal     {nominal} WCS: their places and angles are not the sky's")
    if partly := sum("good only for" in status for status in done["status"]):
        lines.append(f"  in part     {partly} WCS: the status says where each is good")
    if not converged:
        lines.append("  the iteration did not converge; see the status of each frame")
    # Statuses that differ only in their numbers are one reason.
    kinds = [re.sub(r"[\d.]+", "", status) for status in left["status"]]
    reasons = Counter(kinds).most_common()
    for kind, count in reasons[:_MOST_REASONS]:
        lines.append(f"  not refined ({count}): {left['status'][kinds.index(kind)]}")
    if more := sum(count for _, count in reasons[_MOST_REASONS:]):
        lines.append(f"  not refined ({more}): other reasons; see the table")
    return "\n".join(lines)


def summary_html(frames: QTable, matches: QTable, chi2: float, dof: int, converged: bool) -> str:
    """The summary and the first rows of the table, with the frames left alone on top."""
    names = [name for name in _HTML_COLUMNS.split() if name in frames.colnames]
    shown = np.sort(np.argsort(frames["refined"], kind="stable")[:_HTML_ROWS])
    rows = [_row("th", ["frame", *names])]
    rows += [_row("td", [i, *(frames[name][i] for name in names)]) for i in shown]
    note = f"<p>{len(shown)} of {len(frames)} rows</p>" if len(shown) < len(frames) else ""
    text = escape(summary(frames, matches, chi2, dof, converged))
    return f"<pre>{text}</pre><table>{''.join(rows)}</table>{note}"


def _residuals(matches: QTable) -> list[str]:
    before, after = (source_residuals(matches, when)[1] for when in ("before", "after"))
    if not after.size:
        return []
    words = [_angle(np.median(values) * u.arcsec) for values in (before, after)]
    return ["  residuals   median {} before, {} after".format(*words)]


def _row(tag: str, cells: list[Any]) -> str:
    words = (_angle(cell) if isinstance(cell, u.Quantity) else str(cell) for cell in cells)
    return "<tr>" + "".join(f"<{tag}>{escape(word)}</{tag}>" for word in words) + "</tr>"


def _models(done: QTable) -> str:
    counts = Counter(done["model"].tolist()).most_common()
    if len(counts) == 1:
        return str(counts[0][0])
    words = [f"{name} ({count})" for name, count in counts[:_MOST_MODELS]]
    return ", ".join(words + ["and others"] * (len(counts) > _MOST_MODELS))


def _ties(done: QTable) -> str:
    tied = int(np.sum(done["tied_to"] == "reference"))
    sets = len(np.unique(done["mosaic"][done["tied_to"] == "frames"]))
    each_other = "each other" + (f" in {sets} separate sets" if sets > 1 else "")
    if not len(done):
        return ""
    if tied in (0, len(done)):
        return ", tied to " + ("the reference" if tied else each_other)
    return f": {tied} tied to the reference, {len(done) - tied} only to {each_other}"


def _angle(angle: u.Quantity) -> str:
    mas = angle.to_value(u.mas)
    if np.isnan(mas):
        return "-"
    return f"{mas:.3g} mas" if abs(mas) < 999.5 else f"{float(f'{mas / 1000:.3g}'):g} arcsec"
