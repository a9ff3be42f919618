"""Gauss-Newton steps on the unknowns of all groups at once, and on the priors and errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Mask
from ...core.ellipses import widened
from ...core.matches import Matches
from ...core.sphere import Array, dot
from ...core.survey import TWIST
from ..motions import drift, known_steps, timeline
from ..problem import Problem
from ..state import State
from .noise import learn_noise
from .normal import NormalEquations
from .populations import learn_populations
from .priors import learn_priors
from .residuals import Residuals
from .solution import CorrectionErrors, Factored, Solution
from .tracks import TrackResiduals, fit_tracks

# A change is the number of sigma by which another step would move the solution. This much is lost
# in the noise. Small problems, of few detections, are cheap to take further.
SETTLED = 0.3
_POLISHED, _FEW_DETECTIONS = 0.02, 10_000
_MOST_STEPS, _MOST_PRIOR_STEPS = 10, 3
# What counts as a change of one sigma, when it is: the move that new priors give the groups most
# affected; the change in the log variances; the error of a linear step, in centroid errors; and
# with robust=False, where the answer is to be exact, the last step itself.
_PRIOR_MOVE, _NOISE_CHANGE, _LINEAR_ERROR, _PLAIN_STEP = 2.0, 1 / 3, 0.1, 0.01


class Step(NamedTuple):
    """One linear solve."""

    state: State  # moved, and with the factor; its solution is still the earlier one
    residuals: Residuals
    active: Mask
    prior_weight: Array
    own_information: list[Array]  # of each block
    size: float  # the largest move of a group, in sigma
    linear_error: float  # what a linear step that large gets wrong, in centroid errors


def residuals_of(
    problem: Problem, state: State, matches: Matches, extra_variance: Array | float = 0.0
) -> Residuals:
    """Return the residuals at the middle epoch, for the errors in use plus a (rows,) variance."""
    motions, frame = problem.motions, problem.survey.detections.frame
    variance = drift(motions, frame, matches) + extra_variance
    ellipse = widened(state.noise.ellipse.take(matches.source, 0), variance)
    vector = state.vectors.take(matches.source, 0) - known_steps(motions, frame, matches)
    still = Residuals.of(matches, vector, ellipse)
    if state.populations is None:
        return still
    options, when = problem.survey.options, timeline(motions, frame, matches)
    is_anchored = motions.show_between(options.is_anchor & state.priors.held[options.group, 0])
    return fit_tracks(still, ellipse, motions, when, state.populations, is_anchored=is_anchored)


def normal_equations(
    problem: Problem, state: State, extra_variance: Array | float = 0.0
) -> NormalEquations:
    residuals = residuals_of(problem, state, state.matches, extra_variance)
    return NormalEquations(state.model, problem.survey.detections, residuals)


def take_step(
    problem: Problem, state: State, normal: NormalEquations, extra_variance: Array | float = 0.0
) -> Step:
    """Solve ``(N + W) x = rhs - W (origin - prior mean)``, with the state's prior weights W."""
    origin, priors = normal.origin, state.priors
    shape, n_terms = origin.pointing.values.shape, origin.pointing.values.size
    means, variances = zip(*(block.prior(priors) for block in origin.blocks), strict=True)
    weight = normal.prior_weight(np.concatenate(variances, axis=None))
    term_weight = weight[:n_terms].reshape(shape)
    n_matches = np.bincount(problem.source_group[state.matches.source], minlength=shape[0] + 1)
    active = n_matches[:-1] > 0

    # The first column is for the step, and the others for its response to the priors' mean.
    rhs = np.zeros((normal.n_unknowns, 1 + shape[1]))
    from_prior = origin.values - np.concatenate(means, axis=None)
    rhs[: normal.rhs.size, 0] = normal.rhs
    rhs[: weight.size, 0] -= weight * from_prior
    pull = term_weight * ~priors.held * active[:, None]
    rhs[:n_terms, 1:] = (pull[:, :, None] * np.eye(shape[1])).reshape(n_terms, -1)
    factor = normal.factor(weight)
    solved = factor.solve(rhs)
    if not np.isfinite(solved).all():
        raise np.linalg.LinAlgError("The normal equations have no finite solution.")

    moved = solved[:n_terms, 0].reshape(shape)
    model = origin.with_values(origin.values + solved[: weight.size, 0])
    state = replace(state.with_model(problem, model), factored=Factored(factor, solved[:, 1:]))
    if normal.mean_motions is not None:
        of_means = solved[weight.size : normal.rhs.size, 0]
        state = replace(state, populations=normal.mean_motions.apply(of_means))
    residuals = residuals_of(problem, state, state.matches, extra_variance)

    moved = moved[active]
    size2 = dot(moved, np.einsum("gij,gj->gi", normal.own_information[0][active], moved))
    turn, shift = np.abs(moved[:, TWIST:]).sum(axis=1), np.hypot(moved[:, 0], moved[:, 1])
    second_order = (turn + shift) * (shift + turn * np.median(model.frames.radius))
    size = float(np.sqrt(max(size2.max(), 0)))
    linear_error = float(second_order.max() / np.sqrt(residuals.variance.min()))
    return Step(state, residuals, active, term_weight, normal.own_information, size, linear_error)


def solved(step: Step) -> State:
    """Return the state after a step, with the covariances of its blocks."""
    assert step.state.factored
    factor, model = step.state.factored.factor, step.state.model
    errors = []
    if model.corrections:
        of_frames = [own[b.owner] for own, b in zip(model.unknowns, model.blocks, strict=True)]
        wanted = [(own, own) for own in model.unknowns]
        wanted += [(a, b) for i, b in enumerate(of_frames) for a in of_frames[:i]]
        found = iter(factor.inverse_at(*wanted))
        covariance, *of_corrections = (next(found) for _ in model.blocks)
        for i, block in enumerate(model.corrections, 1):
            prior_variance = block.prior(step.state.priors)[1]
            prior_weight = np.eye(prior_variance.shape[1]) / prior_variance[:, None]
            local = np.linalg.inv(step.own_information[i] + prior_weight).astype(float, copy=False)
            with_earlier = [next(found) for _ in range(i)]
            errors.append(CorrectionErrors(of_corrections[i - 1], with_earlier, local))
    else:
        covariance = factor.inverse_blocks(*step.prior_weight.shape)
    of_groups = step.active, step.prior_weight, covariance, step.own_information[0]
    return replace(step.state, solution=Solution(step.residuals, *of_groups, tuple(errors)))


def with_learned_priors(state: State) -> tuple[State, float]:
    """Return the state with priors learned from its solution, and the change they will bring."""
    assert state.solution
    assert state.factored
    terms = state.model.pointing.values
    response = state.factored.response[: terms.size].reshape(*terms.shape, -1)
    priors, move = learn_priors(
        state.priors, terms, state.solution, response, is_tied=state.is_tied
    )
    return replace(state, priors=priors), move / _PRIOR_MOVE


def with_learned_noise(problem: Problem, state: State, residuals: Residuals) -> tuple[State, float]:
    """Return the state with errors fitted to the residuals, and the change they will bring.

    The populations of moving stars are fitted first, since the residuals depend on them.
    """
    assert state.solution
    survey, solution = problem.survey, state.solution
    if isinstance(residuals, TrackResiduals):
        populations = learn_populations(residuals.priors.populations, residuals.priors.estimates)
        state = replace(state, populations=populations)
        residuals = residuals_of(problem, state, residuals.matches)
    noise, residuals, change = learn_noise(
        state.noise,
        residuals,
        drift(problem.motions, survey.detections.frame, residuals.matches),
        solution.fitted_terms.sum() + state.model.n_free_coefficients,
        keep_given=not survey.settings.robust,
    )
    solution = replace(solution, residuals=residuals)
    return replace(state, noise=noise, solution=solution), change / _NOISE_CHANGE


def tolerance(problem: Problem) -> float:
    """Return the change under which the solution is final."""
    return _POLISHED if problem.n_detections < _FEW_DETECTIONS else SETTLED


def solve(problem: Problem, state: State) -> tuple[State, float]:
    """Take one step of the unknowns, priors and errors; return it and the change still to come."""
    normal = normal_equations(problem, state)
    if not problem.survey.settings.robust:
        step = take_step(problem, state, normal)
        return solved(step), step.size / _PLAIN_STEP
    for _ in range(_MOST_PRIOR_STEPS):
        state = state.unsolved()
        step = take_step(problem, state, normal)
        (state, from_priors), linear_error = with_learned_priors(solved(step)), step.linear_error
        del step
        if from_priors < tolerance(problem):
            break
    assert state.solution
    state, from_noise = with_learned_noise(problem, state, state.solution.residuals)
    from_tracks = _change_of_tracks(normal, state)
    return state, max(from_priors, from_noise, from_tracks, linear_error / _LINEAR_ERROR)


def _change_of_tracks(used: NormalEquations, state: State) -> float:
    """Return the rms change in the log sigma of the stars' motions since ``used`` was set up."""
    assert state.solution
    if used.mean_motions is None or not isinstance(now := state.solution.residuals, TrackResiduals):
        return 0.0
    members = now.priors.is_member
    change = np.log(now.priors.sigma[members, 0] / used.mean_motions.priors.sigma[members, 0])
    return float(np.sqrt(change @ change / members.size))


def settle(problem: Problem, state: State) -> State:
    """Solve again with the matches as they are, until nothing moves."""
    if not len(state.matches):
        return state
    for _ in range(_MOST_STEPS):
        state = state.unsolved()
        state, change = solve(problem, state)
        if change < tolerance(problem):
            break
    return replace(state, converged=state.converged and change < SETTLED)
