"""How far apart the measurements of a star are."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from ..core.quiet import isolate_warnings
from ..core.sphere import Array, norm
from ..inputs.kinds import FrameChoice
from ..result import Refinement
from .common import (
    BLUE,
    GREY,
    ORANGE,
    angle_words,
    legend_on_top,
    match_rows,
    offsets,
    prepare,
    say_instead,
)

_SMALLEST = 1e-6  # arcsec: keeps exact data on a logarithmic axis
_MOST_SIGMAS = 5


@isolate_warnings
def plot_residuals(
    result: Refinement, ax: Axes | None = None, *, frames: FrameChoice | None = None
) -> Axes:
    """Histograms of the distance of each source from its counterparts, before and after.

    Reference stars have histograms of their own, as in figure 9 of Masci et al. (2004).

    Parameters
    ----------
    result : `~astro_ptgrefine.Refinement`
    ax : `~matplotlib.axes.Axes`, optional
        By default, those of a new figure.
    frames : int, sequence of int, slice or boolean array, optional
        Use only the sources of these frames, and the reference stars that they match.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from astro_ptgrefine import plot, refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(3, 3)
    >>> ax = plot.plot_residuals(refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference))
    >>> ax.figure.savefig("residuals.png")
    """
    ax, chosen = prepare(result, ax, frames, "Residuals before and after")
    own = match_rows(result, chosen)
    if not own.any():
        return say_instead(ax, "No matches")
    star = np.asarray(result.matches["star"])
    listed = (np.asarray(result.matches["frame"]) < 0) & np.isin(star, star[own])
    distance = {w: np.maximum(norm(offsets(result, w)), _SMALLEST) for w in ("before", "after")}
    shown = np.concatenate([values[own | listed] for values in distance.values()])
    low, high = np.quantile(shown, 0.002) / 1.5, shown.max() * 1.5
    for when, colour in [("before", GREY), ("after", BLUE)]:
        for name, rows in [("sources", own), ("reference", listed)]:
            if not rows.any():
                continue
            values = distance[when][rows]
            edges = np.geomspace(low, high, 2 * _bin_count(values.size) + 1)
            share = np.histogram(values.clip(low, high), edges)[0] / values.size
            style: dict[str, Any] = {"fill": True, "alpha": 0.45} if rows is own else {}
            label = f"{name} {when}: median {angle_words(np.median(values))}"
            ax.stairs(share / np.diff(np.log10(edges)), edges, color=colour, label=label, **style)
    ax.set(xscale="log", xlim=(low, high), ylim=(0, 1.35 * ax.get_ylim()[1]))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    if high > 20 * low:
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="Distance from the rest of its star (arcsec)", ylabel="Share per decade")
    legend_on_top(ax)
    return ax


@isolate_warnings
def plot_separations(
    result: Refinement, ax: Axes | None = None, *, frames: FrameChoice | None = None
) -> Axes:
    """The separations after refinement, against the Rayleigh curve that the errors predict.

    Each is divided by its own 1-sigma error per axis, so one curve serves for bright stars and
    faint ones. The errors are those that the fit used. The legend gives their ratio to the
    errors in the source tables.

    Parameters
    ----------
    result : `~astro_ptgrefine.Refinement`
    ax : `~matplotlib.axes.Axes`, optional
        By default, those of a new figure.
    frames : int, sequence of int, slice or boolean array, optional
        Use only the sources of these frames.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from astro_ptgrefine import plot, refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(3, 3)
    >>> ax = plot.plot_separations(refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference))
    >>> ax.figure.savefig("separations.png")
    """
    ax, chosen = prepare(result, ax, frames, "Separations against their errors")
    rows = match_rows(result, chosen)
    if not rows.any():
        return say_instead(ax, "No matches")
    sigmas = (norm(offsets(result, "after")) / result.matches["error"].value)[rows]
    edges = np.linspace(0, _MOST_SIGMAS, _bin_count(sigmas.size) + 1)
    label = f"{sigmas.size:,} sources"
    if beyond := int((sigmas > _MOST_SIGMAS).sum()):
        label += f" ({beyond:,} beyond {_MOST_SIGMAS} sigma)"
    ax.stairs(np.histogram(sigmas, edges)[0], edges, fill=True, color=BLUE, alpha=0.45, label=label)

    radius = np.linspace(0, _MOST_SIGMAS, 200)
    expected = sigmas.size * edges[1] * radius * np.exp(-(radius**2) / 2)
    scale = np.asarray(result._rows["error_scale"])[chosen & result._rows["refined"]]
    ax.plot(radius, expected, color=ORANGE, linewidth=2, label=_curve_label(scale))
    ax.set(xlim=(0, _MOST_SIGMAS), ylim=(0, 1.2 * ax.get_ylim()[1]))
    ax.set(xlabel="Separation / predicted error per axis", ylabel="Sources")
    legend_on_top(ax)
    return ax


def _curve_label(error_scale: Array) -> str:
    known = error_scale[np.isfinite(error_scale)]
    if not known.size:
        return "Rayleigh, for errors estimated from the fit"
    return f"Rayleigh, for {np.median(known):.2f} times the given errors"


def _bin_count(values: int) -> int:
    return int(np.clip(2.5 * values ** (1 / 3), 8, 50))
