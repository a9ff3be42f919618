"""A job compares the stars of one set of frames, within a box, with those of another set."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Index, Mask, Rows
from ..core.pairs import Plane, squared
from ..core.segments import chunks, highest, place_in_run
from ..core.sphere import Array
from .field import TIED, Boxes, Field
from .fixed_pattern import Trust
from .voting import Ballots, Points, vote

_MOST_STARS = 20_000  # in one list


@dataclass(frozen=True)
class Jobs(Rows):
    label: Index  # of the probes
    other: Index  # of the targets
    centre: Array
    axes: Array
    half: Array
    frames: Array  # the area of the box, in frames
    sources: Array  # in one of those frames
    limit: Index  # the unit beyond which there are no targets, or -1
    radius: Array
    twist: Array
    expected: Array
    years: Array
    needed: Array  # the evidence that makes a lock

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.centre, self.axes, self.half)

    @property
    def margin(self) -> Array:
        return self.radius + self.twist * self.boxes.radius


@dataclass(frozen=True)
class Links(Rows):
    """Pairs of sources that are the same star."""

    first: Index
    second: Index
    scatter: Array  # the variance that they may have beyond their errors

    @classmethod
    def joined(cls, parts: list["Links"]) -> "Links":
        return cls.stacked([cls(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)), *parts])


class _List(NamedTuple):
    job: Index
    star: Index
    z: Plane

    def keeping(self, keep: Mask | Index | slice) -> "_List":
        return _List(self.job[keep], self.star[keep], self.z[keep])

    def sizes(self, n_jobs: int) -> Index:
        return np.bincount(self.job, minlength=n_jobs)


@dataclass(frozen=True)
class Comparison:
    """Runs jobs on the stars of the frames and of the reference."""

    frames: Field
    reference: Field | None
    unit_boxes: Boxes
    suspect: Mask  # for each source: it may be fixed on the detector
    trust: Trust
    between_frames: bool
    flux_tolerance: float | None

    def cost(self, jobs: Jobs) -> Array:
        wide = jobs.boxes.grown(jobs.margin)
        deep = self.reference.count(wide, 0 * jobs.other) if self.reference else 0
        return 3 * jobs.sources * jobs.frames + deep * (jobs.other == TIED) + 100

    def run(self, jobs: Jobs, stars: int, *, scales: bool) -> tuple[Links, Mask]:
        """The links, and which jobs locked. ``stars`` are taken from each frame's area."""
        probes, targets, density = self._select(jobs, stars)
        lever = highest(probes.job, np.abs(probes.z), len(jobs), 0.0)
        lever = np.maximum(lever, jobs.boxes.radius / np.sqrt(jobs.frames))
        ballots = Ballots(jobs.radius, jobs.twist, lever, jobs.expected, density)
        n, m = probes.sizes(len(jobs)), targets.sizes(len(jobs))
        pairs = n * m * np.minimum(jobs.margin / jobs.half[:, 0], 1)
        grid = np.minimum(4e6, 400 * pairs * jobs.margin / jobs.half[:, 1] + 4000)
        links, locked = [], np.zeros(len(jobs), bool)
        for part in chunks(pairs + grid / 8, 3e6):
            lists = [
                side.keeping(slice(*np.searchsorted(side.job, [part.start, part.stop])))
                for side in (probes, targets)
            ]
            found, locked[part] = self._vote(jobs, ballots, part, *lists, scales=scales)
            links.append(found)
        return Links.joined(links), locked

    def _select(self, jobs: Jobs, stars: int) -> tuple[_List, _List, Array]:
        """The brightest of each side where the two overlap, and their densities."""
        n_jobs, still = len(jobs), np.zeros(len(jobs))
        boxes, wide = jobs.boxes, jobs.boxes.grown(jobs.margin)
        tied = jobs.other == TIED
        probes = _List(*self.frames.inside(boxes, jobs.label, still))
        in_box = probes.sizes(n_jobs)
        probes = self._within_limit(jobs, self._trusted(probes, tied))

        others = jobs.other if self.between_frames else np.full(n_jobs, TIED)
        sides = [(self._trusted(_List(*self.frames.inside(wide, others, still))), self.frames)]
        if self.reference and tied.any():
            found = self.reference.inside(wide, np.where(tied, TIED, TIED + 1), jobs.years)
            sides.append((_List(*found), self.reference))

        wanted = stars * jobs.frames
        n, m = probes.sizes(n_jobs), np.sum([side.sizes(n_jobs) for side, _ in sides], axis=0)
        all_ranked = np.where(tied, sides[-1][1].ranked, self.frames.ranked)
        probes = _brightest(probes, wanted, m, self.frames.ranked | ~all_ranked)
        wanted = wanted * wide.area / boxes.area
        kept = [_brightest(side, wanted, n, field.ranked) for side, field in sides]
        # Reference stars are numbered on from those of the frames.
        kept[1:] = [side._replace(star=side.star + len(self.frames.stars)) for side in kept[1:]]
        targets = _List(*map(np.concatenate, zip(*kept, strict=True)))
        if len(kept) > 1 and kept[0].job.size:
            targets = targets.keeping(np.argsort(targets.job, kind="stable"))

        probe_density = probes.sizes(n_jobs) / np.maximum(n, 1) * in_box / boxes.area
        target_area = wide.area * np.where(
            jobs.limit < 0, 1, np.maximum(n, 1) / np.maximum(in_box, 1)
        )
        density = np.column_stack([probe_density, targets.sizes(n_jobs) / target_area])
        return probes, targets, np.maximum(density, 1 / wide.area[:, None])

    def _trusted(self, side: _List, anyway: Mask | None = None) -> _List:
        if self.trust > Trust.NONE or not self.suspect.any():
            return side
        keep = ~self.suspect[self.frames.stars.source[side.star]]
        return side.keeping(keep if anyway is None else keep | anyway[side.job])

    def _within_limit(self, jobs: Jobs, probes: _List) -> _List:
        if (jobs.limit < 0).all():
            return probes
        limits = self.unit_boxes.take(jobs.limit).grown(jobs.margin)
        z = limits.project(probes.job, self.frames.stars.vector.take(probes.star, 0))
        return probes.keeping(limits.holds(probes.job, z) | (jobs.limit < 0)[probes.job])

    def _stars(self, star: Index, name: str) -> NDArray[Any]:
        n = len(self.frames.stars)
        if self.reference is None or not n:
            return getattr((self.reference or self.frames).stars, name)[star]
        own, listed = (getattr(field.stars, name) for field in (self.frames, self.reference))
        return np.where(star < n, own.take(star, mode="clip"), listed.take(star - n, mode="clip"))

    def _vote(
        self, jobs: Jobs, ballots: Ballots, part: slice, *lists: _List, scales: bool
    ) -> tuple[Links, Mask]:
        points = []
        for side in lists:
            job = side.job - part.start
            faintness = place_in_run(job) / np.bincount(job)[job]
            points.append(
                Points(job, side.z, self._stars(side.star, "variance"), 1 - faintness / 3)
            )
        (probes, targets), (first, second) = points, (side.star for side in lists)

        def allowed(i: Index, j: Index) -> Mask:
            keep = np.ones(i.size, bool)
            if (second >= len(self.frames.stars)).all():
                return keep
            a, b = self._stars(first, "pixel")[i], self._stars(second, "pixel")[j]
            jitter = self._stars(first, "jitter")[i] + self._stars(second, "jitter")[j]
            keep &= ~(squared(a - b) < self.trust.tolerance(jitter))
            if self.flux_tolerance is not None:
                a, b = self._stars(first, "flux")[i], self._stars(second, "flux")[j]
                keep &= ~fluxes_differ(a, b, self.flux_tolerance)
            return keep

        own = ballots.take(np.arange(part.start, part.stop))
        outcome = vote(probes, targets, own, allowed, scales=scales)
        locked = outcome.evidence > jobs.needed[part]
        job = probes.job[outcome.probe]
        keep = locked[job]
        probe = self._stars(first[outcome.probe[keep]], "source")
        target = self._stars(second[outcome.target[keep]], "source")
        return Links(probe, target, outcome.scatter[job[keep]]), locked


def fluxes_differ(a: Array, b: Array, tolerance: float) -> Mask:
    """Whether the difference over the mean is past the tolerance. Never for an unknown flux."""
    return np.abs(a - b) > tolerance * np.abs(a + b) / 2


def _brightest(side: _List, wanted: Array, against: Index, ranked: Mask | bool) -> _List:
    """A short list may face a long one. A list in no order of brightness is taken whole."""
    limit = np.maximum(wanted, wanted**2 / np.maximum(against, 1))
    limit = np.where(ranked, np.minimum(limit, _MOST_STARS), _MOST_STARS) * (against > 0)
    return side.keeping(place_in_run(side.job) < limit[side.job])
