"""What the driver passes round: a hypothesis, its solution, and a revision of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Index, Mask
from ..core.matches import MatchedPairs
from ..core.sphere import Array
from ..core.survey import Survey
from .select.spec import ModelSpec
from .solve.model import Model

REQUIRED = -np.inf  # the least gain of a revision that is made whatever its score


@dataclass(frozen=True)
class Exclusions:
    """What verification has decided against, so far."""

    detections: Mask  # (detections,): those that are kept out of the search
    reason: Index  # (groups,): the `StatusCode` that each gets if it stays unmatched, or 0
    distance: Array  # (groups,): to the competing solution that raised the question
    n_revisions: int = 0  # that led to these

    @classmethod
    def none(cls, n_detections: int, n_groups: int) -> Self:
        """Return the exclusions of a hypothesis that has not been verified yet."""
        nothing = np.zeros(n_detections, bool)
        return cls(nothing, np.zeros(n_groups, np.intp), np.full(n_groups, np.nan))


@dataclass(frozen=True)
class Hypothesis:
    """All that one run of matching and solving takes as given."""

    survey: Survey  # the user's, but with the grouping that is supposed
    spec: ModelSpec | None  # the model; None for the one that the user asked for
    exclusions: Exclusions
    pairs: MatchedPairs  # to start from; with none, the search starts afresh
    start: Model | None = None  # where the frames start, in place of the input WCS

    @classmethod
    def first(cls, survey: Survey) -> Self:
        """Return the hypothesis that supposes nothing but what the user gave."""
        exclusions = Exclusions.none(len(survey.detections), survey.n_groups)
        return cls(survey, None, exclusions, MatchedPairs.joined())

    def with_model(
        self, spec: ModelSpec | None, pairs: MatchedPairs | None = None, start: Model | None = None
    ) -> Self:
        """Return a hypothesis with this grouping, another model, and nothing excluded."""
        fresh = self.first(self.survey)
        return replace(fresh, spec=spec, pairs=pairs or fresh.pairs, start=start)

    def regrouped(self, group: Index, pairs: MatchedPairs | None = None) -> Self:
        """Return a hypothesis with this model and other (frames,) groups."""
        old, survey = self.survey.options.group, self.survey.with_groups(group)
        first_frame = np.unique(survey.options.group, return_index=True)[1]
        spec = self.spec and self.spec.for_groups(old[first_frame])
        return self.first(survey).with_model(spec, pairs)

    @property
    def modelled_survey(self) -> Survey:
        """Return the survey with the model in its settings, as the solver takes it."""
        return self.spec.applied_to(self.survey) if self.spec else self.survey


class Revision(NamedTuple):
    """A hypothesis that a check proposes, in place of the best one so far."""

    hypothesis: Hypothesis
    reason: str  # a sentence for the user
    least_gain: float  # in score, for the revision to be kept
