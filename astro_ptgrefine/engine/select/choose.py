"""The model with the greatest evidence, found by changing one kind of term at a time."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Index
from ...core.segments import total
from ...core.sphere import Array
from ...core.survey import HIGHEST_DEGREE, Survey
from ..problem import Problem
from ..solve.noise import REFERENCE_FLOOR
from ..state import State
from .detectors import label_cost, shared_distortions
from .evidence import Fit, Trial
from .prior_sigmas import (
    BLOCK_COST,
    Coverage,
    better_block_sigmas,
    better_shared_sigmas,
    better_term_sigmas,
    term_cost,
)
from .spec import ModelSpec

log = logging.getLogger(__name__)

# Beyond the cost of its blocks, a model must beat the rigid one by this, and by the log of the
# number of detectors. Chance then gives a frame a new shape in under 1 run in 1,000.
_OVER_RIGID = 4.0
_FIRST_DEGREE, _DEGREES_AHEAD = 3, 2  # two, since a lens has only odd orders
_MOST_SWEEPS, _WORTH_A_SWEEP, _MOST_REGROUPINGS = 12, 0.5, 4
_JITTER = 2.0  # the evidence that each detector may gain from a few changed matches alone
# The coefficients of detectors that serve several groups make one dense matrix, of at most this.
_MOST_SHARED_COEFFICIENTS = 5000
_FEWEST_REFERENCES = 5  # an affine map would all but fit fewer, whatever their errors
_FEW_MATCHES = 3  # a chip with fewer does not show its place


class _Best(NamedTuple):
    fit: Fit
    score: float  # the evidence, less the costs
    rigid_score: float

    @property
    def spec(self) -> ModelSpec:
        """Return the model with its prior sigmas in true pixels."""
        spec, noise = self.fit.spec, self.fit.noise
        return replace(
            spec, block_sigma=spec.block_sigma * noise, term_sigma=spec.term_sigma * noise
        )


def choose(
    survey: Survey, problem: Problem, state: State, spec: ModelSpec
) -> tuple[ModelSpec, Fit]:
    """Return the best model for the matches of ``state``, and a solution under it.

    That is ``spec`` itself, from which the search starts, unless another is worth a new solution.
    ``survey`` is the user's; a polynomial that it asks for stays as it is.
    """
    first, has_lens = ModelSpec.first(survey), survey.settings.distortion is not None
    given = first.detector
    state = _without_lone_ties(problem, state, given)
    start, best = _climb(problem, state, spec, given, keeps_lens=has_lens)
    for _ in range(0 if has_lens else _MOST_REGROUPINGS):
        state, now = state.with_model(problem, best.fit.model), best.spec
        label = shared_distortions(problem, state, given)
        if np.array_equal(label, now.detector) or _highest_degree(survey, label) < _FIRST_DEGREE:
            break
        inherited = now.block_sigma[now.detector[np.unique(label, return_index=True)[1]]]
        regrouped = replace(now, detector=label, block_sigma=inherited)
        _, other = _climb(problem, state, regrouped, given)
        if other.score < best.score + BLOCK_COST:
            break
        best = other

    if best.score - start.rigid_score < _OVER_RIGID + np.log(len(first.block_sigma)):
        return first, best.fit
    new = replace(best.spec, block_sigma=spec.block_sigma) if has_lens else best.spec
    is_worthwhile = best.score - start.score > _JITTER * len(spec.block_sigma)
    is_worthwhile |= new.is_plainer_than(spec)
    is_new = spec.is_like(first) or (is_worthwhile and not new.is_like(spec))
    return new if is_new else spec, best.fit


def with_stated_reference(problem: Problem, state: State) -> State | None:
    """Return the state with the reference's errors as stated, or None if they were not widened.

    A few reference stars that a wrong scale has put far off look like rough ones. A model that is
    chosen in this way is only a guess, until it is weighed with the errors that it leads to.
    """
    noise, n = state.noise, problem.n_detections
    n_stated = (noise.stated.has_error & state.is_matched)[n:].sum()
    if not noise.size[REFERENCE_FLOOR] or n_stated < _FEWEST_REFERENCES:
        return None
    is_stated = noise.stated.has_error & ~noise.stated.is_detection
    ellipse = np.where(is_stated[:, None], noise.stated.ellipse, noise.ellipse)
    return replace(state, noise=replace(noise, ellipse=ellipse))


def with_unseen_places(spec: ModelSpec, problem: Problem, state: State) -> ModelSpec:
    """Return the model with wider priors on the place of each chip that has too few matches.

    Such a chip may be as far out of place as the others, and its errors must say so.
    """
    group, frame = problem.survey.options.group, problem.source_frame[state.matches.source]
    n_matches = total(spec.detector, np.bincount(frame, minlength=group.size + 1)[:-1])
    is_chip = spec.is_chip(group)
    is_unseen = is_chip & (n_matches < _FEW_MATCHES)
    is_unseen &= total(spec.detector, problem.survey.options.most_degree < 0) == 0
    if not (is_unseen.any() and (is_chip & ~is_unseen).any()):
        return spec
    sigma = spec.block_sigma.copy()
    usual = np.sqrt(np.mean(sigma[is_chip & ~is_unseen, :2] ** 2, axis=0))
    sigma[is_unseen, :2] = np.maximum(sigma[is_unseen, :2], usual)
    return replace(spec, block_sigma=sigma)


def _without_lone_ties(problem: Problem, state: State, detector: Index) -> State:
    """Return the state without the unlisted stars of two detectors that share only one or two.

    Nothing tests such a star, and if it is a chance pair, any term would be bent to fit it.
    """
    matches, n_labels = state.matches, detector.max() + 2
    label = np.append(detector, n_labels - 1)[problem.source_frame[matches.source]]
    low, high = (extreme.reduceat(label, matches.first) for extreme in (np.minimum, np.maximum))
    _, pair, count = np.unique(low * n_labels + high, return_inverse=True, return_counts=True)
    is_lone = (low < high) & (high < n_labels - 1) & (count[pair] < _FEW_MATCHES)
    if is_lone.all() or not is_lone.any():
        return state
    return replace(state, matches=matches.keeping(~is_lone[matches.star]))


def _highest_degree(survey: Survey, detector: Index) -> int:
    """Return the highest degree whose shared coefficients fit within the limit."""
    pairs = np.unique(detector * survey.n_groups + survey.options.group) // survey.n_groups
    n_shared, degree = (np.bincount(pairs) > 1).sum(), np.arange(1, HIGHEST_DEGREE + 1)
    fits = n_shared * (degree + 1) * (degree + 2) <= _MOST_SHARED_COEFFICIENTS
    return int(degree[fits].max(initial=1))


def _climb(
    problem: Problem, state: State, spec: ModelSpec, given: Index, *, keeps_lens: bool = False
) -> tuple[_Best, _Best]:
    """Change the prior sigmas of the groups' terms and the detectors' in turn, while that gains.

    Return the first fit and the best. ``given`` has the detectors before any was cut.
    """
    degree = max(spec.degree + _DEGREES_AHEAD, _FIRST_DEGREE)
    degree = min(degree, _highest_degree(problem.survey, spec.detector))
    trial = Trial(problem, state, spec, spec.degree if keeps_lens else degree)
    cover = Coverage(problem, state, trial.lens)
    cost, plain = np.zeros_like(spec.block_sigma), spec.block_sigma
    if not keeps_lens:
        cost, plain = cover.cost, cost
        spec = replace(spec, block_sigma=spec.block_sigma * np.isfinite(cost))
    rigid = trial.weigh(ModelSpec(spec.detector, plain, np.zeros_like(spec.term_sigma))).evidence

    for_labels = label_cost(spec.detector, given)

    def scored(spec: ModelSpec) -> _Best:
        fit = trial.weigh(spec)
        score = fit.evidence - cost[spec.block_sigma > 0].sum() - term_cost(spec.term_sigma)
        return _Best(fit, score - for_labels, rigid)

    def with_terms(best: _Best, rows: int | slice, sigma: Array) -> _Best:
        mixed = best.fit.spec.term_sigma.copy()
        mixed[rows] = sigma
        if np.array_equal(mixed, best.fit.spec.term_sigma):
            return best
        return max(best, scored(replace(best.fit.spec, term_sigma=mixed)), key=lambda b: b.score)

    def with_blocks(best: _Best, sigma: Array, gain: Array) -> _Best:
        """Return the better fit with the new sigmas on the detectors that gain most, if any.

        Detectors that see the same stars can each claim one misfit, so fewer may do better.
        """
        order, count = np.argsort(-gain), np.count_nonzero(gain)
        while count:
            mixed = best.fit.spec.block_sigma.copy()
            mixed[order[:count]] = sigma[order[:count]]
            if (new := scored(replace(best.fit.spec, block_sigma=mixed))).score > best.score:
                return new
            count //= 2
        return best

    best = start = scored(spec)
    has_chips = problem.survey.n_groups < spec.detector.size
    for sweep in range(_MOST_SWEEPS):
        before, turn = best.score, trial.pixel_turn
        if has_chips:  # otherwise a detector's own scale and skews serve
            sigma = better_shared_sigmas(best.fit.shared, turn, best.fit.noise)
            best = with_terms(best, -1, sigma * [state.is_tied, 1])
        sigma = better_term_sigmas(best.fit.cavities[0], turn, best.fit.noise)
        best = with_terms(best, slice(-1), sigma)
        for kept in np.eye(2):  # cavities count each pair of groups twice, and so overrate a term
            best = with_terms(best, slice(-1), best.fit.spec.term_sigma[:-1] * kept)
        if not keeps_lens:
            fit, sigma = best.fit, best.fit.spec.block_sigma
            found = better_block_sigmas(fit.cavities[1], sigma, cover, fit.noise, anew=sweep < 2)
            if np.isinf(cost[sigma > 0]).any():  # some were barred just now
                best = scored(replace(fit.spec, block_sigma=sigma * np.isfinite(cost)))
                before = -np.inf
            best = with_blocks(best, *found)
        if best.score < before + _WORTH_A_SWEEP:
            break
    log.debug(
        "%d terms and %d polynomials up to degree %d beat a rigid fit by %.1f; errors times %.2f",
        best.fit.spec.n_terms,
        best.fit.spec.block_sigma.any(axis=1).sum(),
        best.fit.spec.degree,
        best.score - rigid,
        best.fit.noise,
    )
    return start, best
