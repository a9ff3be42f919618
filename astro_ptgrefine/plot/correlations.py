"""How the errors of the frames go together."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..core.arrays import Index
from ..core.quiet import isolate_warnings
from ..core.sphere import norm, to_vectors
from ..inputs.kinds import FrameChoice
from ..result import Refinement
from .common import prepare, say_instead

_MOST_FRAMES = 50
_PARTS = ("east", "north", "twist")


@isolate_warnings
def plot_correlations(
    result: Refinement, ax: Axes | None = None, *, frames: FrameChoice | None = None
) -> Axes:
    """The correlation matrix of the refined pointings, in blocks for east, north and twist.

    It is `~astro_ptgrefine.Refinement.covariance` with a unit diagonal; compare figures 11 and
    12 of Masci et al. (2004). Frames that were not refined are left out, and what was held
    fixed is grey. Of more than 50 frames, the 50 in the middle of the largest mosaic are shown.

    Parameters
    ----------
    result : `~astro_ptgrefine.Refinement`
    ax : `~matplotlib.axes.Axes`, optional
        By default, those of a new figure.
    frames : int, sequence of int, slice or boolean array, optional
        Choose among these frames only. They are drawn in input order.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from astro_ptgrefine import plot, refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(3, 3)
    >>> ax = plot.plot_correlations(refine_pointing(mosaic.catalogs, mosaic.wcs))
    >>> ax.figure.savefig("correlations.png")
    """
    ax, chosen = prepare(result, ax, frames, "Correlation between frames")
    refined = np.flatnonzero(chosen & result._rows["refined"])
    if not refined.size:
        return say_instead(ax, "No frame was refined")
    shown = refined if refined.size <= _MOST_FRAMES else _middle(result, refined)
    n = shown.size
    by_part = np.arange(3 * n).reshape(n, 3).T.ravel()
    covariance = result.covariance(shown).value[np.ix_(by_part, by_part)]
    sigma = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    image = ax.imshow(
        covariance / np.outer(sigma, sigma),
        cmap=colormaps["RdBu_r"].with_extremes(bad="0.75"),
        vmin=-1,
        vmax=1,
        origin="upper",
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, label="Correlation coefficient")
    for edge in (n - 0.5, 2 * n - 0.5):
        ax.axhline(edge, color="black", linewidth=0.6)
        ax.axvline(edge, color="black", linewidth=0.6)

    ax.set_yticks(n * np.arange(3) + (n - 1) / 2, _PARTS, rotation=90, va="center")
    ax.tick_params(axis="y", length=0)
    marked = np.arange(n) if n <= 6 else (np.arange(4) * n) // 4
    ticks = (n * np.arange(3)[:, None] + marked).ravel()
    labels = [str(frame) for frame in shown[marked]] * 3
    ax.set_xticks(ticks, labels, fontsize="small", rotation=90 if shown.max() > 99 else 0)
    ax.set_xlabel("Frame" if n == refined.size else f"Frame (the middle {n} of {refined.size:,})")
    return ax


def _middle(result: Refinement, among: Index) -> Index:
    """Neighbours, since frames picked from all over a large mosaic are hardly correlated."""
    mosaic = np.asarray(result._rows["mosaic"])[among]
    centre = to_vectors(result._rows["ra"].value[among], result._rows["dec"].value[among])
    largest = centre[mosaic == np.bincount(mosaic).argmax()]
    middle = largest[norm(largest - largest.mean(axis=0)).argmin()]
    return np.sort(among[np.argsort(norm(centre - middle))[:_MOST_FRAMES]])
