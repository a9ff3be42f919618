"""The frames on the sky."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from ..core.arrays import Index, Mask
from ..core.quiet import isolate_warnings
from ..core.sphere import ARCSEC, Array, dot, east_north, norm, normalized, to_angles, to_vectors
from ..inputs.kinds import FrameChoice
from ..result import Refinement
from ..wcs.adapters import wrap_wcs
from ..wcs.marks import NOMINAL, mark_on
from .common import (
    GREY,
    ORANGE,
    RED,
    angle_words,
    arrow_key,
    legend_on_top,
    prepare,
    round_down,
    say_instead,
)

_FEW = 100  # frames whose outlines can be told apart
_DITHERED = 3  # widths of a frame
_MOST_ARROWS = 300
_ARROW_CELLS = 14  # along a side, beyond that
_MOST_LABELS = 12
_SPECK = 0.004  # of the view: a smaller frame is drawn as a dot
_STRAY = 4  # radii of the refined frames


@isolate_warnings
def plot_footprints(
    result: Refinement, ax: Axes | None = None, *, frames: FrameChoice | None = None
) -> Axes:
    """The outlines of the frames, their corrections, and the frames that were not refined.

    Outlines are those of the input WCS, with north up and east to the left at the middle of an
    azimuthal equidistant map. Colour gives the size of a frame's shift and a magnified arrow its
    direction; in a large mosaic, an even sample of the frames have arrows. The legend counts
    the frames that cannot be drawn.

    Parameters
    ----------
    result : `~astro_ptgrefine.Refinement`
    ax : `~matplotlib.axes.Axes`, optional
        By default, those of a new figure.
    frames : int, sequence of int, slice or boolean array, optional
        Draw only these frames, such as ``result.frames["mosaic"] == 0``.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from astro_ptgrefine import plot, refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(3, 3)
    >>> ax = plot.plot_footprints(refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference))
    >>> ax.figure.savefig("footprints.png")
    """
    ax, chosen = prepare(result, ax, frames, "Footprints and corrections")
    placed = chosen & np.isfinite(result._corners).all(axis=(1, 2))
    if not placed.any():
        return say_instead(ax, "No frame has a place on the sky")
    refined = placed & np.asarray(result._rows["refined"])
    chart = _Chart(_corners(result, refined), refined if refined.any() else placed)
    shown = placed & (norm(chart.centre) <= _STRAY * chart.radius)
    low, high = chart.outline[shown].min(axis=(0, 1)), chart.outline[shown].max(axis=(0, 1))
    span = float((high - low).max())

    if refined.any():
        _draw_refined(ax, result, chart, np.flatnonzero(refined), span)
    keys = []
    tied_to = np.asarray(result._rows["tied_to"])
    if (untied := refined & (tied_to == "frames")).any() and "reference" in tied_to:
        keys.append(_mark(ax, chart, untied, "not tied to the reference", ORANGE, "+"))
    if (left := shown & ~refined).any():
        keys.append(_mark(ax, chart, left, "not refined", RED, "x"))
    for missing, why in [(placed & ~shown, "far off the map"), (chosen & ~placed, "unusable")]:
        if missing.any():
            keys.append(Line2D([], [], ls="", label=f"{missing.sum():,} not refined and {why}"))
    if keys:
        legend_on_top(ax, handles=keys)

    above = 0.03 + 0.08 * len(keys)
    ax.update_datalim([low - span * np.array([0.04, 0.1]), high + span * np.array([0.04, above])])
    ax.margins(0)
    ax.autoscale_view()
    ax.set_aspect("equal", adjustable="datalim")
    ax.xaxis.set_inverted(True)
    ra, dec = to_angles(chart.origin)
    ax.set_xlabel(f"East of RA {round(float(ra), 3) % 360:.3f}° ({chart.unit})")
    ax.set_ylabel(f"North of Dec {dec:+.3f}° ({chart.unit})")
    if any(mark_on(result.wcs[i]) == NOMINAL for i in np.flatnonzero(refined)):
        ax.set(xlabel=f"Nominal east ({chart.unit})", ylabel=f"Nominal north ({chart.unit})")
    return ax


def _corners(result: Refinement, refined: Mask) -> Array:
    """By the input WCS; or by the new one, for a frame that had none."""
    corners = result._corners.copy()
    for i, given in enumerate(result._inputs or []):
        if given is None and refined[i]:
            (left, bottom), (right, top) = (wcs := wrap_wcs(result.wcs[i], "")).extent()
            corners[i] = wcs.to_icrs([left, right, right, left], [bottom, bottom, top, top])
    return corners


class _Chart:
    """An azimuthal equidistant map about some frames. It has no seam at RA = 0 or at a pole."""

    def __init__(self, corners: Array, main: Mask) -> None:
        self.direction = normalized(corners.mean(axis=1))
        mean = self.direction[main].mean(axis=0)
        self.origin = normalized(mean) if norm(mean) > 1e-3 else self.direction[main][0]
        reach = 2 * np.arcsin(min(norm(corners[main] - self.origin).max() / 2, 1))
        self.unit, self.scale = "arcsec", 1 / ARCSEC
        for unit, arcsec in [("arcmin", 60), ("deg", 3600)]:
            if reach > 2 * arcsec * ARCSEC:
                self.unit, self.scale = unit, 1 / (arcsec * ARCSEC)
        self.radius = reach * self.scale
        self.centre, self.outline = self.project(self.direction), self.project(corners)
        # The point opposite the origin is the whole rim, across which a frame would be smeared.
        size = norm(corners - self.direction[:, None]).max(axis=1)
        torn = norm(self.direction + self.origin) < np.minimum(5 * size, 1)
        self.outline[torn] = self.centre[torn, None]

    def project(self, vectors: Array) -> Array:
        east, north = (dot(vectors, axis) for axis in east_north(self.origin))
        distance = self.scale * np.arctan2(np.hypot(east, north), dot(vectors, self.origin))
        bearing = np.arctan2(north, east)
        return np.stack([distance * np.cos(bearing), distance * np.sin(bearing)], axis=-1)


def _draw_refined(ax: Axes, result: Refinement, chart: _Chart, rows: Index, span: float) -> None:
    table, outline, centre = result._rows[rows], chart.outline[rows], chart.centre[rows]
    size = np.hypot(table["shift_east"].value, table["shift_north"].value)
    top = float(np.quantile(size, 1 if rows.size <= _FEW else 0.99)) or 1.0
    colours: dict[str, Any] = {"cmap": "viridis_r", "norm": Normalize(0, top)}
    tiles = PolyCollection(list(outline), array=size, rasterized=rows.size > 1000, **colours)
    if rows.size <= _FEW or _is_dithered(outline):  # filled, they would hide each other
        tiles.set(facecolor="none", linewidth=1.2 if rows.size <= _FEW else 0.3)
        ax.add_collection(PolyCollection(list(outline), fc=GREY, alpha=max(0.3 / rows.size, 0.01)))
    else:
        tiles.set(linewidth=0)
    ax.add_collection(tiles)
    if (speck := np.ptp(outline, axis=1).max(axis=1) < _SPECK * span).any():
        x, y = centre[speck].T
        dots = ax.scatter(x, y, s=20, c=size[speck], edgecolors=GREY, lw=0.3, **colours)
        dots.set_rasterized(rows.size > 1000)
    extend = "max" if size.max() > top else "neither"
    ax.figure.colorbar(tiles, ax=ax, label="Shift (arcsec)", extend=extend)

    some = _spread_out(centre, span)
    step = _shifts(table, chart.direction[rows], result._corners[rows])[some]
    heading = chart.project(chart.direction[rows][some] + step) - centre[some]
    heading *= (size[some] / np.maximum(norm(heading), 1e-300))[:, None]
    arrows = ax.quiver(
        *centre[some].T,
        *heading.T,
        angles="xy",
        scale_units="xy",
        scale=top * np.clip(np.sqrt(some.size), 8, _ARROW_CELLS) / span,
        units="inches",
        width=0.016,
        zorder=3,
    )
    arrow_key(ax, arrows, round_down(top), angle_words(round_down(top)))


def _is_dithered(outline: Array) -> bool:
    """Whether the frames together are hardly larger than one of them."""
    whole = np.ptp(outline, axis=(0, 1)).max()
    return bool(whole < _DITHERED * np.median(np.ptp(outline, axis=1).max(axis=1)))


def _shifts(table: Any, direction: Array, corners: Array) -> Array:
    """The corrections as small vectors."""
    east, north = east_north(direction)
    step = table["shift_east"].value[:, None] * east + table["shift_north"].value[:, None] * north
    # On a pole, the mean of the corners is too rough a centre to say which way is north.
    on_pole = norm(direction[:, :2]) < 0.02 * norm(corners[:, 0] - direction)
    moved = to_vectors(table["ra"].value, table["dec"].value) - direction
    return np.where(on_pole[:, None], moved, step * ARCSEC)


def _spread_out(points: Array, span: float) -> Index:
    """All of a few points, or else the one nearest to the middle of each cell of a grid."""
    if len(points) <= _MOST_ARROWS:
        return np.arange(len(points))
    cell, within = np.divmod(points * _ARROW_CELLS / span, 1)
    order = np.argsort(norm(within - 0.5))
    return order[np.unique(cell[order], axis=0, return_index=True)[1]]


def _mark(ax: Axes, chart: _Chart, which: Mask, words: str, colour: str, marker: str) -> Line2D:
    rows = np.flatnonzero(which)
    few = rows.size <= _FEW
    if few:
        ax.add_collection(PolyCollection(list(chart.outline[rows]), fc="none", ec=colour, zorder=4))
    if rows.size <= _MOST_LABELS:
        for row in rows:
            place: dict[str, Any] = {"xytext": (4, 4), "textcoords": "offset points", "zorder": 5}
            ax.annotate(str(row), tuple(chart.centre[row]), color=colour, size="small", **place)
    style: dict[str, Any] = {"color": colour, "markersize": 6 if few else 2.5, "zorder": 4}
    return ax.plot(*chart.centre[rows].T, marker, label=f"{rows.size:,} {words}", **style)[0]
