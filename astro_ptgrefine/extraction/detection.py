"""The matched filter: where the light that is not yet explained looks like one more star."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.arrays import Index, Mask
from ..core.pairs import as_plane, ball_members, quick_tree, squared
from ..core.sphere import Array
from .convolution import Separable, correlate
from .nebula import filtered_variance
from .peaks import vertices
from .psf import COARSEST_DETAIL, PSF, Image, unstretch
from .scene import Sources

_SKY_REACH = 1.4  # in fit radii: the filter takes the sky from within this
_FILTER_LOSS = 0.004  # of its power, for being separable; 0.2% in the ratio of signal to noise
# A new peak must top the sidelobes of a higher one by this factor, or wait until that is fitted.
_SIDELOBE_MARGIN = 2
# A fitted source may leave this share of its light unexplained: a star, and anything else.
_STAR_DOUBT, _OTHER_DOUBT = 0.25, 0.8
_LEAST_MISFIT, _OTHER_MISFIT = 0.01, 0.25  # the most that they leave anywhere, over their height
_SPIKE_RADIUS = 0.6  # of the PSF's: its spikes are measured there, and fall as 1 / r**2 beyond
_SPIKE_CONTRAST, _SPIKE_SHARE = 100, 0.3  # of a star over a knot; and of a knot, that its spike has
_LEAST_SPIKES = 0.02  # of the peak, drawn in to one detail from it: faint ones are not learned
_MISFIT_MARGIN = 1.5
_RIDGE_STEPS = 0.8, 1.2, 1.6, 2.0  # enough that a row of stars has gaps at some
_RIDGE_SHARE = 0.35
_SPOKES = np.exp(1j * np.pi * np.arange(16) / 16)


class Peaks(NamedTuple):
    position: Array  # (n, 2)
    height: Array


@dataclass(frozen=True)
class Filter:
    psf: PSF

    @cached_property
    def separable(self) -> Separable:
        """The PSF less a broad hump, so that it sums to zero, and gives 1 on a star of height 1."""
        radius = int(np.ceil(_SKY_REACH * self.psf.fit_radius))
        star = _resized(self.psf.on_pixels, radius)
        distance2 = (np.indices(star.shape) - radius) ** 2
        hump = np.clip(1 - (distance2.sum(axis=0) / (radius + 0.5) ** 2) ** 2, 0, 1)
        star = star * (hump > 0)
        found = Separable.without_sum(star - hump * star.sum() / hump.sum(), _FILTER_LOSS)
        return Separable(found.along_y, found.along_x / np.sum(found.values * star))

    @cached_property
    def kernel(self) -> Array:
        return self.separable.values

    @cached_property
    def gain(self) -> float:
        """The noise of a filtered image over that of its pixels, if those are independent."""
        return float(np.linalg.norm(self.kernel))

    @cached_property
    def _slope_kernels(self) -> list[Array]:
        return [np.diff(self.kernel, axis=axis, prepend=0, append=0) for axis in (0, 1)]

    @property
    def slope_gains(self) -> tuple[float, float]:
        """The same for the steps from pixel to pixel, along y and x."""
        along_y, along_x = (float(np.linalg.norm(kernel)) for kernel in self._slope_kernels)
        return along_y, along_x

    @cached_property
    def nebula_response(self) -> Array:
        """(2,): what a nebula of strength 1 adds to the squares of the gain and the slope gains."""
        kernels, detail = [self.kernel, *self._slope_kernels], self.psf.grid.detail
        height, *slopes = (filtered_variance(kernel, detail) for kernel in kernels)
        return np.array([height, np.mean(slopes)])

    @cached_property
    def response(self) -> Array:
        """A filtered star, on the PSF's pixels and as many again."""
        star = _resized(self.psf.on_pixels, 2 * self.psf.grid.radius).astype(np.float32, "C")
        correlate(star, self.separable)
        return star.astype(float)

    @property
    def spike_radius(self) -> float:
        return max(_SPIKE_RADIUS * self.psf.grid.radius, self.psf.fit_radius)

    @cached_property
    def spikes(self) -> float:
        """How far the PSF stands above its usual level, somewhere on a ring in its wings."""
        ring = self.spike_radius * np.exp(2j * np.pi * np.arange(90) / 90)
        values = self.psf.at(ring.real, ring.imag)[0]
        return float(values.max() - np.median(values))


def _resized(stamp: Array, radius: int) -> Array:
    extra = radius - len(stamp) // 2
    return np.pad(stamp, extra) if extra >= 0 else stamp[-extra:extra, -extra:extra]


class Candidates(NamedTuple):
    """Maxima of the filtered residual."""

    row: Index
    column: Index
    least: Array  # the height that each has had to pass


def find_peaks(
    matched: Filter,
    filtered: Image,
    candidates: Candidates,
    fitted: Sources,
    unlike: Array,
    misfit: float,
) -> Peaks:
    """The candidates that neither a fitted source nor a higher peak may account for.

    Parameters
    ----------
    filtered : ndarray
        The filtered residual from the ``fitted`` sources.
    unlike : (sources,) ndarray
        The probability that each is not a star.
    misfit : float
        The share of a bright star's light that the PSF misses.
    """
    keep = ~_on_a_ridge(matched, filtered, candidates.row, candidates.column)
    row, column, least = candidates.row[keep], candidates.column[keep], candidates.least[keep]
    position, height = vertices(filtered, row, column), filtered[row, column].astype(float)
    if not height.size:
        return Peaks(position, height)

    profile = ndimage.maximum_filter(_resized(matched.psf.on_pixels, len(matched.response) // 2), 3)
    of_stars = np.minimum(_STAR_DOUBT * profile, max(_MISFIT_MARGIN * misfit, _LEAST_MISFIT))
    of_others = np.minimum(_OTHER_DOUBT * profile, max(_MISFIT_MARGIN * misfit, _OTHER_MISFIT))
    faintest, doubt = 0.3 * float(np.median(least)), np.zeros(height.size)
    for table, rows in [(of_stars, unlike < 0.5), (of_others, unlike >= 0.5)]:
        _, peak, shadow = _shadows(matched, table, fitted.take(rows), position, faintest)
        doubt += np.bincount(peak, shadow, height.size)
    keep = height > np.hypot(least, doubt)
    position, height, least = position[keep], height[keep], least[keep]

    lobes = _SIDELOBE_MARGIN * ndimage.maximum_filter(matched.response, 3).clip(0)
    lobes = np.maximum(lobes, of_stars)
    source, peak, shadow = _shadows(
        matched, lobes, Sources.at(position, height), position, faintest
    )
    rank = np.argsort(np.argsort(height))
    keep = height > np.hypot(
        least, np.bincount(peak, shadow * (rank[source] > rank[peak]), height.size)
    )
    return Peaks(position[keep], height[keep])


def _shadows(
    matched: Filter, table: Array, sources: Sources, position: Array, faintest: float
) -> tuple[Index, Index, Array]:
    """For pairs of a source and a position, the light that the source may put there.

    ``table`` has that on the pixels round a source of height 1. Its spikes go on beyond.
    """
    if not (len(sources) and len(position)):
        return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    half, start = len(table) // 2, matched.spike_radius
    spikes = (
        max(
            2 * matched.spikes,
            _LEAST_SPIKES * (min(matched.psf.grid.detail, COARSEST_DETAIL) / start) ** 2,
        )
        * sources.height
    )
    distance = np.hypot(*(np.indices(table.shape) - half)).ravel()
    order = np.argsort(-distance)
    beyond = np.maximum.accumulate(table.ravel()[order])
    lit = np.append(distance[order], 0)[
        np.searchsorted(beyond, faintest / sources.height.clip(1e-20))
    ]
    s, e1, e2 = sources.shape.T
    reach = np.maximum(
        (lit + 1) * np.exp(s + np.hypot(e1, e2)), start * np.sqrt(spikes.clip(0) / faintest)
    )
    source, place = ball_members(quick_tree(position), sources.position, reach)

    (dx, dy), (xx, yy, xy) = (
        (position[place] - sources.position[source]).T,
        unstretch(sources.shape[source]),
    )
    i, j = (
        np.rint(a).clip(-half, half).astype(np.intp) + half
        for a in (xy * dx + yy * dy, xx * dx + xy * dy)
    )
    far = spikes[source] * start**2 / np.maximum(dx**2 + dy**2, (start / 2) ** 2)
    return source, place, np.maximum(sources.height[source] * table[i, j], far)


def on_a_spike(signal: Image, detail: float, peaks: Peaks, fitted: Sources) -> Mask:
    """Whether a line of light leads from each peak towards a far brighter star."""
    position = np.concatenate([peaks.position, fitted.position])
    height = np.concatenate([peaks.height, fitted.height])
    bright = np.flatnonzero(height > _SPIKE_CONTRAST * peaks.height.min(initial=np.inf))
    if not bright.size:
        return np.zeros(peaks.height.size, bool)
    reach = detail * np.sqrt(height[bright] / peaks.height.min())
    star, knot = ball_members(quick_tree(peaks.position), position[bright], reach)
    star = bright[star]
    step = as_plane(position[star] - position[knot])
    is_near = height[star] > height[knot] * np.maximum(_SPIKE_CONTRAST, squared(step) / detail**2)
    knot, step = knot[is_near], step[is_near, None]

    unit = step / (np.abs(step) + 1e-9)
    longest = np.clip(np.abs(step) / 2, 1.5 * detail, 6 * detail)
    path = as_plane(position[knot])[:, None] + unit * np.linspace(detail, longest[:, 0], 7, axis=1)
    on, left, right = (
        ndimage.map_coordinates(signal, [place.imag, place.real], order=1, mode="nearest")
        for place in (path + side * 1.5j * detail * unit for side in (0, 1, -1))
    )
    is_lit = np.median(on - (left + right) / 2, axis=1) > _SPIKE_SHARE * height[knot]
    return np.bincount(knot, is_lit, peaks.height.size) > 0


def _on_a_ridge(matched: Filter, filtered: Image, row: Index, column: Index) -> Mask:
    """A satellite's trail, a spike or a step in the sky goes on in two opposite directions."""
    half = len(matched.response) // 2
    ray = np.arange(half)[:, None] * _SPOKES
    along = matched.response[
        np.rint(ray.imag).astype(np.intp) + half, np.rint(ray.real).astype(np.intp) + half
    ]
    # Along each spoke, a star has faded at the last place where its response is a fifth.
    faded = half - np.argmax(along[::-1] > 0.2, axis=0)
    steps = np.outer([-1, 1], _RIDGE_STEPS).reshape(-1, 1) * faded * _SPOKES
    up, across = (np.rint(part).astype(np.intp) for part in (steps.imag, steps.real))
    own = matched.response[up.clip(-half, half) + half, across.clip(-half, half) + half].clip(0)

    # One place may be dark, as noise may take one, and a row of stars has a gap on each side.
    peak, spoke = np.divmod(np.arange(row.size * _SPOKES.size), _SPOKES.size)
    n_dark, (height, width) = np.zeros(peak.size, np.intp), filtered.shape
    for k in range(len(steps)):
        i, j = row[peak] + up[k][spoke], column[peak] + across[k][spoke]
        beyond = filtered.take(i.clip(0, height - 1) * width + j.clip(0, width - 1))
        n_dark += beyond / filtered[row, column][peak] - own[k][spoke] <= _RIDGE_SHARE
        if k:
            peak, spoke, n_dark = (values[n_dark < 2] for values in (peak, spoke, n_dark))
    return np.bincount(peak, minlength=row.size) > 0
