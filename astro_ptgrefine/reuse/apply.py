"""Carrying a solution to other images of the same exposures."""

import copy
from collections.abc import Iterable, Sequence
from functools import cache, partial
from numbers import Integral
from typing import Any

import numpy as np

from ..core.quiet import isolate_warnings
from ..core.sphere import norm
from ..inputs.kinds import ImageLike
from ..io.images import ImageFrame, list_images
from ..report import warn
from ..result import Refinement
from ..wcs.adapters import wrap_wcs
from ..wcs.base import pixel_grid
from .applied_result import Carry, applied_result
from .pairing import REMEDY, Pairing
from .starts import Start, first_wcs, is_same_mark, mark_of, starts_of

__all__ = ["apply_solution"]

_FURTHEST = 1.25  # radii of a frame, beyond which its polynomial would run wild
_WORST_MISS = 0.1  # pixels, by which a WCS may fail to hold its correction


@isolate_warnings
def apply_solution(
    result: Refinement,
    images: ImageLike | Iterable[ImageLike],
    *,
    frames: int | Sequence[int] | None = None,
) -> Refinement:
    """Give other images the corrections of a refinement.

    The correction is one of the sky, so the images need not share the pixels of the frames that
    were refined: they may be other bands, grism frames, cubes, cutouts or binned copies. Their WCS
    must have had the same error. No pixel is read, and no image gets a correction twice.

    Parameters
    ----------
    result : `Refinement`
        From `refine_images`, `refine_pointing` or `Refinement.read`.
    images : path, HDU, HDUList, `~astropy.nddata.NDData`, a list of them, or ImageFileCollection
        As for `refine_images`. Each science extension is a frame.
    frames : int or sequence of int, optional
        For each of those, or for all, the number of the frame of ``result`` whose correction it
        gets. By default, that of the same exposure; see :ref:`pairing`.

    Returns
    -------
    `Refinement`
        Of these images, for `write_images`. Its errors are those at their own centres, its column
        ``from_frame`` tells how they were paired, and it has no matches.

    Raises
    ------
    ValueError
        If no image can be paired.

    Warns
    -----
    NotRefinedWarning
        Some images keep their WCS, since they could not be paired or their frame was not refined.

    Examples
    --------
    >>> from astropy.nddata import Cutout2D, NDData
    >>> from astro_ptgrefine import apply_solution, refine_images
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(2, 1)
    >>> hdus = list(mosaic.render())
    >>> result = refine_images(hdus, mosaic.reference)
    >>> part = Cutout2D(hdus[1].data, (60, 80), 41, wcs=mosaic.wcs[1])
    >>> applied = apply_solution(result, NDData(part.data, wcs=part.wcs), frames=[1])
    >>> place = applied.wcs[0].pixel_to_world(20, 20)
    >>> print(place.separation(result.wcs[1].pixel_to_world(60, 80)).to("mas").round(2).value)
    0.0
    """
    if not isinstance(result, Refinement):
        raise TypeError(
            f"result must be a Refinement; got {type(result).__name__}. Open a saved one with "
            "Refinement.read."
        )
    listed = list_images(images, to_write=True)
    starts = cache(partial(starts_of, result))
    carries = []
    for image, source in zip(listed, _sources(result, listed, frames, starts), strict=True):
        if isinstance(source, str):
            carries.append(Carry(-1, copy.deepcopy(image.wcs), source))
            continue
        try:
            carries.append(_carried(result, source, starts(source), image))
        except ValueError as error:
            carries.append(Carry(source, copy.deepcopy(image.wcs), str(error).rstrip(".")))
    applied = applied_result(result, listed, carries)
    warn.raise_all(warn.about_frames(applied.frames), level=4)
    return applied


def _sources(
    result: Refinement, images: list[ImageFrame], frames: Any, starts: Any
) -> list[int | str]:
    """For each image its frame of the solution, or else why it has none."""
    if frames is not None:
        numbers = _checked(frames, len(images), len(result.wcs))
        found = [image.problem or number for image, number in zip(images, numbers, strict=True)]
    elif result._images is None:
        raise ValueError(
            "This solution is from source tables, so it does not know its exposures. Give frames, "
            "with the number of a frame for each image."
        )
    else:
        pairing = Pairing(result._images, result._corners, starts)
        found = [image.problem or _paired(pairing, image) for image in images]
    if all(isinstance(source, str) for source in found):
        raise ValueError(f"No image can take the solution: {str(found[0]).rstrip('.')}.")
    return found


def _paired(pairing: Pairing, image: ImageFrame) -> int | str:
    try:
        return pairing.frame_for(image)
    except LookupError as error:
        return str(error)


def _checked(frames: Any, n_images: int, n_frames: int) -> list[int]:
    numbers = list(frames) if np.iterable(frames) else [frames] * n_images
    if len(numbers) != n_images:
        raise ValueError(
            f"frames has {len(numbers)} numbers for {n_images} images. Give one for each science "
            "extension of each image, in the same order."
        )
    for number in numbers:
        is_whole = isinstance(number, Integral) and not isinstance(number, bool)
        if not (is_whole and -n_frames <= number < n_frames):
            raise ValueError(f"frames must be numbers from 0 to {n_frames - 1}; got {number!r}.")
    return [int(number) % n_frames for number in numbers]


def _carried(result: Refinement, source: int, starts: list[Start], image: ImageFrame) -> Carry:
    """Raises `ValueError`, with a status, if the image cannot take the correction."""
    row = result._rows[source]
    name = row["name"] if "name" in row.colnames else f"frame {source}"
    if not row["refined"]:
        raise ValueError(f"it goes with {name}, which was not refined: {row['status']}")
    if not starts:
        raise ValueError(
            f"{name} had no WCS, or that was altered after the refinement, so it has no correction "
            "to pass on. Refine them together"
        )
    wcs = wrap_wcs(image.wcs, image.name)
    same = [start for start in starts if is_same_mark(start.mark, mark_of(wcs))]
    if not same:
        if is_same_mark(mark_of(wrap_wcs(result.wcs[source], name)), mark_of(wcs)):
            return Carry(source, wcs.copy())  # it has this correction already
        if (first := first_wcs(image.wcs, image)) is None or not starts[-1].is_first:
            raise ValueError(
                f"{image.name if first is None else name} was binned or resampled after another "
                "refinement, so its first WCS is lost. Make it again from the original file"
            )
        wcs = wrap_wcs(first, image.name)
    correction = (same[0] if same else starts[-1]).correction
    reach = np.nanmax(norm(wcs.to_icrs(*pixel_grid(wcs.extent(), 3)) - correction.centre))
    if correction.degree > 1 and reach > _FURTHEST * correction.radius:
        raise ValueError(
            f"{image.name} reaches beyond {name}, whose distortion is not known there. {REMEDY}, "
            "or refine with fit='affine'"
        )
    new, miss = correction.applied_to(wcs)
    if miss > _WORST_MISS:
        raise ValueError(
            f"the WCS of {image.name} cannot hold the distortion of {name}, and would be "
            f"{miss:.2g} pixels off. Refine with fit='affine'"
        )
    return Carry(source, new, miss=miss)
