"""The form of a model: which terms it has, how large they may be, and which frames share them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Index
from ...core.segments import by_appearance, total
from ...core.sphere import Array
from ...core.survey import PART_ORDER, SCALE, TERMS, Survey
from ..solve.distortion import PART_OF_TERM, WIDEST_PRIOR, Distortion, detector_shapes

_ALIKE_FACTOR = 2.0  # priors whose widths agree within this give the same solution


@dataclass(frozen=True)
class Form:
    """Widths are the sigmas of normal priors about zero. A width of zero leaves a term out."""

    detector: Index  # (frames,): those with one label share a polynomial
    part_width: Array  # (detectors, parts), in pixels
    term_width: Array  # (groups + 1, 2): of each one's scale and skews, and last the shared ones

    @classmethod
    def first(cls, survey: Survey) -> Self:
        """With nothing but what the user asked for."""
        no_terms = np.zeros((survey.n_groups + 1, 2))
        if lens := Distortion.of(survey):
            return cls(lens.detector, lens.width, no_terms)
        detector = _given_detectors(survey)
        return cls(detector, np.zeros((detector.max() + 1, PART_ORDER.size)), no_terms)

    @classmethod
    def any_cubic(cls, survey: Survey) -> Self:
        """With a polynomial of the third degree, however large, for each detector that can."""
        form = cls.first(survey)
        most = survey.options.most_degree[np.unique(form.detector, return_index=True)[1]]
        is_free = np.minimum(most, 3)[:, None] >= PART_ORDER
        is_free[:, : PART_OF_TERM[SCALE]] = False
        half_width = detector_shapes(survey.frames, form.detector)[1]
        return replace(form, part_width=WIDEST_PRIOR * half_width[:, None] * is_free)

    @property
    def n_terms(self) -> int:
        has_scale, has_skew = (column.any() for column in self.term_width.T)
        return TERMS["affine" if has_skew else "similarity" if has_scale else "rigid"]

    @property
    def degree(self) -> int:
        """Of the highest polynomial; zero if there is none."""
        return _degree(self.part_width)

    def is_like(self, other: Self) -> bool:
        """Whether a solution under one would serve for the other."""
        own, theirs = (form.part_width[form.detector] for form in (self, other))
        return bool(
            self.n_terms == other.n_terms
            and (np.maximum(own, theirs) <= _ALIKE_FACTOR * np.minimum(own, theirs)).all()
            and np.array_equal(self.detector, other.detector)
        )

    def is_plainer_than(self, other: Self) -> bool:
        """Whether it has fewer terms, a lower degree, or fewer frames with a polynomial."""
        own, theirs = (form.part_width[form.detector].any(axis=1).sum() for form in (self, other))
        return bool(self.n_terms < other.n_terms or self.degree < other.degree or own < theirs)

    def applied_to(self, survey: Survey) -> Survey:
        """The user's survey with this model. The solution learns the groups' priors itself."""
        settings = replace(survey.settings, n_terms=self.n_terms)
        # The priors of a group's terms have a shared mean. A detector that is its groups' only
        # chip must not have the same terms again, or nothing would fix how the two divide them.
        width, group = self.part_width.copy(), survey.options.group
        is_alone = total(self.detector, np.bincount(group)[group] > 1) == 0
        width[is_alone, : PART_OF_TERM[self.n_terms]] = 0
        if settings.distortion is not None or not (degree := _degree(width)):
            return replace(survey, settings=settings)
        options = replace(survey.options, detector=self.detector, part_width=width[self.detector])
        return replace(survey, settings=replace(settings, distortion=degree), options=options)


def _degree(part_width: Array) -> int:
    return int((part_width.any(axis=0) * np.maximum(PART_ORDER, 1)).max())


def _given_detectors(survey: Survey) -> Index:
    """(frames,): labels for those that may share a polynomial, as their WCS can all take it."""
    options = survey.options
    kind = np.unique(options.most_degree, return_inverse=True)[1]
    return by_appearance(options.detector * (kind.max() + 1) + kind)
