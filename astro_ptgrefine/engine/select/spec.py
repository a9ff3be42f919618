"""The form of a model: which terms it has, how large they may be, and which frames share them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Index
from ...core.segments import by_appearance, total
from ...core.sphere import Array
from ...core.survey import BLOCK_ORDER, SCALE, TERMS, Survey
from ..solve.distortion import BLOCK_OF_TERM, WIDEST_PRIOR, Distortion, detector_shapes

_ALIKE_FACTOR = 2.0  # priors whose widths agree within this give the same solution


@dataclass(frozen=True)
class ModelSpec:
    """Widths are the sigmas of normal priors about zero. A width of zero leaves a term out."""

    detector: Index  # (frames,): those with one label share a polynomial
    block_sigma: Array  # (detectors, parts), in pixels
    term_sigma: Array  # (groups + 1, 2): of each one's scale and skews, and last the shared ones

    @classmethod
    def first(cls, survey: Survey) -> Self:
        """With nothing but what the user asked for."""
        no_terms = np.zeros((survey.n_groups + 1, 2))
        if lens := Distortion.of(survey):
            return cls(lens.owner, lens.block_sigma, no_terms)
        detector = _given_detectors(survey)
        return cls(detector, np.zeros((detector.max() + 1, BLOCK_ORDER.size)), no_terms)

    @classmethod
    def any_cubic(cls, survey: Survey) -> Self:
        """With a polynomial of the third degree, however large, for each detector that can."""
        spec = cls.first(survey)
        most = survey.options.most_degree[np.unique(spec.detector, return_index=True)[1]]
        is_free = np.minimum(most, 3)[:, None] >= BLOCK_ORDER
        is_free[:, : BLOCK_OF_TERM[SCALE]] = False
        half_width = detector_shapes(survey.frames, spec.detector)[1]
        return replace(spec, block_sigma=WIDEST_PRIOR * half_width[:, None] * is_free)

    @property
    def n_terms(self) -> int:
        has_scale, has_skew = (column.any() for column in self.term_sigma.T)
        return TERMS["affine" if has_skew else "similarity" if has_scale else "rigid"]

    @property
    def degree(self) -> int:
        """Of the highest polynomial; zero if there is none."""
        return _degree(self.block_sigma)

    def is_like(self, other: Self) -> bool:
        """Whether a solution under one would serve for the other."""
        own, theirs = (spec.block_sigma[spec.detector] for spec in (self, other))
        return bool(
            self.n_terms == other.n_terms
            and (np.maximum(own, theirs) <= _ALIKE_FACTOR * np.minimum(own, theirs)).all()
            and np.array_equal(self.detector, other.detector)
        )

    def is_plainer_than(self, other: Self) -> bool:
        """Whether it has fewer terms, a lower degree, or fewer frames with a polynomial."""
        own, theirs = (spec.block_sigma[spec.detector].any(axis=1).sum() for spec in (self, other))
        return bool(self.n_terms < other.n_terms or self.degree < other.degree or own < theirs)

    def applied_to(self, survey: Survey) -> Survey:
        """The user's survey with this model. The solution learns the groups' priors itself."""
        settings = replace(survey.settings, n_terms=self.n_terms)
        # The priors of a group's terms have a shared mean. A detector that is its groups' only
        # chip must not have the same terms again, or nothing would fix how the two divide them.
        sigma, group = self.block_sigma.copy(), survey.options.group
        is_alone = total(self.detector, np.bincount(group)[group] > 1) == 0
        sigma[is_alone, : BLOCK_OF_TERM[self.n_terms]] = 0
        if settings.distortion is not None or not (degree := _degree(sigma)):
            return replace(survey, settings=settings)
        options = replace(survey.options, detector=self.detector, block_sigma=sigma[self.detector])
        return replace(survey, settings=replace(settings, distortion=degree), options=options)


def _degree(block_sigma: Array) -> int:
    return int((block_sigma.any(axis=0) * np.maximum(BLOCK_ORDER, 1)).max())


def _given_detectors(survey: Survey) -> Index:
    """(frames,): labels for those that may share a polynomial, as their WCS can all take it."""
    options = survey.options
    kind = np.unique(options.most_degree, return_inverse=True)[1]
    return by_appearance(options.detector * (kind.max() + 1) + kind)
