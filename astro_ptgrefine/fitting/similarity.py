"""The least-squares shift, rotation and scale between two sets of points in a plane.

With points as complex numbers about their weighted means, the fit of ``t = c z`` is
``c = sum(w t conj(z)) / sum(w |z|^2)``: the real and imaginary parts of ``c`` are Estalella's C and
S. The mirrored fit is the same with ``conj(z)`` for ``z``.
"""

import warnings
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..core.sphere import Array
from ..exceptions import InputWarning

_POOR_FIT = 0.05  # residuals over the spread of the stars
_EVIDENCE = 3  # the difference in log-likelihood that decides the parity


class Similarity(NamedTuple):
    matrix: Array
    offset: Array
    misfit: (
        float  # the sum of squared residuals over that of the targets' distances from their mean
    )


def fit_similarity(points: Array, targets: Array, weights: Array, parity: int) -> Similarity:
    middle, target_middle = (np.average(p, axis=0, weights=weights) for p in (points, targets))
    z, t = (points - middle) @ [1, 1j * parity], (targets - target_middle) @ [1, 1j]
    c = (weights * t) @ z.conj() / (weights @ np.abs(z) ** 2)
    matrix = np.array([[c.real, -c.imag * parity], [c.imag, c.real * parity]])
    misfit = weights @ np.abs(t - c * z) ** 2 / (weights @ np.abs(t) ** 2)
    return Similarity(matrix, target_middle - matrix @ middle, float(misfit))


def choose_parity(
    points: Array, targets: Array, weights: Array, given: Any, usual: int, stacklevel: int
) -> int:
    """The parity given, or the one that the stars show, or the usual one. Warns of a doubt."""
    if isinstance(given, bool) or given not in (None, 1, -1):
        raise ValueError(f"parity must be 1, -1 or None; got {given!r}.")
    misfit = {p: fit_similarity(points, targets, weights, p).misfit + 1e-18 for p in (1, -1)}
    spare = np.count_nonzero(weights) - 2
    evidence = spare * np.log(misfit[usual] / misfit[-usual])
    parity = int(given or (-usual if evidence > _EVIDENCE else usual))
    if misfit[parity] > 1 - 1e-12:
        raise ValueError("No scale and rotation fit these stars. Check their order and parity.")
    if misfit[parity] > _POOR_FIT**2:
        warnings.warn(
            f"The residuals are {np.sqrt(misfit[parity]):.0%} of the stars' spread. A star may be "
            f"misidentified{', or the parity wrong' if given else ''}: see the residuals.",
            InputWarning,
            stacklevel=stacklevel,
        )
    elif spare and not given and abs(evidence) <= _EVIDENCE:
        warnings.warn(
            f"The stars are too nearly on one line to show the parity, so parity={usual} is "
            "assumed. Give parity, or add a star off the line.",
            InputWarning,
            stacklevel=stacklevel,
        )
    return parity


def as_pixels(values: ArrayLike, name: str) -> Array:
    """A new array of floats, with NaN for masked values."""
    unit = getattr(values, "unit", None)
    if unit not in (None, u.pix, u.one):
        raise u.UnitConversionError(f"{name} must be in pixels; got {unit}.")
    return as_floats(values, name)


def as_floats(values: ArrayLike, name: str) -> Array:
    try:
        return np.where(getattr(values, "mask", False), np.nan, np.array(values, float))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers; got {values!r:.60}.") from None


def checked_weights(weights: ArrayLike | None, **positions: Array) -> Array:
    """The stars' weights, once it is sure that these positions, by name, can be fitted."""
    counts = {name: len(values) for name, values in positions.items()}
    if len(set(counts.values())) > 1:
        found = " and ".join(f"{count} in {name}" for name, count in counts.items())
        raise ValueError(f"The numbers of stars differ: {found}. Give the same stars in order.")
    count = min(counts.values())
    found_weights = np.ones(count) if weights is None else as_floats(weights, "weights")
    if found_weights.shape != (count,) or not np.all(
        (found_weights >= 0) & (found_weights < np.inf)
    ):
        raise ValueError(f"weights must be {count} finite numbers, one a star, none negative.")
    used = found_weights > 0
    if used.sum() < 2:
        raise ValueError(f"A fit needs two stars or more with some weight; got {used.sum()}.")
    for name, values in positions.items():
        if (bad := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
            raise ValueError(f"Star {bad[0]} has no finite position in {name}. Leave it out.")
        if np.ptp(values[used], axis=0).max() <= 1e-14 * np.abs(values[used]).max():
            raise ValueError(f"The stars are all at one place in {name}. Give distinct stars.")
    return found_weights / found_weights.max()
