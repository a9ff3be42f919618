"""The search for locks, applied to the frames where the solver has them now."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.arrays import Index, Mask
from ..core.segments import scrambled, total
from ..core.sphere import Array
from ..matching.field import TIED, Boxes, Field, Stars
from ..matching.fixed_pattern import Trust
from ..matching.jobs import Comparison, Links
from ..matching.search import Search, Units
from ..solving.model import SCALE, TWIST, unit_centres
from ..solving.solver import Solution, Solver
from ..solving.stars import Matches
from .matcher import Matcher
from .motions import Motions
from .survey import Survey, brightness_rank

_TOO_FEW_TO_SUSPECT = 6  # sources


class Locker:
    def __init__(
        self,
        survey: Survey,
        solver: Solver,
        motions: Motions,
        matcher: Matcher,
        widest_twist: Array,
    ) -> None:
        self._survey, self._solver, self._motions, self._matcher = survey, solver, motions, matcher
        self._widest_twist, self._fixed = widest_twist, matcher.fixed
        self._seen, self._unit = survey.detections, survey.options.unit
        self._boxes = Boxes.around(
            survey.frames, self._unit, unit_centres(survey.frames, self._unit)
        )

    def search(self, matches: Matches, label: Index, solution: Solution | None) -> Links:
        """New locks between the sets that ``label`` tells apart."""
        survey, settings = self._survey, self._survey.settings
        counts = total(self._unit, survey.counts)
        if np.unique(np.append(label[counts > 0], [TIED][: len(survey.reference)])).size < 2:
            return Links.joined([])
        model = self._solver.model
        axes = self._boxes.axes @ model.rotation.transpose(0, 2, 1)
        boxes = replace(self._boxes, centre=model.axes[:, 2], axes=axes)
        comparison = Comparison(
            self._frame_field(matches, label),
            self._reference_field(),
            boxes,
            self._fixed.suspect,
            Trust.NONE,
            not settings.reference_only,
            settings.flux_tolerance,
        )
        units = Units(
            label=label,
            sources=counts,
            wanted=counts > 0,
            search_radius=survey.unit_maximum(survey.search_radius),
            widest_twist=self._widest_twist,
            years=survey.unit_maximum(self._motions.years),
            variance=self._pointing_variance(solution),
        )
        for trust in self._trusts():
            links = Search(replace(comparison, trust=trust), boxes, units).run(
                scales=settings.n_terms > SCALE
            )
            if len(links):
                break
            units = replace(units, wanted=self._may_be_undithered(counts))
        return links

    def _trusts(self) -> list[Trust]:
        if self._survey.settings.reference_only:
            return [Trust.NONE]
        if not self._fixed.suspect.any():
            return [Trust.NONE, Trust.FULL]
        return [t for t in Trust if not (t is Trust.NEARBY and self._fixed.rounded.any())]

    def _may_be_undithered(self, counts: Array) -> Mask:
        suspects = total(self._unit[self._seen.frame], self._fixed.suspect, counts.size)
        return (suspects > 0) | ((counts > 0) & (counts < _TOO_FEW_TO_SUSPECT))

    @cached_property
    def _rank(self) -> tuple[Array, bool]:
        """The density of the detections that are brighter, which suits frames of any size."""
        rank, ranked = brightness_rank(self._seen)
        rank = rank + 1 + self._fixed.suspect * self._survey.counts[self._seen.frame]
        return rank / self._survey.frames.area[self._seen.frame], ranked

    def _frame_field(self, matches: Matches, label: Index) -> Field:
        """A row for each star, except those that the reference stands for."""
        solver, seen = self._solver, self._seen
        (rank, ranked), n = self._rank, len(seen)
        rank, vector, variance = (
            rank.copy(),
            solver.vectors[:n].copy(),
            self._matcher.variance()[:n],
        )
        keep = ~self._matcher.exposed(label)
        if len(matches):
            residuals, leader = solver.residuals(matches), matches.source[matches.first]
            vector[leader], variance[leader] = (
                residuals.star_vector,
                residuals.star_ellipse[:2].max(0),
            )
            rank[leader] /= matches.size
            keep[matches.source[matches.source < n]] = False
            keep[leader[total(matches.star, matches.source >= n) == 0]] = True
        pixel = seen.pixel[:, 0] + 1j * seen.pixel[:, 1]
        own_label, still = label[solver.unit[:n]], np.zeros((n, 3))
        stars = Stars(
            np.arange(n),
            vector,
            variance,
            own_label,
            rank,
            pixel,
            self._fixed.variance,
            seen.flux,
            still,
        )
        return Field(stars.take(keep), ranked=ranked)

    def _reference_field(self) -> Field | None:
        reference, n = self._motions.reference, len(self._motions.reference)
        if not n:
            return None
        has_flux, unknown = np.isfinite(reference.flux), np.full(n, np.nan)
        ranked = bool(has_flux.mean() > 0.5 and np.ptp(reference.flux[has_flux]) > 0)
        stars = Stars(
            len(self._seen) + np.arange(n),
            reference.vector,
            self._matcher.variance()[len(self._seen) :],
            np.full(n, TIED),
            -reference.flux if ranked else scrambled(n),
            unknown.astype(complex),
            unknown,
            unknown,
            self._motions.motion,
        )
        return Field(stars, ranked=ranked)

    def _pointing_variance(self, solution: Solution | None) -> Array:
        """Of each unit's shift and twist, as far as priors or a solution tell."""
        priors = self._solver.priors
        variance = priors.spread**2
        if solution is None:
            variance = np.where(priors.is_given[:, :1], variance, np.nan)
        else:
            variance[solution.active] = np.einsum("uii->ui", solution.blocks)[solution.active]
        least_twist = (self._survey.unit_maximum(self._survey.frames.pixel_scale) / 1000) ** 2
        twist = variance[:, TWIST:].sum(axis=1) + least_twist / self._boxes.radius**2
        return np.column_stack([variance[:, :2].mean(axis=1), twist])
