"""What a model is: which terms it has, how large they may be, and which frames share them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import by_appearance, total
from ...core.sphere import Array
from ...core.survey import (
    BLOCK_ORDER,
    DISTORTION_BLOCKS,
    RADIAL,
    SCALE_BLOCK,
    SKEW_BLOCK,
    TERMS,
    Survey,
)
from ..solve.distortion import BLOCK_OF_TERM, Distortion, detector_shapes

_ALIKE_FACTOR = 2.0  # priors whose sigmas agree within this give the same solution
# The priors of the general model, as shares of a detector's half-width. They are about the errors
# that the near search can still match through, and are narrow where few cameras need more, so that
# a dozen stars can settle them.
_GENERAL_SIGMA = {
    "shift": 0.002,
    "twist": 0.001,
    "scale": 0.03,
    "skew": 0.01,
    "2": 0.001,
    "radial": 0.005,
    "3": 0.0003,
}


@dataclass(frozen=True)
class ModelSpec:
    """A model, as the sigmas of normal priors about zero. A sigma of zero leaves a term out."""

    detector: Index  # (frames,): those with one label share a polynomial
    block_sigma: Array  # (detectors, blocks), in pixels
    term_sigma: Array  # (groups + 1, 2): of each one's scale and skews, and last the shared ones

    @classmethod
    def first(cls, survey: Survey) -> Self:
        """Return the model with nothing but what the user asked for."""
        no_terms = np.zeros((survey.n_groups + 1, 2))
        if lens := Distortion.of(survey):
            return cls(lens.owner, lens.block_sigma, no_terms)
        detector = _given_detectors(survey)
        return cls(detector, np.zeros((detector.max() + 1, BLOCK_ORDER.size)), no_terms)

    @classmethod
    def general(cls, survey: Survey, *, is_tied: bool) -> Self:
        """Return a model with all that a header commonly lacks, as far as each WCS can take it.

        Under it the errors stay small, and matching works its way out from the first matches.
        """
        spec = cls.first(survey)
        sigma = _general_sigma(survey, spec.detector)
        sigma[:, SCALE_BLOCK] *= is_tied  # or else the fit would shrink the sky, and all misfits
        is_chip = spec.is_chip(survey.options.group)
        sigma[~is_chip, :SCALE_BLOCK] = 0
        term_sigma = np.zeros_like(spec.term_sigma)
        if is_chip.any():  # the scale and skews of a camera are those of its exposure as a whole
            sigma[:, [SCALE_BLOCK, SKEW_BLOCK]] = 0
            term_sigma[:] = _GENERAL_SIGMA["scale"], _GENERAL_SIGMA["skew"]
        elif survey.n_groups > 1 and survey.options.is_guessed.any():  # each has a rough scale
            term_sigma[:, 0] = _GENERAL_SIGMA["scale"]
        return cls(spec.detector, sigma, term_sigma)

    def with_general_for(self, survey: Survey, chosen: Mask) -> Self:
        """Return this model, but with a general polynomial of its own for each chosen frame."""
        detector = by_appearance(np.where(chosen, -1 - np.arange(chosen.size), self.detector))
        frame = np.unique(detector, return_index=True)[1]
        general = _general_sigma(survey, detector) * chosen[frame, None]
        general[:, :SCALE_BLOCK] = 0  # its group has those terms
        sigma = np.maximum(self.block_sigma[self.detector[frame]], general)
        return replace(self, detector=detector, block_sigma=sigma)

    def radial_only(self, *, is_tied: bool) -> Self:
        """Return the model with a radial term in place of any curved polynomial of free form."""
        sigma = self.block_sigma * (BLOCK_ORDER < 2)
        curved = self.block_sigma[:, BLOCK_ORDER >= 2].max(axis=1)
        sigma[:, RADIAL] = curved
        sigma[:, SCALE_BLOCK] = np.maximum(sigma[:, SCALE_BLOCK], curved * is_tied)
        return replace(self, block_sigma=sigma)

    def for_groups(self, old_group: Index) -> Self:
        """Return the model for other groups, each with the terms of one of the present groups."""
        return replace(self, term_sigma=self.term_sigma[np.append(old_group, -1)])

    def is_chip(self, group: Index) -> Mask:
        """Return the (detectors,) that share any of their (frames,) groups with other frames."""
        return total(self.detector, np.bincount(group)[group] > 1) > 0

    @property
    def has_free_form(self) -> bool:
        """Return whether any polynomial has curved terms besides the radial one."""
        return bool(np.delete(self.block_sigma * (BLOCK_ORDER >= 2), RADIAL, axis=1).any())

    @property
    def in_words(self) -> str:
        """Return what the model has besides a shift and a twist, for the history of a run."""
        has = {name: self.block_sigma[:, k].any() for k, name in enumerate(DISTORTION_BLOCKS)}
        is_radial = has["radial"] and not self.has_free_form
        words = {
            "a scale for each exposure": self.n_terms == TERMS["similarity"],
            "a scale and skews for each exposure": self.n_terms == TERMS["affine"],
            "the places of chips": has["shift"] or has["twist"],
            "a shared scale": has["scale"],
            "a shared skew": has["skew"],
            "a radial distortion": is_radial,
            f"a distortion of degree {self.degree}": self.degree > 1 and not is_radial,
        }
        return ", and ".join(word for word, holds in words.items() if holds) or "a rigid model"

    @property
    def n_terms(self) -> int:
        has_scale, has_skew = (column.any() for column in self.term_sigma.T)
        return TERMS["affine" if has_skew else "similarity" if has_scale else "rigid"]

    @property
    def degree(self) -> int:
        """Return the degree of the highest polynomial, or zero if there is none."""
        return _degree(self.block_sigma)

    def is_like(self, other: Self) -> bool:
        """Return whether a solution under one would serve for the other."""
        own, theirs = (spec.block_sigma[spec.detector] for spec in (self, other))
        return bool(
            self.n_terms == other.n_terms
            and (np.maximum(own, theirs) <= _ALIKE_FACTOR * np.minimum(own, theirs)).all()
            and np.array_equal(self.detector, other.detector)
        )

    def is_plainer_than(self, other: Self) -> bool:
        """Return whether it has fewer terms, a lower degree, or fewer frames with a polynomial."""
        own, theirs = (spec.block_sigma[spec.detector].any(axis=1).sum() for spec in (self, other))
        return bool(self.n_terms < other.n_terms or self.degree < other.degree or own < theirs)

    def applied_to(self, survey: Survey) -> Survey:
        """Return the user's survey with this model. The solver learns the groups' priors itself."""
        settings = replace(survey.settings, n_terms=self.n_terms)
        # The priors of a group's terms have a shared mean. A detector that is its groups' only
        # chip must not have the same terms again, or nothing would fix how the two divide them.
        sigma, group = self.block_sigma.copy(), survey.options.group
        sigma[~self.is_chip(group), : BLOCK_OF_TERM[self.n_terms]] = 0
        if settings.distortion is not None or not (degree := _degree(sigma)):
            return replace(survey, settings=settings)
        options = replace(survey.options, detector=self.detector, block_sigma=sigma[self.detector])
        return replace(survey, settings=replace(settings, distortion=degree), options=options)


def _general_sigma(survey: Survey, detector: Index) -> Array:
    """Return the (detectors, blocks) sigmas of the general model that each WCS can take."""
    most = survey.options.most_degree[np.unique(detector, return_index=True)[1]]
    share = np.array([_GENERAL_SIGMA.get(name, 0.0) for name in DISTORTION_BLOCKS])
    half_width = detector_shapes(survey.frames, detector)[1]
    return np.outer(half_width, share) * (most[:, None] >= BLOCK_ORDER)


def _degree(block_sigma: Array) -> int:
    return int((block_sigma.any(axis=0) * np.maximum(BLOCK_ORDER, 1)).max())


def _given_detectors(survey: Survey) -> Index:
    """Return labels for the frames that may share a polynomial, as their WCS can all take it."""
    options = survey.options
    kind = np.unique(options.most_degree, return_inverse=True)[1]
    return by_appearance(options.detector * (kind.max() + 1) + kind)
