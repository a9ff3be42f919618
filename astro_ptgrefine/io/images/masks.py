"""The user's ``mask``: arrays, FITS files or regions, as the pixels to leave out of each frame."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from ...core.arrays import Mask
from ...core.sphere import Array
from ...wcs.adapters import wrap_wcs
from ...wcs.reading import last_line, quietly
from ..packed import compressor_of
from ..paths import user_path
from ..tables.outlines import Outline, read_outlines
from .frame import ImageFrame, open_fits

_REACH = 1.5  # in radii of a frame: an outline that stays further from its centre is not on it


def with_masks(frames: list[ImageFrame], mask: Any) -> list[ImageFrame]:
    """``mask`` is one for all frames, or a list with one or `None` for each.

    A frame that has a problem gets none, unless it is the only one.
    """
    if mask is None:
        return frames
    masks = [mask] * len(frames)
    if _is_list_of_masks(mask) and len(masks := list(mask)) != len(frames):
        raise ValueError(
            f"got {len(masks)} masks for {len(frames)} frames. Give one mask for all, or one "
            "for each science extension of each image, in the same order."
        )
    loaded: dict[int, Any] = {}
    n_chips, n_earlier, masked = Counter(f.exposure for f in frames), Counter[int](), []
    for frame, one in zip(frames, masks, strict=True):
        if one is not None and frame.has_pixels and (frame.problem is None or len(frames) == 1):
            if id(one) not in loaded:
                loaded[id(one)] = _load(one)
            chip = n_earlier[frame.exposure], n_chips[frame.exposure]
            frame = replace(frame, user_mask=_for_frame(loaded[id(one)], frame, *chip))
        n_earlier[frame.exposure] += 1
        masked.append(frame)
    return masked


def is_well_within(mask: Mask, position: Array) -> Mask:
    """Whether the 3 x 3 pixels at each (n, 2) x and y are all masked. One bad pixel is no area."""
    step = np.indices((3, 3)).reshape(2, 1, 9) - 1
    x, y = np.rint(position).astype(np.intp).T[:, :, None] + step
    return mask[y.clip(0, mask.shape[0] - 1), x.clip(0, mask.shape[1] - 1)].all(axis=1)


def _is_list_of_masks(mask: Any) -> bool:
    """As against the rows of one array, or the regions of one mask."""
    if not isinstance(mask, list | tuple) or isinstance(mask, fits.HDUList) or not mask:
        return False
    is_row = isinstance(mask[0], list | tuple | np.ndarray) and np.ndim(mask[0]) == 1
    return not (all(map(_is_region, mask)) or (is_row and not any(map(_is_region, mask[0]))))


def _is_region(item: Any) -> bool:
    """One from the ``regions`` package."""
    return hasattr(item, "contains") and (hasattr(item, "to_pixel") or hasattr(item, "to_sky"))


def _load(mask: Any) -> list[Mask] | tuple[Any, ...]:
    """A list of images, or a tuple of regions."""
    if isinstance(mask, str | os.PathLike):
        return _read(user_path(mask))
    if isinstance(mask, fits.HDUList):
        return [_as_mask(hdu.data) for hdu in mask if hdu.is_image and hdu.data is not None]
    regions = getattr(mask, "regions", [mask] if _is_region(mask) else mask)
    if isinstance(regions, list | tuple) and all(map(_is_region, regions)):
        return tuple(regions)
    has_data = isinstance(mask, NDData) or getattr(mask, "is_image", False)
    return [_as_mask(mask.data if has_data else mask)]


def _read(path: Path) -> list[Mask] | tuple[Any, ...]:
    if not path.is_file():
        raise FileNotFoundError(f"The mask {path} is not a file. Check the path.")
    try:
        with path.open("rb") as stream:
            is_fits = (start := stream.read(6)) == b"SIMPLE" or compressor_of(start)
        if not is_fits:
            return tuple(read_outlines(path))
        with quietly(), open_fits(path) as hdus:
            return _load(hdus)
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(
            f"The mask {path} cannot be read ({last_line(error)}). Give a FITS image or a DS9 "
            "region file."
        ) from None


def _as_mask(values: Any) -> Mask:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"mask must be an array of numbers, a file or regions; got {type(values).__name__}."
        )
    return array != 0


def _for_frame(
    mask: list[Mask] | tuple[Any, ...], frame: ImageFrame, chip: int, n_chips: int
) -> Mask | tuple[Any, ...]:
    if isinstance(mask, tuple):
        if frame.wcs is None and any(map(_is_on_sky, mask)):
            raise ValueError(
                f"The mask has regions on the sky, and {frame.name} has no WCS. Save them in "
                "image coordinates."
            )
        return tuple(shape for region in mask if (shape := _in_pixels(region, frame)) is not None)
    if len(mask) not in (1, n_chips):
        raise ValueError(
            f"The mask has {len(mask)} images, and the file of {frame.name} has {n_chips}. Give "
            "one for all chips, or one for each."
        )
    image = mask[chip if len(mask) > 1 else 0]
    if image.shape not in ((), frame.image_shape):
        raise ValueError(
            f"mask must have the shape of {frame.name}, {frame.image_shape}; got {image.shape}."
        )
    return image


def _is_on_sky(region: Any) -> bool:
    return region.is_on_sky if isinstance(region, Outline) else hasattr(region, "to_pixel")


def _in_pixels(region: Any, frame: ImageFrame) -> Any:
    """None if it lies far from the frame."""
    if not _is_on_sky(region):
        return region
    if not isinstance(region, Outline):
        return region.to_pixel(frame.wcs)
    wcs, (height, width) = wrap_wcs(frame.wcs, frame.name), frame.image_shape
    centre, corner = wcs.to_icrs([width / 2, 0], [height / 2, 0])
    reach = _REACH * np.linalg.norm(corner - centre)
    middle = region.points.mean(axis=0)
    size = np.linalg.norm(region.points - middle, axis=1).max()
    if np.linalg.norm(middle - centre) > reach + size:
        return None
    # A distortion may have no inverse far outside the frame, so distant points are drawn in.
    away = region.points - centre
    away *= np.minimum(reach / np.linalg.norm(away, axis=1, keepdims=True), 1)
    near = (centre + away) / np.linalg.norm(centre + away, axis=1, keepdims=True)
    return replace(region, points=np.column_stack(wcs.from_icrs(near)))
