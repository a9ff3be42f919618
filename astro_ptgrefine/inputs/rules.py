"""The fixed matching rules of Masci, Makovoz & Moshir (2004, PASP 116, 842, section 2.1)."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np

from ..core.arrays import Detections, Index, Mask, Reference
from ..core.pairs import quick_tree
from ..core.segments import highest, place_in_run, ranges
from ..core.sphere import Array, normalized

__all__ = ["MatchRules"]


@dataclass(frozen=True, kw_only=True)
class MatchRules:
    """Fixed rules for `match_sources`: those of Masci, Makovoz & Moshir (2004, PASP 116, 842).

    Sources are compared where the input WCS puts them. Two of them match if each is the other's
    only neighbour in its table, and their fluxes agree. A flux that is not known passes every
    test. The defaults are those of the :doc:`pointingrefine </spitzer>` command.

    Parameters
    ----------
    radius : `~astropy.units.Quantity`
        How near a neighbour is. It must exceed the pointing errors.
    flux_difference : float
        The largest ``abs(f2 - f1) / (f2 + f1)`` between two frames. 1 allows any.
    reference_flux_difference : float
        The same between a frame and the reference.
    reference_flux_scale : float
        The factor that takes reference fluxes to the scale of the frames.
    flux_threshold : float
        Sources of the frames are used only if they are brighter than this.
    brightest : int or None
        Use only this many sources of each frame.
    min_matches : int
        Two frames, or a frame and the reference, with fewer matches than this keep none.
    min_separation : float
        Nor do they keep any unless two of the matches are this many pixels apart. This does not
        apply if ``min_matches`` is 1.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_ptgrefine import MatchRules, match_sources, refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(2, 2)
    >>> rules = MatchRules(radius=4 * u.arcsec, flux_difference=0.2)
    >>> pairs = match_sources(mosaic.catalogs, mosaic.wcs, rules=rules)
    >>> result = refine_pointing(mosaic.catalogs, mosaic.wcs, matches=pairs, robust=False)
    >>> print(result.frames["refined"].all())
    True
    """

    radius: u.Quantity = field(default_factory=lambda: 5 * u.arcsec)
    flux_difference: float = 0.05
    reference_flux_difference: float = 1.0
    reference_flux_scale: float = 1.0
    flux_threshold: float = 0.0
    brightest: int | None = 100
    min_matches: int = 2
    min_separation: float = 5.0

    def __post_init__(self) -> None:
        radius = self.radius
        if not isinstance(radius, u.Quantity) or not radius.unit.is_equivalent(u.rad):
            raise u.UnitConversionError(
                f"radius must be an angle, such as 5 * u.arcsec; got {radius!r}."
            )
        if not (radius.isscalar and 0 < radius.to_value(u.deg) <= 1):
            raise ValueError(f"radius must be one positive angle of up to a degree; got {radius}.")
        for name in ("flux_difference", "reference_flux_difference"):
            self._require(name, numbers.Real, 0, 1, "a fraction from 0 to 1, such as 0.05 for 5%")
        self._require("reference_flux_scale", numbers.Real, math.ulp(0), 1e300, "a positive number")
        self._require("flux_threshold", numbers.Real, -math.inf, math.inf, "a number")
        self._require("min_separation", numbers.Real, 0, 1e300, "a number of pixels, 0 or more")
        for name in ["min_matches"] + ["brightest"] * (self.brightest is not None):
            self._require(name, numbers.Integral, 1, math.inf, "a whole number of 1 or more")

    def _require(self, name: str, kind: Any, low: float, high: float, wanted: str) -> None:
        value = getattr(self, name)
        if not (isinstance(value, kind) and low <= value <= high):
            raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def match_pairs(
    rules: MatchRules, seen: Detections, stars: Reference, epochs: Array, *, reference_only: bool
) -> dict[str, Index]:
    """The columns of a table of matches, in which each star is one pair of sources."""
    seen = seen.take(_chosen(rules, seen))
    frame = np.append(seen.frame, np.full(len(stars), -1))
    flux = np.append(seen.flux, np.where(stars.flux > 0, stars.flux, np.nan))
    flux[len(seen) :] *= rules.reference_flux_scale
    vector = np.concatenate([seen.vector, _at_epoch(stars, epochs)])
    a, b = _lone_neighbours(vector, frame, rules.radius.to_value(u.rad), reference_only)

    limit = np.where(frame[b] < 0, rules.reference_flux_difference, rules.flux_difference)
    differ = (limit < 1) & (np.abs(flux[a] - flux[b]) > limit * np.abs(flux[a] + flux[b]))
    a, b = a[~differ], b[~differ]

    key = frame[a] * (len(epochs) + 1) + frame[b] + 1
    order = np.lexsort((a, key))
    a, b, overlap = a[order], b[order], np.unique(key[order], return_inverse=True)[1]
    enough = np.bincount(overlap) >= rules.min_matches
    if rules.min_matches > 1:
        for side in (a, np.where(frame[b] < 0, a, b)):
            enough &= _spans(overlap, seen.pixel[side], rules.min_separation)
    source = np.column_stack([a, b])[enough[overlap]].ravel()
    row = np.append(seen.row, stars.row)
    return {"star": np.arange(source.size) // 2, "frame": frame[source], "row": row[source]}


def _chosen(rules: MatchRules, seen: Detections) -> Index:
    """The brightest sources of each frame that pass the threshold, in their own order."""
    rows = np.flatnonzero(seen.usable & ~(seen.flux <= rules.flux_threshold))
    if rules.brightest is None:
        return rows
    rows = rows[np.lexsort((-seen.flux[rows], seen.frame[rows]))]
    return np.sort(rows[place_in_run(seen.frame[rows]) < rules.brightest])


def _at_epoch(stars: Reference, epochs: Array) -> Array:
    """The stars at the middle epoch of the frames, which is near enough to find neighbours."""
    if np.isnan(epochs).all():
        return stars.vector
    step = stars.motion * (np.nanmedian(epochs) - stars.epoch)[:, None]
    return normalized(stars.vector + np.nan_to_num(step))


def _lone_neighbours(
    vector: Array, frame: Index, radius: float, reference_only: bool
) -> tuple[Index, Index]:
    """Pairs (a < b) of which neither has a second neighbour in the table of the other."""
    chord, n_seen = 2 * np.sin(radius / 2), int((frame >= 0).sum())
    tree = quick_tree(vector[:n_seen])
    across = tree.sparse_distance_matrix(quick_tree(vector[n_seen:]), chord, output_type="ndarray")
    a, b = across["i"], across["j"] + n_seen
    if not reference_only:
        i, j = tree.query_pairs(chord, output_type="ndarray").T
        apart = frame[i] != frame[j]
        a, b = np.append(a, i[apart]), np.append(b, j[apart])
    source_and_table = np.append(a, b) * (frame.max(initial=0) + 2) + frame[np.append(b, a)] + 1
    _, which, count = np.unique(source_and_table, return_inverse=True, return_counts=True)
    lone = (count[which] == 1).reshape(2, -1).all(axis=0)
    return a[lone], b[lone]


def _spans(label: Index, pixel: Array, distance: float) -> Mask:
    """For each of the sorted labels, whether two of its points are at least this far apart."""
    size = np.bincount(label)
    extent = [highest(label, x, size.size) + highest(label, -x, size.size) for x in pixel.T]
    spans = np.maximum(*extent) >= distance
    # The rest lie in so small a box that all their pairs can be tried.
    rows = np.flatnonzero(~spans[label])
    i, j = ranges((np.cumsum(size) - size)[label[rows]], size[label[rows]])
    spans[label[j[np.hypot(*(pixel[rows[i]] - pixel[j]).T) >= distance]]] = True
    return spans
