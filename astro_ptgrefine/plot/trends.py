"""The residuals on the sky and by brightness, and the frames through the night."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from ..core.arrays import Index
from ..core.segments import medians, scrambled
from ..core.sphere import Array, norm
from ..report.residuals import frame_residuals, source_residuals
from ..result import Refinement
from .common import BLUE, GREY, ORANGE, RED, angle_words, legend_on_top, offsets, say_instead

_MOST_DOTS = 5000
_MOST_BINS, _LEAST_IN_BIN = 14, 15
_RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))  # over the sigma per axis
_HOURS_IN_YEAR = 365.25 * 24


def draw_scatter(result: Refinement, ax: Axes) -> None:
    """The residuals after refinement, east and north."""
    offset, is_seen = 1000 * offsets(result, "after"), np.asarray(result.matches["frame"]) >= 0
    for rows, name, colour in [(is_seen, "sources", BLUE), (~is_seen, "reference stars", ORANGE)]:
        if rows.any():
            label = f"{name}: median {angle_words(np.median(norm(offset[rows])) / 1000)}"
            ax.plot(
                *offset[_sample(np.flatnonzero(rows))].T, label=label, **_dots(colour, rows.sum())
            )
    median = 1000 * float(np.median(source_residuals(result.matches, "after")[1])) or 1.0
    ax.add_patch(Circle((0, 0), median, fill=False, color="black", linewidth=0.8, zorder=3))
    reach = max(1.3 * np.quantile(np.abs(offset), 0.98), 2 * median)
    ax.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="In RA, east (mas)", ylabel="In Dec, north (mas)", title="Residuals on the sky")
    ax.legend(loc="upper left", fontsize="small", markerscale=3, framealpha=0.9)


def draw_by_brightness(result: Refinement, ax: Axes) -> None:
    """Each frame may have a scale of its own, so fluxes are over the median of their frame."""
    ax.set_title("Residuals against brightness")
    frame, distance = source_residuals(result.matches, "after")
    is_seen = np.asarray(result.matches["frame"]) >= 0
    flux = (
        np.full(frame.size, np.nan) if result._match_flux is None else result._match_flux[is_seen]
    )
    flux = np.where(flux > 0, flux, np.nan)
    flux /= medians(frame, flux, len(result.wcs))[frame]
    rows = np.flatnonzero(np.isfinite(flux) & (distance > 0))
    if rows.size < 2 or not np.ptp(flux[rows]):
        say_instead(ax, "The sources have no fluxes")
        return
    shown = _sample(rows)
    ax.loglog(flux[shown], 1000 * distance[shown], **_dots(GREY, rows.size))
    expected = _RAYLEIGH_MEDIAN * result.matches["error"].value[is_seen]
    n_bins = int(np.clip(rows.size // _LEAST_IN_BIN, 1, _MOST_BINS))
    bins = np.array_split(rows[np.argsort(flux[rows])], n_bins)
    middle, *lines = (np.array([np.median(v[b]) for b in bins]) for v in (flux, distance, expected))
    ax.plot(middle, 1000 * lines[0], "o-", color=BLUE, markersize=4, label="median")
    ax.plot(middle, 1000 * lines[1], "--", color=ORANGE, label="median that the errors predict")
    ax.set_ylim(500 * np.quantile(distance[rows], 0.01), 3000 * distance[rows].max())
    ax.set(xlabel="Flux, over the median of its frame", ylabel="Residual (mas)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    legend_on_top(ax)


def draw_night(result: Refinement, page: Figure) -> None:
    """The stars of each frame, and how well it was refined."""
    table, (when, label) = result._rows, _times(result)
    series = {"Sources": table["n_sources"]}
    if "fwhm" in table.colnames and np.isfinite(table["fwhm"]).any():
        series = {"FWHM (pixels)": table["fwhm"].value, "Elongation": table["elongation"]} | series
    series["Residual (mas)"] = 1000 * frame_residuals(result.matches, len(table))
    series["Error bar (mas)"] = np.hypot(table["ra_err"], table["dec_err"]).to_value("mas") / 2**0.5
    axes, done = page.subplots(len(series), sharex=True), np.asarray(table["refined"])
    for ax, (name, values) in zip(axes, series.items(), strict=True):
        size = 5 if len(table) < 200 else 2
        ax.plot(when[done], values[done], "o", color=BLUE, markersize=size)
        if not done.all():
            ax.plot(when[~done], values[~done], "x", color=RED, label="not refined")
        least = 1 if name == "Elongation" else 0
        top = np.nanmax(np.asarray(values, float), initial=least + 0.1)
        ax.set(ylabel=name, ylim=(least - 0.03 * (top - least), top + 0.15 * (top - least)))
    if not done.all():
        axes[0].legend(loc="lower left", fontsize="small", frameon=False)
    axes[-1].set_xlabel(label)
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=label in ("Frame", "Year")))
    page.align_ylabels(axes)


def _times(result: Refinement) -> tuple[Array, str]:
    """Their dates in a unit that suits their span, if they have some; or else their numbers."""
    years = np.array([frame.epoch for frame in result._images or []])
    known = years[np.isfinite(years)]
    if not known.size or known.size < result._rows["refined"].sum() or not np.ptp(known):
        return np.arange(len(result.wcs), dtype=float), "Frame"
    hours = (years - known.min()) * _HOURS_IN_YEAR
    for unit, length, most in [("Minutes", 1 / 60, 120), ("Hours", 1, 48), ("Days", 24, 700)]:
        if np.nanmax(hours) < most * length:
            return hours / length, f"{unit} from the first frame"
    return years, "Year"


def _sample(rows: Index) -> Index:
    return rows[scrambled(rows.size) * rows.size < _MOST_DOTS]


def _dots(colour: str, count: int) -> dict[str, Any]:
    size, alpha = (4, 0.7) if count < 500 else (2, 0.4)
    return {"ls": "", "marker": ".", "mew": 0, "ms": 1.5 * size, "alpha": alpha, "color": colour}
