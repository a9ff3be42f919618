"""The detections of one mosaic into objects that may move.

Detections of one epoch are matched as ever. Across epochs the same matching links the slow stars,
with the field's mean motion taken out and its spread added to the errors. Sightings that lie off
their object's track are then set loose, and the fast stars are sought among what is left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import set_apart
from ...core.segments import highest, renumbered, starts, total, where_highest
from ...core.sphere import Array, dot, east_north, normalized
from ...core.tracks import FASTEST_MOTION, MAS, MOTION, PARALLAX
from ..bayes import Points
from ..errors import Measurements, Variances, estimate_variances, variances_from_residuals
from ..partition import partition
from .fast import Crowding, link_fast_stars
from .tracks import Sightings, Tracks

_FIRST_SPREAD, _LEAST_SPREAD = np.array([[20, 20, 5], [1, 1, 2]]) * MAS  # motions and parallax
# The spread is that of a normal with the same 90th centile, so it takes in a second population.
_COVERED, _COVERED_CHI2 = 0.9, np.array([4.6, 4.6, 2.7])
_ENOUGH_STARS = 10  # to tell the field's motions
_OFF_TRACK_CHI2 = 25  # five sigma; a sighting must also be likelier a stranger
_MOST_EJECTIONS = 6  # from one object
_LEAST_FREEDOM = 0.2  # the share of a detection's error that must show in its residual


@dataclass(frozen=True)
class Dates(Rows):
    """Of detections."""

    epoch: Array  # in Julian years, or NaN
    observer: Array  # (n, 3): in au from the barycentre, or NaN
    frame_area: Array


class _Field(NamedTuple):
    drift: Array  # (3,): its mean motion, as a vector
    spread: Array  # (3,): the sigma of the two motions and of the parallax


def link_moving(
    data: Measurements, dates: Dates, radius: float, trust_errors: bool
) -> tuple[Index, Variances] | None:
    """The object of each detection, and the variances that were adopted. None for one epoch.

    Until the tracks are known, motions pass for errors. So a first linking, with those generous
    errors and a broad field, serves to measure both.
    """
    is_trusted = trust_errors and np.isfinite(data.variance).all()
    variances = Variances(data.variance, data.variance) if is_trusted else estimate_variances(data)
    field = _Field(np.zeros(3), _FIRST_SPREAD)
    if not _each_alone(data, dates, np.fmin(data.variance, variances.matching), field).epoch.any():
        return None
    seen, sighting = _sightings(data, dates, variances.matching, field, radius)
    label = _link_slow_stars(seen, field)
    field = _measured_field(seen, label, field)
    if not is_trusted:
        variances = _measured_variances(data, dates, label[sighting], variances, field)

    seen, sighting = _sightings(data, dates, variances.matching, field, radius)
    one = highest(sighting, np.arange(sighting.size), len(seen), -1)
    crowding = Crowding(data.frame[one], dates.frame_area[one], np.bincount(sighting) > 1)
    density = data.density[one]
    label = _without_strays(seen, _link_slow_stars(seen, field), density, field)
    label = link_fast_stars(seen, label, crowding, field.spread)
    return _without_strays(seen, label, density, field)[sighting], variances


def _each_alone(data: Measurements, dates: Dates, variance: Array, field: _Field) -> Sightings:
    """Each detection as a sighting. Those with no date are one epoch, the last, of poor errors."""
    is_dated = np.isfinite(dates.epoch)
    years = np.nan_to_num(dates.epoch - (np.nanmin(dates.epoch) + np.nanmax(dates.epoch)) / 2)
    # An epoch is so short that the fastest star moves by about one error.
    length = np.sqrt(np.median(variance)) / FASTEST_MOTION
    when, which = np.unique(years, return_inverse=True)
    run = np.cumsum(np.diff(when, prepend=-np.inf) > length) - 1
    step = (when - when[starts(run)][run]) // length
    epoch = (np.cumsum(starts(run) | starts(step)) - 1)[which]
    epoch = renumbered(np.where(is_dated, epoch, epoch.max() + 1))
    vector = normalized(data.vector - years[:, None] * field.drift)
    return Sightings(vector, variance, years, np.nan_to_num(dates.observer), epoch)


def _sightings(
    data: Measurements, dates: Dates, variance: Array, field: _Field, radius: float
) -> tuple[Sightings, Index]:
    """The sightings, and the one that each detection is in."""
    alone = _each_alone(data, dates, variance, field)
    sighting = partition(set_apart(alone.vector, alone.epoch), variance, data.frame, radius)
    merged = Points(alone.vector, 1 / variance, np.ones(len(alone))).merged(sighting)
    share = 1 / (variance * merged.weight[sighting])
    is_undated: Mask = total(sighting, np.isnan(dates.epoch)) > 0
    unknown = (field.spread[0] ** 2 + dot(field.drift, field.drift)) * (alone.years**2).max()
    return Sightings(
        normalized(merged.vector),
        1 / merged.weight + is_undated * unknown,
        total(sighting, share * alone.years),
        total(sighting, share[:, None] * alone.observer),
        highest(sighting, alone.epoch, len(merged), 0),
    ), sighting


def _link_slow_stars(seen: Sightings, field: _Field) -> Index:
    variance = seen.variance + (field.spread[0] * seen.years) ** 2 + field.spread[2] ** 2 / 2
    return partition(seen.vector, variance, seen.epoch)


def _measured_field(seen: Sightings, label: Index, field: _Field) -> _Field:
    """From the objects that hold the most sightings, as chance pairs are no guide."""
    size = np.bincount(label)[label]
    rows = np.flatnonzero(size >= np.median(np.append(size[size > 1], 2)))
    if np.unique(label[rows]).size < _ENOUGH_STARS:
        return field
    tracks = Tracks.fit(seen.take(rows), renumbered(label[rows]), field.spread)
    east, north = east_north(tracks.origin)
    rates = tracks.value[:, MOTION]
    motion = rates[:, :1] * east + rates[:, 1:] * north
    drift = np.median(motion, axis=0)
    speed2 = dot(motion - drift, motion - drift)
    squares = np.column_stack([speed2, speed2, tracks.value[:, PARALLAX] ** 2])
    spread = np.sqrt(np.quantile(squares, _COVERED, axis=0) / _COVERED_CHI2)
    return _Field(field.drift + drift, np.maximum(spread, _LEAST_SPREAD))


def _measured_variances(
    data: Measurements, dates: Dates, label: Index, generous: Variances, field: _Field
) -> Variances:
    """From the residuals of tracks that are free to take any motion."""
    variance = np.where(np.isfinite(data.variance), data.variance, generous.matching)
    rows = np.flatnonzero(np.isfinite(dates.epoch) & (np.bincount(label)[label] > 1))
    if not rows.size:
        return generous
    alone, track = _each_alone(data, dates, variance, field).take(rows), renumbered(label[rows])
    offset, spread = Tracks.fit(alone, track).residuals(alone, track)
    freedom = 1 - np.einsum("nii->n", spread) / (2 * alone.variance)
    tells = freedom > _LEAST_FREEDOM
    square = dot(offset, offset)[tells] / freedom[tells]
    return variances_from_residuals(data, rows[tells], square, generous)


def _without_strays(seen: Sightings, label: Index, density: Array, field: _Field) -> Index:
    """Sightings that lie off the track of the rest of their object become objects themselves."""
    label, rows = label.copy(), np.flatnonzero(np.bincount(label)[label] > 2)
    for _ in range(_MOST_EJECTIONS):
        if not rows.size:
            break
        members, track = seen.take(rows), renumbered(label[rows])
        found = Tracks.fit(members, track, field.spread).predict(members, track, are_members=True)
        worst = where_highest(track, found.chi2, track.max() + 1)
        is_stray = (found.chi2 > _OFF_TRACK_CHI2) & (found.gain(density[rows]) < 0)
        worst = worst[is_stray[worst]]
        label[rows[worst]] = label.max() + 1 + np.arange(worst.size)
        rows = np.delete(rows, worst)[np.delete(np.isin(track, track[worst]), worst)]
    return renumbered(label)
