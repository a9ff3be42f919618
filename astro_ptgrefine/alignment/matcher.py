"""Matching the frames where the solver has them now, to each other and to the reference."""

from functools import cached_property

import numpy as np

from ..core.arrays import Index, Mask
from ..core.pairs import quick_tree
from ..core.segments import highest, linked_sets, medians, renumbered, total
from ..core.sphere import Array
from ..matching.association import Candidates, group, is_sharp, major_variance
from ..matching.field import TIED
from ..matching.fixed_pattern import FixedPattern, is_rounded
from ..matching.identification import identify
from ..matching.jobs import fluxes_differ
from ..solving.solver import Solution, Solver
from ..solving.stars import Matches
from .motions import Motions
from .survey import Survey

_UNKNOWN_JITTER = 0.03  # square pixels


def label_sets(matches: Matches, unit: Index, n_units: int) -> Index:
    """The connected set of each unit. ``unit`` is ``n_units`` for a reference star."""
    node = (unit[matches.source] + 1) % (n_units + 1)
    joins = np.flatnonzero((matches.star[1:] == matches.star[:-1]) & (node[1:] != node[:-1]))
    return linked_sets(node[joins], node[joins + 1], n_units + 1)[1:]


class Matcher:
    def __init__(self, survey: Survey, solver: Solver, motions: Motions) -> None:
        self._survey, self._solver, self._motions = survey, solver, motions
        frames, seen = survey.frames, survey.detections
        self._seen, self._density = seen, np.maximum(survey.counts, 1) / frames.area
        self._reference_tree = quick_tree(motions.reference.vector)
        rounded, pixel2 = is_rounded(seen, len(frames)), frames.pixel_scale**2
        # Whole pixels agree exactly or not at all, which no estimate of their errors allows for.
        self.rounding = rounded * pixel2 / 12
        jitter = np.nan_to_num(
            major_variance(seen.ellipse) / pixel2[seen.frame], nan=_UNKNOWN_JITTER
        )
        self.fixed = FixedPattern(
            frames, seen, np.maximum(jitter, rounded[seen.frame] / 12), rounded
        )

    def associate(self, label: Index, solution: Solution) -> tuple[Matches, bool]:
        """All the stars of the locked units, and whether pointing errors barely hindered that."""
        survey, solver, seen = self._survey, self._solver, self._seen
        unit = solver.unit[: len(seen)]
        locked = (np.bincount(label)[label] > 1) | (label == TIED)
        rows = np.flatnonzero(locked[unit] & solution.active[unit] & ~self.exposed(label))
        frame, unit, vector = seen.frame[rows], unit[rows], solver.vectors.take(rows, 0)
        absolute, relative = (v + self.rounding[frame] for v in solver.slop(solution, unit, vector))
        ellipse, density = solver.noise.ellipse.take(rows, 0), self._density[frame]
        crowding = np.maximum(self._density, self._reference_density)[frame]
        entry_variance = self.variance()[len(seen) :]
        vector = self._motions.at_middle_epoch(
            rows, vector, major_variance(ellipse), absolute, crowding, entry_variance
        )
        candidates = Candidates(
            frame,
            label[unit],
            vector,
            ellipse,
            relative,
            density,
            self._depth(frame),
            seen.flux[rows],
        )
        if survey.settings.reference_only:
            stars, alone = Matches(rows[:0], rows[:0]), np.ones(rows.size, bool)
        else:
            stars, alone = group(candidates, survey.settings.flux_tolerance)
        single = np.flatnonzero(alone & (candidates.label == TIED))
        star = np.append(stars.star, stars.n_stars + np.arange(single.size))
        member = np.append(stars.source, single)
        found, entry = self._identify(candidates, star, member, absolute, crowding, entry_variance)
        matches = Matches.of(np.append(star, found), np.append(rows[member], len(seen) + entry))
        hindrance = absolute / (absolute + major_variance(ellipse))
        return matches, bool(is_sharp(absolute, crowding).all() and hindrance.sum() < rows.size / 4)

    def references_within(self) -> Index:
        """About how many reference stars lie on each frame."""
        frames = self._survey.frames
        radius = np.sqrt(frames.area / np.pi)
        return self._reference_tree.query_ball_point(frames.centre, radius, return_length=True)

    @cached_property
    def _reference_density(self) -> Array:
        return self.references_within() / self._survey.frames.area

    def _depth(self, frame: Index) -> Index:
        """For detections in these frames, about how many of the frames cover them."""
        used = np.flatnonzero(np.bincount(frame))
        centre, area = self._survey.frames.centre[used], self._survey.frames.area[used]
        depth = quick_tree(centre).query_ball_point(
            centre, np.sqrt(area / np.pi), return_length=True
        )
        return depth[renumbered(frame)]

    def variance(self) -> Array:
        """The largest variance of each source, for matching it."""
        variance = major_variance(self._solver.noise.ellipse)
        variance[: len(self._seen)] += self.rounding[self._seen.frame]
        variance[len(self._seen) :] += self._motions.reference_doubt
        return variance

    def exposed(self, label: Index) -> Mask:
        """The detections that are now known to be fixed on the detector."""
        if not self.fixed.suspect.any():
            return self.fixed.suspect
        label, slack = label[self._survey.options.unit], self._survey.search_radius
        return self.fixed.exposed(self._solver.vectors, self.variance(), label, slack)

    def _identify(
        self,
        candidates: Candidates,
        star: Index,
        member: Index,
        slop: Array,
        density: Array,
        entry_variance: Array,
    ) -> tuple[Index, Index]:
        settings, n_stars = self._survey.settings, star.max(initial=-1) + 1
        if not n_stars or not entry_variance.size:
            return star[:0], star[:0]
        weight = 1 / (major_variance(candidates.ellipse) + candidates.slop)[member]
        summed = total(star, weight)
        vector = total(star, candidates.vector.take(member, 0) * weight[:, None]) / summed[:, None]
        one = highest(star, member, n_stars, -1)
        slop = np.where(
            candidates.label[one] == TIED, -highest(star, -slop[member], n_stars), np.inf
        )
        found, entry = identify(
            self._reference_tree,
            entry_variance,
            vector,
            1 / summed,
            slop,
            density[one],
            support=np.bincount(star).astype(float),
            rival=candidates.frame[one] if settings.reference_only else 0,
        )
        if settings.flux_tolerance is not None:
            # The reference has a zero point of its own.
            frame, flux = candidates.frame[one[found]], candidates.flux[one[found]]
            theirs = self._motions.reference.flux[entry]
            ratio = np.where(theirs > 0, flux / np.where(theirs > 0, theirs, 1), np.nan)
            scaled = theirs * medians(frame, ratio, len(self._survey.frames))[frame]
            agree = ~fluxes_differ(flux, scaled, settings.flux_tolerance)
            found, entry = found[agree], entry[agree]
        return found, entry
