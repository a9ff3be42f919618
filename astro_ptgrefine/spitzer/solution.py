"""The refinement that the parameters ask for, done by the library."""

from dataclasses import dataclass
from functools import cached_property

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..core.arrays import Index, Mask
from ..core.quiet import quiet
from ..core.sphere import ARCSEC, Array, east_north, normalized, to_vectors
from ..exceptions import InputWarning, NotRefinedWarning, ReferenceWarning
from ..inputs.doubts import one_warning_per_doubt
from ..inputs.frames import read_observations
from ..inputs.reference import read_reference
from ..inputs.rules import MatchRules
from ..refine import match_sources, refine_pointing
from ..result import Refinement
from ..wcs.fits_adapter import FitsAdapter
from .images import Image
from .pairs import Pairs, Sources
from .parameters import Parameters
from .plane import Plane
from .tables import read_absolutes, read_source_table

# So wide as to have no weight. The library would put a prior of its own in place of none.
_NO_PRIOR = np.radians(10)


@dataclass(frozen=True)
class Solution:
    """Arrays have a row for each image. Its terms are a shift east, a shift north and a twist."""

    parameters: Parameters
    images: list[Image]
    plane: Plane
    sources: Sources
    pairs: Pairs
    prior: Array
    result: Refinement

    @cached_property
    def refined(self) -> Mask:
        return np.asarray(self.result.frames["refined"])

    @cached_property
    def free(self) -> Mask:
        """The refined images but for those that are held fixed."""
        return self.result.frames["ra_err"].value > 0

    @cached_property
    def n_absolute(self) -> Index:
        tied = self.pairs.frame[self.pairs.is_absolute, 0]
        return np.bincount(tied, minlength=len(self.images))

    @property
    def n_terms(self) -> int:
        return 2 if self.parameters.translations_only else 3

    @cached_property
    def rotations(self) -> tuple[Array, Array]:
        """The corrections as matrices: in the ICRS, and in each header's own frame."""
        icrs, own = np.tile(np.eye(3), (2, len(self.images), 1, 1))
        for i in np.flatnonzero(self.free):
            old = self.images[i].wcs
            x, y = old.extent().T
            marks = old.to_own(x, y), FitsAdapter(self.result.wcs[i], old.name).to_own(x, y)
            own[i] = _rotation(*marks)
            icrs[i] = own[i] if old.sky.is_icrs else _rotation(*map(old.sky.to_icrs, marks))
        return icrs, own

    @cached_property
    def term_axes(self) -> Array:
        """The ICRS axis about which each term turns an image: (images, 3, 3)."""
        frames = self.result.frames
        centre = to_vectors(frames["ra"].value, frames["dec"].value)
        return turning_axes(*east_north(centre), centre)

    @cached_property
    def covariance(self) -> Array:
        """That of each image's own terms, in radians squared; zero unless it is free."""
        # Refinement.covariance would solve for these blocks again, image by image.
        blocks = np.zeros((len(self.images), 3, 3))
        for index, covariance in self.result._covariances:
            blocks[index] = covariance.blocks
        blocks[~self.free] = 0
        return blocks

    @cached_property
    def matched(self) -> tuple[Array, Array]:
        """The vectors of each pair before and after refinement: (pairs, 2, 3)."""
        before = self.sources.vector[self.pairs.source]
        matrices = np.concatenate([self.rotations[0], [np.eye(3)]])  # the last is for frame -1
        sides = (
            np.einsum("nij,nj->ni", matrices[self.pairs.frame[:, side]], before[:, side])
            for side in (0, 1)
        )
        return before, np.stack(list(sides), axis=1)

    @cached_property
    def separations(self) -> Array:
        """Of each pair, in pixels of the reference frame: (before and after, pairs, 2)."""
        pixel = np.array([self.plane.pixels(vectors) for vectors in self.matched])
        return pixel[:, :, 0] - pixel[:, :, 1]

    @cached_property
    def chi2(self) -> Array:
        """Each pair's part of the cost."""
        ellipse = self.sources.ellipse[self.pairs.source].sum(axis=1)
        after = self.matched[1]
        east, north = np.einsum("ani,ni->an", east_north(after[:, 0]), after[:, 1])
        ee, nn, en = ellipse.T
        return (nn * east**2 - 2 * en * east * north + ee * north**2) / (ee * nn - en**2)


def turning_axes(east: Array, north: Array, point: Array) -> Array:
    """The rotation axes that move a point east, move it north, and twist it east of north."""
    return np.stack([north, -east, -point], axis=-2)


def solve(parameters: Parameters, images: list[Image], anchor: int | None) -> Solution:
    plane, absolutes = None, None
    if parameters.is_absolute:
        plane = Plane.of_fiducial_table(parameters.fiducial)
        absolutes = read_absolutes(parameters.absolutes)
    wcs = [image.wcs.original for image in images]
    with one_warning_per_doubt():
        tables = [read_source_table(image, read_xy=parameters.read_xy) for image in images]
        names = [image.table for image in images]
        seen = read_observations(tables, wcs, origin=1, names=names).detections
    sources = Sources.of(seen, read_reference(Table() if absolutes is None else absolutes))
    prior = _priors(parameters, images)

    # The tables were doubted above, and the outcome is judged in the command's own terms.
    with quiet(InputWarning, NotRefinedWarning, ReferenceWarning):
        matches = match_sources(
            tables,
            wcs,
            absolutes,
            rules=_rules(parameters),
            reference_only=parameters.absolutes_only,
            origin=1,
        )
        pairs = Pairs.of(matches, sources)
        if anchor is None and absolutes is None:
            anchor = int(pairs.partners(len(images)).argmax())
        result = refine_pointing(
            tables,
            wcs,
            absolutes,
            matches=matches,
            robust=False,
            fit="shift" if parameters.translations_only else "rigid",
            anchor=anchor,
            pointing_sigma=prior[:, :2] * u.rad,
            twist_sigma=prior[:, 2] * u.rad,
            origin=1,
            progress=False,
        )
    plane = plane or Plane.of_image(images[anchor or 0])
    return Solution(parameters, images, plane, sources, pairs, prior, result)


def _rules(parameters: Parameters) -> MatchRules:
    return MatchRules(
        radius=parameters.radius * u.arcsec,
        flux_difference=min(parameters.flux_difference / 100, 1),
        reference_flux_difference=min(parameters.absolute_flux_difference / 100, 1),
        reference_flux_scale=parameters.absolute_flux_scale,
        flux_threshold=parameters.flux_threshold,
        brightest=parameters.brightest,
        min_matches=parameters.min_matches,
    )


def _priors(parameters: Parameters, images: list[Image]) -> Array:
    """An image has priors only if its header gives all three (section 5.2 J)."""
    sigma = np.maximum([image.sigma for image in images], parameters.least_prior * ARCSEC)
    sigma[:, :2] = np.hypot(sigma[:, :2], parameters.systematic * ARCSEC)
    sigma[np.isnan(sigma).any(axis=1) | (not parameters.use_priors)] = _NO_PRIOR
    return sigma


def _rotation(before: Array, after: Array) -> Array:
    """The rotation that takes one pair of directions to another."""

    def triad(a: Array, b: Array) -> Array:
        middle, along = normalized(a + b), normalized(b - a)
        along = normalized(along - (along @ middle) * middle)
        return np.array([middle, along, np.cross(middle, along)])

    return triad(*after).T @ triad(*before)
