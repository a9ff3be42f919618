"""Sources, and the image that they make.

A source adds ``height * psf(unstretch(shape) @ (pixel - position))`` to the pixels of a disc. All
work is done on batches of sources with discs of one radius, as (sources, pixels) arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Index, Mask, Rows
from ..core.sphere import Array
from . import kernels
from .kernels import layouts
from .psf import PSF, Image, unstretch

RADII = np.unique(np.rint(3 * 1.3 ** np.arange(15))).astype(np.intp)  # few, for large batches
_FAINTEST_LIGHT = 0.3  # sigma of a pixel: a disc reaches to where its source is fainter
_FAINTEST_ON_NEBULA = 10  # where the waves that are fitted take up the rest
_BATCH_PIXELS = 60_000  # so that the arrays of a batch stay in the cache
# A neighbour's light is known to this share, as its own errors and its shape are not allowed for.
_NEIGHBOUR_ERROR = 0.03


@dataclass(frozen=True)
class Sources(Rows):
    position: Array  # (n, 2): x and y
    height: Array
    shape: Array  # (n, 3): its stretch from the PSF; see psf.py
    sky: Array  # (n, 3): what is left of the sky under it, and the slopes of that in x and y
    tint: Array  # (n, 3): under colour filters, its share of each of the three chequer patterns
    hole: Array  # the radius of its saturated or missing core
    clutter: Array  # the variance of the sky on its scale, over that of the pixels' noise
    nebula: Array  # the strength of one under it, in units of that variance; mostly zero
    radius: Index  # of its disc

    @classmethod
    def at(cls, position: Array, height: Array, hole: Array | float = 0.0) -> Self:
        n = len(position)
        (shape, sky, tint), ones = np.zeros((3, n, 3)), np.ones(n)
        return cls(
            position, height, shape, sky, tint, hole * ones, ones, 0 * ones, np.zeros(n, np.intp)
        )

    def with_radius(self, radius: int) -> Self:
        return replace(self, radius=np.full(len(self), radius))

    def with_rows(self, rows: Index, new: Self) -> Self:
        columns = {name: values.copy() for name, values in vars(self).items()}
        for name, values in columns.items():
            values[rows] = getattr(new, name)
        return replace(self, **columns)


class LightNoise(NamedTuple):
    """A pixel with the light L gains the variance ``per_light * L + (roughness * L)**2``.

    With the light S of a source of height h, it also gains ``misfit**2 * h * S``.
    """

    per_light: float  # one over the gain
    roughness: float  # of the flat field, and of the PSF as a model
    misfit: float = 0.0  # of a first model, which is relatively worse in the wings


@dataclass(frozen=True)
class Discs:
    """The pixels of a batch of sources. Arrays are (sources, pixels)."""

    pixel: Index  # flat, and 0 outside the image
    inside: Mask
    x: Image  # the offset from the source, unstretched
    y: Image
    value: Image  # the PSF there, and its slopes
    slope_x: Image
    slope_y: Image
    patterns: list[Image]  # the chequer patterns, if there are colour filters
    tint: Image | float  # the factor that these give


@dataclass
class Scene:
    """An image, and the model of it. `light` is updated in place as sources are drawn."""

    signal: Image
    sigma: Image  # of the sky
    valid: Mask
    psf: PSF
    noise: LightNoise
    is_bayer: bool = False
    light: Image = field(init=False)

    def __post_init__(self) -> None:
        self.light = np.zeros(self.signal.shape, np.float32)

    def start_afresh(self, psf: PSF, noise: LightNoise) -> None:
        """With no source drawn."""
        self.psf, self.noise = psf, noise
        self.light.fill(0)

    def sky_variance(self, pixel: Index) -> Image:
        """At these flat indices. It is infinite at bad pixels."""
        return np.where(self.valid.take(pixel), self.sigma.take(pixel) ** 2, np.float32(np.inf))

    def draw(self, sources: Sources, sign: int = 1) -> None:
        if kernels.are_built:
            scene = layouts.scene_of(self, sources.radius.max(initial=0))
            table = layouts.packed(sources)[np.argsort(sources.radius, kind="stable")]
            kernels.call("draw", scene, table, len(table), sign)
            return
        for rows in batches(sources):
            some = sources.take(rows)
            discs = self.discs(some)
            np.add.at(self.light.ravel(), discs.pixel.ravel(), sign * light_of(some, discs).ravel())

    def with_radii(self, sources: Sources, sky_sigma: float) -> Sources:
        """With discs that hold each one's light, and enough sky."""
        psf, (s, e1, e2) = self.psf, sources.shape.T
        faintest = (
            np.where(sources.nebula > 0, _FAINTEST_ON_NEBULA, _FAINTEST_LIGHT)
            * sky_sigma
            / np.maximum(sources.height, 1e-30)
        )
        lit = np.searchsorted(-psf.envelope, -faintest)
        stretch = np.maximum(np.exp(s + np.hypot(e1, e2)), 1)
        radius = np.maximum(lit * stretch, psf.fit_radius * stretch**0.7 + sources.hole)
        rung = np.searchsorted(RADII, 0.9 * radius).clip(max=RADII.size - 1)
        return replace(sources, radius=RADII[rung])

    def discs(self, sources: Sources) -> Discs:
        """For sources of one radius."""
        (height, width), radius = self.signal.shape, int(sources.radius[0])
        across, up = disc(radius)
        middle = np.rint(sources.position).astype(np.intp)
        pixel = (middle[:, 1] * width + middle[:, 0])[:, None] + (up * width + across)
        inside = np.ones(pixel.shape, bool)
        cut = ((middle < radius) | (middle >= [width - radius, height - radius])).any(axis=1)
        if cut.any():
            column, row = middle[cut, :1] + across, middle[cut, 1:] + up
            inside[cut] = (column >= 0) & (column < width) & (row >= 0) & (row < height)
            pixel[cut] *= inside[cut]

        start = (middle - sources.position).astype(np.float32)
        x, y = start[:, :1] + across.astype(np.float32), start[:, 1:] + up.astype(np.float32)
        if sources.shape.any():
            xx, yy, xy = unstretch(sources.shape).astype(np.float32)[..., None]
            x, y = xx * x + xy * y, xy * x + yy * y
        patterns: list[Image] = []
        tint: Image | float = 1.0
        if self.is_bayer:
            a, b = (
                (1 - 2 * ((middle[:, [k]] + step) % 2)).astype(np.float32)
                for k, step in enumerate((across, up))
            )
            patterns = [a, b, a * b]
            tint = 1 + np.einsum("nk,knp->np", sources.tint.astype(np.float32), patterns)
        return Discs(pixel, inside, x, y, *self.psf.at(x, y), patterns, tint)

    def pixel_variance(self, sky: Image, light: Image, own: Image, height: Array) -> Image:
        """With all the ``light`` on the pixels, of which ``own`` is a source's of that height."""
        light, (per_light, roughness, misfit) = np.maximum(light, 0), map(float, self.noise)
        of_model = (misfit**2 * height).astype(np.float32) * np.abs(own)
        of_neighbours = (max(roughness, _NEIGHBOUR_ERROR) * (light - own)) ** 2
        return sky + light * (per_light + roughness**2 * light) + of_model + of_neighbours


def light_of(sources: Sources, discs: Discs) -> Image:
    return sources.height.astype(np.float32)[:, None] * discs.value * discs.tint * discs.inside


def batches(sources: Sources) -> Iterator[Index]:
    """Rows of one radius at a time, the largest first. Those on a nebula go by themselves."""
    kind = 2 * sources.radius + (sources.nebula > 0)
    for one in np.unique(kind)[::-1].tolist():
        rows, radius = np.flatnonzero(kind == one), one // 2
        yield from np.array_split(
            rows, min(rows.size * disc(radius)[0].size // _BATCH_PIXELS + 1, rows.size)
        )


@cache
def disc(radius: int) -> tuple[Index, Index]:
    """The steps in x and y to the pixels within a radius. Reversed, they are their opposites."""
    up, across = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    within = across**2 + up**2 <= radius * (radius + 1)
    return across[within], up[within]
