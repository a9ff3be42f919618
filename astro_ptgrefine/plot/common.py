"""What the plots share: their arguments, colours and keys."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..core.arrays import Mask
from ..core.sphere import Array
from ..inputs.kinds import FrameChoice
from ..result import Refinement

# Told apart by readers with any common colour blindness.
GREY, BLUE, ORANGE, RED = "#777777", "#0072b2", "#e69f00", "#d5002d"


def prepare(
    result: Refinement, ax: Axes | None, frames: FrameChoice | None, title: str
) -> tuple[Axes, Mask]:
    """The axes to draw on, and which frames to draw."""
    if not isinstance(result, Refinement):
        raise TypeError(
            "result must be what refine_pointing or refine_images returned; "
            f"got {type(result).__name__}."
        )
    chosen = np.zeros(len(result._rows), bool)
    try:
        if frames is None or isinstance(frames, slice):
            chosen[frames or slice(None)] = True
        elif np.size(frames):
            chosen[np.atleast_1d(frames)] = True
    except IndexError:
        raise IndexError(
            f"frames must be numbers from 0 to {chosen.size - 1}, or a mask; got {frames!r}."
        ) from None
    return titled(ax, title), chosen


def titled(ax: Axes | None, title: str) -> Axes:
    """These axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # only now, since it chooses a backend

        ax = pyplot.subplots(layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    ax.set_title(title)
    return ax


def match_rows(result: Refinement, chosen: Mask) -> Mask:
    """The measurements made in the chosen frames."""
    return np.append(chosen, False)[np.asarray(result.matches["frame"])]


def offsets(result: Refinement, when: str) -> Array:
    """East and north in arcsec, for every row of the matches."""
    return np.column_stack([result.matches[f"{axis}_{when}"].value for axis in ("east", "north")])


def say_instead(ax: Axes, words: str) -> Axes:
    ax.text(0.5, 0.5, words, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return float(max(step for step in (1, 2, 5) if step == 1 or step * power <= value) * power)


def angle_words(arcsec: float) -> str:
    return f"{1000 * arcsec:.3g} mas" if arcsec < 0.9995 else f"{float(f'{arcsec:.3g}'):g} arcsec"


def arrow_key(ax: Axes, arrows: Any, length: float, words: str) -> None:
    """In the lower right corner, which the caller keeps clear."""
    style = {"labelpos": "W", "color": "black", "fontproperties": {"size": "small"}}
    ax.quiverkey(arrows, 0.86, 0.035, length, words, coordinates="axes", **style)


def legend_on_top(ax: Axes, **options: Any) -> None:
    ax.legend(loc="upper left", fontsize="small", frameon=False, **options)
