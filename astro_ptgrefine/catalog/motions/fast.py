"""Finding the stars that move too fast to be linked by nearness.

Each object that lacks some epochs, and each pair of loose sightings, is the seed of a track, which
grows by the sightings that lie on it. The tracks and the old objects then compete for them.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Index, Mask
from ...core.pairs import ball_members
from ...core.segments import chunks, highest, renumbered, total, where_highest
from ...core.sphere import Array, east_north, norm
from ...core.tracks import FASTEST_MOTION, MOTION, PARALLAX
from ..bayes import nearest
from .tracks import Sightings, Tracks

_SEEDS = 8  # partners that are tried for each loose sighting: the nearest
_SPEED_ROOM = 1.5  # a parallax can make a star seem this much faster between two dates
_MISS_CHANCE = 0.2  # that an epoch covers a star and lacks it
_LEAST_SCORE = 3.0  # of a track that nearness did not find: odds of 20 to 1
_REACH_SIGMAS, _HOPELESS_CHI2 = 4, 40
# A track takes all the sightings at once where it is known to this many times their variance.
# Elsewhere it takes only the likeliest, since two might not agree.
_SURE_RATIO = 9
_MOST_ROUNDS = 12
_PAIRS_AT_ONCE = 200_000
_WITNESSES = 4  # stars nearby, which tell how many epochs cover a place


class Crowding(NamedTuple):
    """For each sighting: its frame, that frame's area, and whether another frame confirms it."""

    frame: Index
    area: Array
    is_confirmed: Mask

    def density(self, among: Mask) -> Array:
        """Of these sightings, per steradian, counting those of each one's own frame and kind."""
        kind = 2 * self.frame + self.is_confirmed
        return np.maximum(total(kind, among), 1)[kind] / self.area


class _Members(NamedTuple):
    """Tracks that may share sightings. They are numbered from zero without gaps."""

    track: Index
    row: Index

    def joined(self, other: "_Members") -> "_Members":
        first = self.track.max(initial=-1) + 1
        return _Members(np.append(self.track, first + other.track), np.append(self.row, other.row))


def link_fast_stars(seen: Sightings, label: Index, crowding: Crowding, spread: Array) -> Index:
    """New labels for the sightings, given the (3,) ``spread`` of the field's stars.

    A track's score is the log odds that it is one star, against strangers that the other epochs
    lack: ``ln Z + ln(density of all) - sum ln(density of the loose) + misses * ln(chance of one)``.
    """
    size = np.bincount(label)[label]
    depth = _depth(seen, label, crowding.frame)
    is_open, is_loose = size < depth, 2 * size <= depth
    if not is_open.any():
        return label
    strangers = crowding.density(is_loose)
    rows = np.flatnonzero(is_open & (size > 1))
    old = _Members(renumbered(label[rows]), rows)
    seeds = old.joined(_pairs(seen, np.flatnonzero(is_loose & (size <= 2)), label))
    if not seeds.row.size:
        return label
    track, row = old.joined(_grown(seen, seeds, np.flatnonzero(is_open), strangers))

    count, n_old = np.bincount(track), old.track.max(initial=-1) + 1
    score = Tracks.fit(seen.take(row), track, spread).log_evidence
    score += total(track, np.log(crowding.density(size > 0))[row]) / count
    score -= total(track, np.log(strangers[row]))
    # As for stars that stand still, nearness is enough, however many epochs lack the star.
    is_old = np.arange(count.size) < n_old
    stands = is_old & (score > 0)
    score += np.log(_MISS_CHANCE) * np.maximum(total(track, depth[row]) / count - count, 0)
    # What is left of an old object that loses a sighting stays together.
    label = np.where(is_open, label.size + np.arange(label.size), label)
    label[old.row] = np.where(stands[old.track], 2 * label.size + old.track, label[old.row])
    won = _winners(track, row, score, stands | (score > _LEAST_SCORE))[track]
    label[row[won]] = 2 * label.size + track[won]
    return np.unique(label, return_inverse=True)[1]


def _depth(seen: Sightings, label: Index, frame: Index) -> Index:
    """About how many epochs cover each sighting, by the well-seen stars near it; 2 at least."""
    size = np.bincount(label)
    most = highest(frame, size[label], frame.max() + 1, 0)
    one = highest(label, np.arange(label.size), size.size, -1)
    solid = np.flatnonzero(2 * size > most[frame[one]])
    i, j, _ = nearest(seen.vector[one], seen.vector[one[solid]], _WITNESSES, 2.0)
    return np.maximum(highest(i, size[solid[j]], size.size, 0), 2)[label]


def _pairs(seen: Sightings, rows: Index, label: Index) -> _Members:
    """Pairs of these sightings that one star could give, unless they are an object already."""
    if rows.size < 2:
        return _Members(rows[:0], rows[:0])
    fastest = _SPEED_ROOM * FASTEST_MOTION
    vector, reach = seen.vector[rows], fastest * np.ptp(seen.years)
    i, j, distance2 = nearest(vector, vector, _SEEDS + 1, reach)
    i, j = rows[i], rows[j]
    within = fastest * np.abs(seen.years[i] - seen.years[j])
    within += _REACH_SIGMAS * np.sqrt(seen.variance[i] + seen.variance[j])
    keep = (seen.epoch[i] != seen.epoch[j]) & (label[i] != label[j]) & (distance2 < within**2)
    pairs = np.unique(np.minimum(i, j)[keep] * label.size + np.maximum(i, j)[keep])
    return _Members(np.tile(np.arange(pairs.size), 2), np.concatenate(np.divmod(pairs, label.size)))


def _grown(seen: Sightings, seeds: _Members, pool: Index, strangers: Array) -> _Members:
    """The seeds that take sightings of the ``pool``, or that are new, with all that they take."""
    tracks = Tracks.fit(seen.take(seeds.row), seeds.track)
    sigma = np.sqrt(np.abs(np.einsum("nii->ni", tracks.covariance)))
    most = np.abs(tracks.value) + _REACH_SIGMAS * sigma
    speed = np.minimum(norm(most[:, MOTION]), _SPEED_ROOM * FASTEST_MOTION)
    radius = speed * np.abs(seen.years).max() + most[:, PARALLAX] * norm(seen.observer).max()
    radius += _REACH_SIGMAS * (norm(sigma[:, :2]) + np.sqrt(np.median(seen.variance)))
    east, north = east_north(tracks.origin)
    centre = tracks.origin + tracks.value[:, :1] * east + tracks.value[:, 1:2] * north

    tree, grown = KDTree(seen.vector[pool]), _Members(pool[:0], pool[:0])
    for part in chunks(
        tree.query_ball_point(centre, radius, return_length=True) + 1, _PAIRS_AT_ONCE
    ):
        own = (seeds.track >= part.start) & (seeds.track < part.stop)
        track, row = ball_members(tree, centre[part], radius[part])
        members = _Members(seeds.track[own] - part.start, seeds.row[own])
        grown = grown.joined(_grow(seen, members, _Members(track, pool[row]), strangers))
    return grown


def _grow(seen: Sightings, members: _Members, offers: _Members, strangers: Array) -> _Members:
    """Let tracks take those of the sightings on offer that are likelier theirs than strangers."""
    n_tracks, n_epochs, (track, row) = members.track.max() + 1, seen.epoch.max() + 1, offers
    for _ in range(_MOST_ROUNDS):
        held = members.track * n_epochs + seen.epoch[members.row]
        is_free = ~np.isin(track * n_epochs + seen.epoch[row], held)
        track, row = track[is_free], row[is_free]
        if not track.size:
            break
        growing = np.bincount(track, minlength=n_tracks) > 0
        own, number = growing[members.track], np.cumsum(growing) - 1
        tracks = Tracks.fit(seen.take(members.row[own]), number[members.track[own]])
        found = tracks.predict(seen.take(row), number[track])
        gain = found.gain(strangers[row])
        slot = np.unique(track * n_epochs + seen.epoch[row], return_inverse=True)[1]
        best = where_highest(slot, gain, slot.max() + 1)
        takes = np.zeros(track.size, bool)
        takes[best] = found.variance[best] < _SURE_RATIO * seen.variance[row[best]]
        takes[where_highest(track, gain, n_tracks)[growing]] = True
        takes &= gain > 0
        members = _Members(
            np.append(members.track, track[takes]), np.append(members.row, row[takes])
        )
        goes_on = (total(track, takes) > 0)[track] & (found.chi2 < _HOPELESS_CHI2)
        track, row = track[goes_on], row[goes_on]
    return members


def _winners(track: Index, row: Index, score: Array, competes: Mask) -> Mask:
    """(tracks,): those that taking the best first would give, with no sighting in two."""
    rank, won = np.argsort(np.argsort(score, kind="stable")), np.zeros(score.size, bool)
    while (rows := competes[track]).any():
        track, row = track[rows], row[rows]
        is_beaten = highest(row, rank[track], row.max() + 1, -1)[row] > rank[track]
        won |= competes & (total(track, is_beaten, score.size) == 0)
        competes = competes & (total(track, np.isin(row, row[won[track]]), score.size) == 0)
    return won
