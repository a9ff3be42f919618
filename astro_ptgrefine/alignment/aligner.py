"""The loop at the heart of the package: lock, solve, match, and solve again until stable."""

from functools import cached_property

import numpy as np

from ..core.arrays import Index, Mask
from ..core.segments import linked_sets, total
from ..core.sphere import Array, dot
from ..matching.field import TIED
from ..matching.jobs import Links
from ..solving.distortion import Distortion
from ..solving.model import SCALE, TWIST, Model
from ..solving.noise import Noise
from ..solving.priors import Priors
from ..solving.robust import WRONG, solve_robustly
from ..solving.solver import Solution, Solver
from ..solving.stars import Matches
from .locking import Locker
from .matcher import Matcher, label_sets
from .motions import Motions
from .survey import Survey

WIDEST_TWIST = np.radians(1.1)
_WIDEST_SCALE = 0.02
_MOST_ROUNDS, _PRIOR_ROUNDS = 20, 3
_FEW_FRAMES = 24
# The change, in sigma, that ends the iteration. Small problems are cheap to take further.
_SETTLED, _POLISHED, _SMALL = 0.3, 0.02, 10_000


class Aligner:
    """After `run`, ``matches`` and ``solution`` are final; the latter is None without matches."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.motions = survey, Motions(survey)
        settings, frames, options = survey.settings, survey.frames, survey.options
        given = np.column_stack([survey.unit_maximum(sigma) for sigma in options.prior.T])
        self.widest_twist = np.fmax(WIDEST_TWIST, 4 * given[:, TWIST])
        model = Model(frames, options.unit, settings.n_terms, self._distortion())
        priors = self._priors(given)
        reference = self.motions.reference
        noise = Noise(frames, survey.detections, reference, may_shrink=not priors.is_given.any())
        self.solver = Solver(model, priors, noise, survey.detections, reference, self.motions.drift)
        self.matches = Matches(*np.zeros((2, 0), np.intp))
        self.solution: Solution | None = None
        self._labelled: Matches | None = None
        self._change = 0.0
        self._tolerance = _POLISHED if len(survey.detections) < _SMALL else _SETTLED

    @cached_property
    def matcher(self) -> Matcher:
        return Matcher(self.survey, self.solver, self.motions)

    @property
    def label(self) -> Index:
        """The connected set of each unit."""
        if self._labelled is not self.matches:
            self._labelled = self.matches
            self._label = label_sets(self.matches, self.solver.unit, self.survey.n_units)
        return self._label

    def run(self) -> None:
        if self.survey.matches is None:
            self._match_and_solve()
            if self._change > self._tolerance:
                self.settle()
        elif len(self.survey.matches):
            self.matches = self.survey.matches
            if self.survey.settings.robust:
                self._solve_doubtful(np.zeros(len(self.matches)))
            self._solve_given(self.survey.matches)

    def settle(self) -> None:
        """Solve again with the matches as they are, until nothing moves."""
        for _ in range(_MOST_ROUNDS // 2):
            if not len(self.matches) or self._solve() < self._tolerance:
                break

    def _match_and_solve(self) -> None:
        locker = Locker(self.survey, self.solver, self.motions, self.matcher, self.widest_twist)
        # After any new lock there is one search at once, and one more with settled priors.
        searches_left, settled, n_sets = 2, False, self.survey.n_units + 1
        for _ in range(_MOST_ROUNDS):
            links = Links.joined([])
            if searches_left and (settled or searches_left > 1):
                links = locker.search(self.matches, self.label, self.solution)
                searches_left = 0 if settled else searches_left - 1
            if len(links):
                self._add(links)
            elif settled:
                return
            previous, places, was_sharp = self.matches, self.solver.vectors, False
            if self.solution is not None and len(previous):
                self.matches, was_sharp = self.matcher.associate(self.label, self.solution)
            if not len(self.matches):
                self.solution = None
                return
            settled = self._solve() < _SETTLED and (
                (was_sharp and self._hardly_moved(places)) or _alike(previous, self.matches)
            )
            if len(links) and (now := self.label.max()) < n_sets:
                searches_left, n_sets = 2, now

    def _hardly_moved(self, places: Array) -> bool:
        """Whether the matched sources are still about where they were matched."""
        assert self.solution
        source = self.matches.source
        step = self.solver.vectors.take(source, 0) - places.take(source, 0)
        moved2, unit = dot(step, step) / self.solution.residuals.variance, self.solver.unit[source]
        return bool(moved2.mean() < 0.5 and np.mean(total(unit, moved2 - 8) > 0) < 0.001)

    def _add(self, links: Links) -> None:
        """Join the linked sources into stars, and solve for the units that they lock."""
        matches, n_sources = self.matches, self.solver.unit.size
        if self.solution is not None:
            self._loosen_priors(links, self.solution.active)
        # Frames that share a reference star are solved apart for now, which is far quicker. That
        # counts the star's error once for each frame, which matters only if they are very many.
        apart = links.second >= len(self.survey.detections)
        if not self.survey.settings.reference_only:
            uses = np.bincount(np.concatenate([links.first, links.second, matches.source]))
            apart &= (uses[links.second] <= _FEW_FRAMES) & (uses[links.first] == 1)
        first = np.append(links.first[~apart], matches.source)
        second = np.append(links.second[~apart], matches.source[matches.first][matches.star])
        sources = np.flatnonzero(np.bincount(np.append(first, second), minlength=n_sources))
        if self.survey.settings.reference_only:
            star, sources = matches.star, matches.source
        else:
            star = linked_sets(first, second, n_sources)[sources]
        pairs = n_sources + np.tile(np.arange(apart.sum()), 2)
        sources = np.concatenate([sources, links.first[apart], links.second[apart]])
        self.matches = Matches.of(np.append(star, pairs), sources)
        slack = np.zeros(n_sources)
        slack[links.second] = slack[links.first] = links.scatter / 2
        self._solve_doubtful(slack[self.matches.source])

    def _loosen_priors(self, links: Links, active: Mask) -> None:
        """A set that has found two stars or more may have far to go."""
        label, unit = np.append(self.label, TIED), self.solver.unit
        lone = np.append(~active, False)[unit[links.second]]
        moving = label[unit[np.append(links.first, links.second[lone])]]
        self.solver.priors.loosen((np.bincount(moving, minlength=label.size) > 1)[label[:-1]])

    def _solve_doubtful(self, slack: Array) -> None:
        self.solution = None
        self.solution, good = solve_robustly(self.solver, self.matches, slack)
        self.matches = self.matches.keeping(good)
        if len(self.matches):
            self.solver.learn_priors(self.solution)
            self.solver.learn_noise(self.solution, self.solver.residuals(self.matches))

    def _solve_given(self, given: Matches) -> None:
        self.settle()
        if self.survey.settings.robust and len(self.matches):
            self.matches = self._agreeing(given)
            self.settle()
        if not len(self.matches):
            self.solution = None

    def _agreeing(self, given: Matches) -> Matches:
        """Judge the user's matches again, now that their errors are known."""
        assert self.solution
        active = np.append(self.solution.active, True)
        matches = given.keeping(active[self.solver.unit[given.source]])
        while len(matches):
            surprise = self.solver.residuals(matches).surprise
            worst = np.maximum.reduceat(surprise, matches.first)[matches.star]
            if not (wrong := (surprise > WRONG) & (surprise > 0.7 * worst)).any():
                break
            matches = matches.keeping(~wrong)
        return matches

    def _solve(self) -> float:
        """One step. Returns about how many sigma another with the same matches would bring."""
        solver = self.solver
        self.solution = None  # two at once are too large for the largest runs
        self.solution = solver.step(self.matches)
        if not self.survey.settings.robust:
            self._change = 100 * self.solution.step
            return self._change
        for attempt in range(_PRIOR_ROUNDS, 0, -1):
            self._change = solver.learn_priors(self.solution) / 2  # of the most affected frames
            if self._change < self._tolerance or attempt == 1:
                break
            normal, self.solution = self.solution.normal, None
            self.solution = solver.solve(normal, self.matches)
        noise = solver.learn_noise(self.solution, self.solution.residuals)
        self._change = max(self._change, 3 * noise, 10 * self.solution.curvature)
        return self._change

    def _priors(self, given: Array) -> Priors:
        survey, n_terms = self.survey, self.survey.settings.n_terms
        radius = survey.unit_maximum(survey.search_radius)
        scale = np.full(survey.n_units, _WIDEST_SCALE)
        widest = np.column_stack([radius, radius, self.widest_twist, scale, scale, scale])
        # With nothing to go by, expect a twist or scale error that moves a corner by a pixel.
        turn = survey.unit_maximum(survey.frames.pixel_scale / survey.frames.radius)
        usual = np.column_stack([radius, radius, turn, turn, turn, turn])
        given = np.pad(given, ((0, 0), (0, 6 - SCALE)), constant_values=np.nan)
        tables = (table[:, :n_terms] for table in (given, widest, np.minimum(usual, widest)))
        return Priors(*tables, adapt=survey.settings.robust)

    def _distortion(self) -> Distortion | None:
        survey, settings = self.survey, self.survey.settings
        if settings.distortion is None:
            return None
        # Without a reference, the scale and skew of a detector are those of its header.
        n_held = max(settings.n_terms, SCALE) if settings.absolute else 6
        unit, detector = survey.options.unit, survey.options.detector
        return Distortion(survey.frames, unit, detector, settings.distortion, n_held)


def _alike(before: Matches, after: Matches) -> bool:
    """Whether the later matches are the earlier ones, but for a few at the edge of the gate."""
    size = max(before.source.max(), after.source.max()) + 1
    changed = np.bincount(before.source, minlength=size) != np.bincount(
        after.source, minlength=size
    )
    return bool(changed.sum() <= 0.01 * len(after))
