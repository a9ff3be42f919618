"""All that changes during a run. A step never alters a state: it returns a new one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.arrays import Index, Mask
from ..core.ellipses import major_variance
from ..core.matches import Matches
from ..core.segments import linked_sets
from ..core.sphere import Array
from .problem import Problem
from .solve.blocks import Points
from .solve.model import Model, initial_model
from .solve.noise import Noise, initial_noise
from .solve.populations import Populations, initial_populations
from .solve.priors import Priors, initial_priors
from .solve.solution import Factored, Solution

TIED = 0  # the label of the component that holds the reference, whether or not it has any frames


@dataclass(frozen=True)
class State:
    model: Model  # the value of every unknown
    vectors: Array  # (sources, 3): where the model puts them
    priors: Priors
    noise: Noise
    matches: Matches
    component: Index  # (groups,): the connected component that the matches put each group in
    is_hot_pixel: Mask  # (detections,): known to be fixed on the detector, and so no stars
    populations: Populations | None = None  # only where the stars are allowed to move
    solution: Solution | None = None  # the last one, from before any change of matches or priors
    factored: Factored | None = None  # its matrix, kept only until the matches change
    converged: bool = True

    def with_model(self, problem: Problem, model: Model) -> Self:
        seen = problem.survey.detections
        placed = model.place(Points(seen.frame, seen.pixel, seen.vector, np.arange(len(seen))))
        vectors = np.concatenate([placed, problem.motions.reference.vector])
        return replace(self, model=model, vectors=vectors)

    def with_matches(self, problem: Problem, matches: Matches) -> Self:
        component = _label_components(problem, matches)
        solution = self.solution if len(matches) else None
        return replace(self, matches=matches, component=component, solution=solution, factored=None)

    def unsolved(self) -> Self:
        """Return the state without its solution and factor, as two are too large for some runs.

        Assign this to the caller's own variable before a solve, or that keeps the old ones alive.
        """
        return replace(self, solution=None, factored=None)

    @property
    def is_connected(self) -> Mask:
        """Return the (groups,) that share stars with the reference or with another group."""
        return (np.bincount(self.component)[self.component] > 1) | (self.component == TIED)

    @property
    def is_tied(self) -> bool:
        """Return whether any group is tied to the reference."""
        return bool((self.component == TIED).any())

    @property
    def is_matched(self) -> Mask:
        """Return the (sources,) that belong to a star."""
        return np.bincount(self.matches.source, minlength=len(self.vectors)) > 0

    @property
    def n_loose_components(self) -> int:
        """Return how many components are not tied to the reference, counting single groups."""
        return int(self.component.max())

    def matching_variance(self, problem: Problem) -> Array:
        """Return the (sources,) variance along the worst axis, with all that separates sources."""
        frame = problem.survey.detections.frame
        motions, of_entries = problem.motions, problem.motions.epoch_variance
        if self.populations is not None:
            square = self.populations.overall_variance + self.populations.overall_mean**2
            of_entries = np.where(motions.is_known, of_entries, square[:2].max() * motions.age**2)
        more = np.append(problem.rounding_variance[frame], of_entries)
        return major_variance(self.noise.ellipse) + more


def initial_state(problem: Problem, start: Model | None = None) -> State:
    """Return a state with nothing matched, and frames where ``start`` or the input WCS has them."""
    priors, motions = initial_priors(problem), problem.motions
    state = State(
        initial_model(problem.survey),
        problem.input_vectors,
        priors,
        initial_noise(problem, may_shrink=not priors.is_given.any()),
        Matches.empty(),
        TIED + 1 + np.arange(problem.survey.n_groups),
        np.zeros(problem.n_detections, bool),
        initial_populations(motions, problem.survey.frames.centre) if motions.are_fitted else None,
    )
    return state.with_model(problem, state.model.starting_from(start)) if start else state


def _label_components(problem: Problem, matches: Matches) -> Index:
    """Return the connected components of the graph whose edges are shared stars."""
    n_nodes = problem.survey.n_groups + 1
    node = (problem.source_group[matches.source] + 1) % n_nodes  # the reference comes first
    joins = np.flatnonzero((matches.star[1:] == matches.star[:-1]) & (node[1:] != node[:-1]))
    return linked_sets(node[joins], node[joins + 1], n_nodes)[1:]
