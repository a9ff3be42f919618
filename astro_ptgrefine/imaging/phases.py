"""Pixel-phase errors, measured from the matches (Anderson & King 2000, PASP 112, 1360).

One frame of undersampled stars cannot tell its true PSF from one that draws every star towards, or
away from, the middle of its pixel. Other frames see the same stars at other phases, and can.
"""

from dataclasses import replace

import numpy as np
from astropy.table import QTable

from ..core.arrays import Frames, Index
from ..core.segments import total
from ..core.sphere import ARCSEC, Array, east_north
from ..extraction.psf import WELL_SAMPLED
from .sources import FrameSources

_SIGNIFICANT = 4  # sigma, of the excess power of all the amplitudes
_OUTLIER_CHI2 = 16
_STEPS = 8


def without_phase_errors(
    sources: FrameSources, matches: QTable, frames: Frames
) -> FrameSources | None:
    """With the error ``a sin(2 pi x) + b cos(2 pi x)`` of each frame and axis taken off.

    None if no such error shows.
    """
    coarse = [i for i, found in sources.extracted.items() if found.fwhm < WELL_SAMPLED]
    frame, row = np.asarray(matches["frame"]), np.asarray(matches["row"])
    own = np.flatnonzero(np.isin(frame, coarse))
    if not own.size:
        return None
    first = np.zeros(len(frames) + 1, np.intp)
    first[np.add(coarse, 1)] = [len(sources.extracted[i].sources) for i in coarse]
    pixel = np.concatenate([sources.extracted[i].sources.position for i in sorted(coarse)])
    waves = _waves(pixel[np.cumsum(first)[frame[own]] + row[own]])
    to_sky = (
        np.stack([frames.jacobian @ axis[..., None] for axis in east_north(frames.centre)], 1)[
            ..., 0
        ]
        / ARCSEC
    )
    offset = np.column_stack([matches["east_after"].value, matches["north_after"].value])
    amplitudes = _fit(
        np.asarray(matches["star"]), offset, matches["error"].value, own, frame[own], waves, to_sky
    )
    if amplitudes is None:
        return None
    mended = dict(sources.extracted)
    for i in coarse:
        old = mended[i].sources
        position = old.position - (_waves(old.position) * amplitudes[i]).sum(axis=-1)
        mended[i] = mended[i]._replace(sources=replace(old, position=position), phase_error=0.0)
    return sources._replace(extracted=mended)


def _waves(pixel: Array) -> Array:
    """(n, 2 axes, 2): the sine and cosine of each phase."""
    return np.stack([np.sin(2 * np.pi * pixel), np.cos(2 * np.pi * pixel)], axis=-1)


def _fit(
    star: Index, offset: Array, error: Array, own: Index, frame: Index, waves: Array, to_sky: Array
) -> Array | None:
    """The (frames, 2, 2) amplitudes, by damped Jacobi steps under a prior learned from them all.

    Parameters
    ----------
    star, offset, error : (matches, ...) ndarray
        Each match's star, its (east, north) offset from the star's other matches, and its error.
    own : (n,) ndarray
        The matches of the undersampled frames. ``frame`` and ``waves`` are of these.
    to_sky : (frames, 2, 2) ndarray
        The step east and north for a pixel in x and in y.
    """
    n_frames, weight = len(to_sky), error**-2.0
    weight /= 1 + (weight * (offset**2).sum(axis=1) / _OUTLIER_CHI2) ** 2
    others = (total(star, weight)[star] - weight)[own, None]
    to_pixels = np.linalg.pinv(to_sky[frame])
    weighted = waves * (weight[own] / (to_pixels**2).sum(axis=(1, 2)) * 2)[:, None, None]

    def by_frame(values: Array) -> Array:
        return total(frame, values.reshape(-1, 4), n_frames).reshape(-1, 2, 2)

    def pull(amplitudes: Array) -> Array:
        moved = np.zeros_like(offset)
        moved[own] = (to_sky[frame] @ (waves * amplitudes[frame]).sum(axis=-1, keepdims=True))[
            ..., 0
        ]
        of_others = (total(star, weight[:, None] * moved)[star] - weight[:, None] * moved)[
            own
        ] / others
        left = to_pixels @ (offset[own] - moved[own] + of_others)[..., None]
        return by_frame(weighted * left)

    information, amplitudes = by_frame(weighted * waves), np.zeros((n_frames, 2, 2))
    known = information > 0
    excess = pull(amplitudes)[known] ** 2 / information[known] - 1
    if excess.sum() < _SIGNIFICANT * np.sqrt(2 * excess.size):
        return None
    prior = information[known].sum() / excess.sum()
    for _ in range(_STEPS):
        amplitudes += 0.6 * (pull(amplitudes) - prior * amplitudes) / (information + prior)
    return amplitudes
