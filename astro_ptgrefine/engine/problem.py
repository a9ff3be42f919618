"""One mosaic, with what follows from its input alone. Nothing here changes during a run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Index
from ..core.pairs import quick_tree
from ..core.segments import scrambled
from ..core.sphere import Array
from ..core.survey import SCALE, SCALE_BLOCK, TWIST, Survey
from .hot_pixels import HotPixelCandidates, find_hot_pixel_candidates, has_whole_pixels
from .motions import Motions, motions_of
from .prepare import brightness_rank

DEFAULT_TWIST_RANGE = np.radians(1.1)  # the degree that the docs promise, and a margin
_TWIST_RANGE_SIGMAS = 4.0
_WIDEST_TWIST = np.radians(16)  # votes are linear in the twist; beyond this, see search/wide.py


def twist_range(sigma: Array) -> Array:
    """Return the largest twist that these prior sigmas allow. NaN stands for no prior."""
    return np.fmax(DEFAULT_TWIST_RANGE, _TWIST_RANGE_SIGMAS * sigma)


@dataclass(frozen=True)
class Problem:
    """One mosaic's input. Arrays over sources have the detections, then the reference stars."""

    survey: Survey

    @property
    def n_detections(self) -> int:
        return len(self.survey.detections)

    @property
    def fits_scale(self) -> bool:
        """Return whether the model can change the scale of every frame."""
        options, settings = self.survey.options, self.survey.settings
        return settings.n_terms > SCALE or bool((options.block_sigma[:, SCALE_BLOCK] > 0).all())

    @cached_property
    def motions(self) -> Motions:
        return motions_of(self.survey)

    @cached_property
    def source_frame(self) -> Index:
        """Return the frame of each source. The reference counts as one more frame, the last."""
        survey = self.survey
        return np.append(
            survey.detections.frame, np.full(len(survey.reference), len(survey.frames))
        )

    @cached_property
    def source_group(self) -> Index:
        """Return the group of each source. The reference counts as one more group, the last."""
        return np.append(self.survey.options.group, self.survey.n_groups)[self.source_frame]

    @cached_property
    def input_vectors(self) -> Array:
        """Return the (sources, 3) input directions, with the reference at the middle epoch."""
        return np.concatenate([self.survey.detections.vector, self.motions.reference.vector])

    @cached_property
    def given_prior(self) -> Array:
        """Return the user's (groups, 3) prior sigma east, north and in twist, or NaN."""
        return np.column_stack([self.survey.group_maximum(s) for s in self.survey.options.prior.T])

    @cached_property
    def search_radius(self) -> Array:
        """Return the (groups,) largest shift to look for."""
        return self.survey.group_maximum(self.survey.search_radius)

    @cached_property
    def twist_range(self) -> Array:
        """Return the (groups,) largest twist to look for, either way."""
        return np.minimum(twist_range(self.given_prior[:, TWIST]), _WIDEST_TWIST)

    @cached_property
    def detection_density(self) -> Array:
        """Return the (frames,) detections per steradian, counting at least one."""
        return np.maximum(self.survey.counts, 1) / self.survey.frames.area

    @cached_property
    def reference_tree(self) -> KDTree:
        return quick_tree(self.motions.reference.vector)

    @cached_property
    def references_near(self) -> Index:
        """Return the (frames,) reference stars in a circle of each frame's area, by input WCS."""
        frames = self.survey.frames
        radius = np.sqrt(frames.area / np.pi)
        return self.reference_tree.query_ball_point(frames.centre, radius, return_length=True)

    @cached_property
    def reference_density(self) -> Array:
        """Return the (frames,) reference stars per steradian round each, counting at least one."""
        return np.maximum(self.references_near, 1) / self.survey.frames.area

    @cached_property
    def brightness(self) -> tuple[Index, bool]:
        """Return each detection's rank in its frame, and whether the ranks go by brightness."""
        return brightness_rank(self.survey.detections)

    @cached_property
    def reference_brightness(self) -> tuple[Array, bool]:
        """Return a key that sorts the reference stars, and whether it puts the brightest first."""
        flux = self.survey.reference.flux
        known = flux[np.isfinite(flux)]
        if known.size > flux.size / 2 and np.ptp(known) > 0:
            return -flux, True
        return scrambled(flux.size), False

    @cached_property
    def rounding_variance(self) -> Array:
        """Return the (frames,) variance per axis that positions in whole pixels add, or zero.

        Whole pixels agree exactly or not at all, so residuals do not show this variance.
        """
        frames = self.survey.frames
        return has_whole_pixels(self.survey) * frames.pixel_scale**2 / 12

    @cached_property
    def hot_pixel_candidates(self) -> HotPixelCandidates:
        return find_hot_pixel_candidates(self.survey)
