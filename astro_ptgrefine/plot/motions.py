"""The proper motions of a catalog, and the track of one object."""

import numbers
from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes

from ..catalog import Catalog
from ..core.quiet import isolate_warnings
from ..core.sphere import Array, east_north, norm, to_vectors
from ..core.tracks import MAS, parallax_factors, track_design
from ..wcs.observers import earth_and_sun
from .common import BLUE, GREY, ORANGE, legend_on_top, say_instead, titled

_SHOWN_SHARE, _MARGIN = 0.95, 1.3  # of the motions, so that a few fast stars do not set the scale
_POINTS_PER_YEAR, _MOST_POINTS = 50, 5000  # of a track's curve
_NEAR_EARTH = 0.05  # au: the Earth's orbit then stands for the observer's between its dates


@isolate_warnings
def plot_motions(catalog: Catalog, ax: Axes | None = None) -> Axes:
    """The proper motion of each object as a point. A cluster shows as a clump.

    Objects that are too fast for the axes are drawn at the edge, in their direction.

    Parameters
    ----------
    catalog : `~astro_ptgrefine.Catalog`
        Built with ``motions=True``.
    ax : `~matplotlib.axes.Axes`, optional
        By default, those of a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from astropy.time import Time
    >>> from astro_ptgrefine import build_catalog, plot
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(1, 1, repeats=3)
    >>> dates = Time([2005.0, 2012.3, 2024.6], format="jyear")
    >>> catalog = build_catalog(mosaic.catalogs, mosaic.true_wcs, motions=True, obstime=dates)
    >>> plot.plot_motions(catalog).figure.savefig("motions.png")
    """
    _require_motions(catalog)
    ax = titled(ax, "Proper motions")
    motion, error = (
        np.column_stack(
            [catalog.objects[name + end].to_value("mas/yr") for name in ("pmra", "pmdec")]
        )
        for end in ("", "_err")
    )
    motion, error = (values[np.isfinite(motion[:, 0])] for values in (motion, error))
    if not len(motion):
        return say_instead(ax, "No object was seen at two epochs")
    centre = np.median(motion, axis=0)
    reach = np.abs(motion - centre).max(axis=1)
    half = _MARGIN * max(np.quantile(reach, _SHOWN_SHARE), 1e-3)
    fits = reach <= half
    x, y = motion[fits].T
    ax.scatter(x, y, s=6, color=BLUE, linewidths=0, label=f"{fits.sum()} objects")
    if not fits.all():
        edge = centre + (motion - centre)[~fits] * half / reach[~fits, None]
        label = f"{len(edge)} beyond the edge, up to {norm(motion).max():.0f} mas/yr"
        ax.scatter(edge[:, 0], edge[:, 1], s=18, color=ORANGE, marker="x", label=label)
    if (known := np.isfinite(error[:, 0])).any():
        east, north = np.median(error[known], axis=0)
        x, y = centre - 0.9 * half
        ax.errorbar(x, y, north, east, color=GREY, label=f"median error {north:.2g} mas/yr")
    (right, low), (left, high) = centre - 1.05 * half, centre + 1.05 * half
    ax.set(xlim=(left, right), ylim=(low, high + 0.3 * half), aspect="equal")
    ax.set(xlabel="East (mas/yr)", ylabel="North (mas/yr)")
    legend_on_top(ax)
    return ax


@isolate_warnings
def plot_track(catalog: Catalog, object_id: int, ax: Axes | None = None) -> Axes:
    """The detections of one object on the sky, and the track that was fitted to them.

    For a spacecraft far from the Earth the track is drawn only at the dates of the detections.

    Parameters
    ----------
    catalog : `~astro_ptgrefine.Catalog`
        Built with ``motions=True``.
    object_id : int
    ax : `~matplotlib.axes.Axes`, optional
        By default, those of a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from astropy.time import Time
    >>> from astro_ptgrefine import build_catalog, plot
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(1, 1, repeats=3)
    >>> dates = Time([2005.0, 2012.3, 2024.6], format="jyear")
    >>> catalog = build_catalog(mosaic.catalogs, mosaic.true_wcs, motions=True, obstime=dates)
    >>> plot.plot_track(catalog, 0).figure.savefig("track.png")
    """
    _require_motions(catalog)
    is_number = isinstance(object_id, numbers.Integral)
    rows = np.flatnonzero(is_number and catalog.objects["object_id"] == object_id)
    if not rows.size:
        raise ValueError(
            f"object_id must be one of catalog.objects['object_id'], from 0 to "
            f"{len(catalog.objects) - 1}; got {object_id!r}."
        )
    star = catalog.objects[rows[0]]
    seen = catalog.detections[catalog.detections["object_id"] == object_id]
    frames = catalog.frames[np.argsort(catalog.frames["frame"])][seen["frame"]]
    ax = titled(ax, f"Track of object {object_id}")
    origin, vector = (
        to_vectors(t["ra"].to_value(u.deg), t["dec"].to_value(u.deg)) for t in (star, seen)
    )
    axes = np.array(east_north(origin))
    offset, error = vector @ axes.T / MAS, seen["position_err"].to_value(u.mas)
    x, y = offset.T
    ax.errorbar(x, y, error, error, fmt="o", markersize=3, color=BLUE, label="detections")

    epoch = 2000 + (np.asarray(frames["mjd"]) - 51_544.5) / 365.25
    if np.isfinite(star["pmra"]):
        order = np.argsort(epoch)[: np.isfinite(epoch).sum()]
        dates, observer = _dates_to_draw(epoch[order], frames["observer"].to_value(u.au)[order])
        values = np.array([star[name].value for name in ("pmra", "pmdec", "parallax")])
        factors = parallax_factors(observer, *axes)
        track = track_design(dates - star["ref_epoch"], factors)[:, :, 2:] @ np.nan_to_num(values)
        label = f"{values[0]:.1f}, {values[1]:.1f} mas/yr"
        label += f"; parallax {values[2]:.1f} mas" if np.isfinite(values[2]) else ""
        ax.plot(*track.T, color=ORANGE, linewidth=1, label=label)
        for end in order[[0, -1]]:
            style: dict[str, Any] = {
                "xytext": (5, 5),
                "textcoords": "offset points",
                "fontsize": "small",
            }
            ax.annotate(f"{epoch[end]:.1f}", offset[end], **style)
    ax.set(xlabel="East (mas)", ylabel="North (mas)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.1)
    ax.xaxis.set_inverted(True)
    ax.legend(fontsize="small", frameon=False)
    return ax


def _dates_to_draw(epoch: Array, observer: Array) -> tuple[Array, Array]:
    """Dates that span these sorted ones, and the (n, 3) observer at each."""
    if norm(observer - earth_and_sun(epoch)[0]).max() > _NEAR_EARTH:
        return epoch, observer
    count = min(int(_POINTS_PER_YEAR * np.ptp(epoch)) + _POINTS_PER_YEAR, _MOST_POINTS)
    dates = np.linspace(epoch[0], epoch[-1], count)
    return dates, earth_and_sun(dates)[0]


def _require_motions(catalog: Catalog) -> None:
    if not isinstance(catalog, Catalog):
        raise TypeError(
            f"catalog must be what build_catalog returned; got {type(catalog).__name__}."
        )
    if "pmra" not in catalog.objects.colnames:
        raise ValueError("This catalog has no motions. Build it with motions=True, or --motions.")
