"""Finding the science frames in whatever the user gave, from headers alone."""

import glob
import math
import os
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from ...wcs.adapters import wrap_wcs
from ...wcs.marks import NOMINAL, mark_on, nominal_problem
from ...wcs.observers import header_observer
from ...wcs.reading import (
    as_header,
    card_value,
    last_line,
    quietly,
    quoted_numbers,
    read_wcs,
    uses_tables,
)
from ...wcs.skyframes import UNREFINED_FRAME
from ...wcs.times import header_epoch
from ..digests import digest
from ..packed import unpack
from ..paths import user_path
from ..raw_fits import RawReader, UnreadableFileError
from ..wholeness import checked_places
from . import roles
from .data_models import embedded_gwcs, is_asdf, read_model
from .frame import OPEN_HDUS_LOCK, ImageFrame, open_fits
from .hints import read_hints
from .history import History, read_history
from .keywords import Keywords

MAX_PIXELS = 16_384**2

_MOST_READERS = 2  # files at once
_MOST_COLOURS = 4  # RGB and alpha
_HDU = (fits.PrimaryHDU, fits.hdu.base.ExtensionHDU)
_IN_MEMORY = (fits.HDUList, *_HDU, NDData, np.ndarray)
_SCALE_KEYS = ("CDELT", "CD1_", "CD2_", "CD00", "PC1_", "PC2_", "PC00")


class _NoWCSError(ValueError):
    """The image has no WCS, as opposed to one that cannot be used."""


def list_images(images: Any, *, to_write: bool = False) -> list[ImageFrame]:
    """One frame for each science image, in input order. A bad input is a frame with a problem.

    Files that are ``to_write`` later are read whole, so that any change by then will show.
    """
    if not (inputs := input_paths(images)):
        raise ValueError("images is empty. Give at least one file, HDU or CCDData.")
    with ThreadPoolExecutor(_MOST_READERS) as readers:
        try:
            return _listed(inputs, readers if to_write else None)
        except BaseException:
            readers.shutdown(cancel_futures=True)
            raise


def _listed(inputs: list[Any], readers: ThreadPoolExecutor | None) -> list[ImageFrame]:
    """The ``readers`` go through the files while the headers are parsed."""
    paths = [item for item in inputs if isinstance(item, Path)]
    beside = {path: roles.files_beside(path.absolute()) for path in paths if path.name}
    in_use = {other for files in beside.values() for other in files.values()}
    basenames = Counter(path.name for path in set(paths))

    frames: list[ImageFrame] = []
    seen: set[str] = set()
    for number, item in enumerate(inputs):
        if isinstance(item, ImageFrame):
            frames.append(item)
        elif not isinstance(item, Path):
            frames += _from_memory(item, number)
        elif item.absolute() not in in_use:
            name = item.name if basenames[item.name] == 1 and item.name else str(item)
            frame = ImageFrame(name, number, item.absolute(), files=beside.get(item, {}))
            if (real := os.path.realpath(item)) in seen:
                frames.append(replace(frame, problem=f"{name} is given twice. Give it once."))
            else:
                frames += _from_file(frame)
                if readers:
                    readers.submit(_note_digest, frame)
            seen.add(real)
    return frames


def _note_digest(frame: ImageFrame) -> None:
    with suppress(OSError, ValueError):  # its problem tells of that
        if frame.source.is_file():
            frame.digests.add(digest(frame.source))


def input_paths(images: Any) -> list[Any]:
    """The inputs one by one: paths, with any patterns expanded, or else images in memory."""
    if hasattr(images, "files_filtered"):  # a ccdproc ImageFileCollection
        return [Path(images.location or "", name) for name in images.files]
    is_names = isinstance(images, np.ndarray) and images.dtype.kind in "OSU"
    is_one = isinstance(images, (str, bytes, os.PathLike, *_IN_MEMORY)) and not is_names
    inputs: list[Any] = []
    for item in [images] if is_one or not np.iterable(images) else images:
        if isinstance(item, str | bytes | os.PathLike):
            path = user_path(item)
            # A pattern that no shell has expanded.
            found = [] if os.path.lexists(path) else sorted(glob.glob(str(path)))  # noqa: PTH207
            inputs += [Path(name) for name in found] or [path]
        elif isinstance(item, (ImageFrame, *_IN_MEMORY)):
            inputs.append(item)
        else:
            raise TypeError(
                "An image must be a path, an HDU, an HDUList, a CCDData, an NDData or a 2-D array, "
                f"and images a list of them or an ImageFileCollection; got {type(item).__name__}."
            )
    return inputs


def _from_file(frame: ImageFrame) -> list[ImageFrame]:
    path, name = frame.source, frame.name
    if roles.is_named_as_companion(path):
        problem = f"{name} is named as an uncertainty or mask image. Give its science file."
        return [replace(frame, problem=problem)]
    try:
        with quietly():
            return [_from_asdf(frame)] if is_asdf(path) else _from_fits(frame)
    except UnreadableFileError as error:
        problem = str(error).replace(str(path), name)
    except FileNotFoundError:
        problem = f"{name} does not exist. Check the path ({path})."
    except IsADirectoryError:
        problem = f"{name} is a folder. Give the files in it, such as {Path(path) / '*.fits'}."
    except Exception as error:  # a damaged file can fail in any way, and must not stop the rest
        reason = last_line(error).split(". ")[0].split(", this file")[0]
        problem = f"{name} cannot be read as FITS ({reason}). Fetch it again, or leave it out."
    return [replace(frame, problem=problem)]


def _from_fits(frame: ImageFrame) -> list[ImageFrame]:
    path = frame.source
    with path.open("rb") as stream:
        is_plain = stream.read(6) == b"SIMPLE"
    if not is_plain:
        with open_fits(path) as hdus, RawReader(path) as reader:
            if reader.compressor and hdus[0].header.get("EXTEND") is not True and len(hdus) == 1:
                return _from_hdus(frame, hdus)  # a lone image shows any damage on loading
        frame = replace(frame, unpacked=unpack(path))
    places = checked_places(path)
    if is_plain and path.stat().st_size > places[-1].stop:
        frame = replace(frame, length=places[-1].stop)
    with open_fits(path, frame.length) as hdus:
        frames = _from_hdus(frame, hdus)
    if is_plain or len(frames) == 1:
        return frames
    needed = (sorted({0, one.hdu or 0, *one.extensions.values()}) for one in frames)
    return [
        replace(one, spans={i: (places[i].start, places[i].stop) for i in numbers})
        for one, numbers in zip(frames, needed, strict=True)
    ]


def _from_asdf(frame: ImageFrame) -> ImageFrame:
    try:
        model = read_model(frame.source)
    except Exception as error:  # as for FITS
        return replace(frame, problem=f"{frame.name} is no usable ASDF image: {last_line(error)}.")
    frame = replace(frame, hdu=0, is_asdf=True)
    return described(frame, model.shape, Keywords(model.cards), "", _sized(model.wcs, model.shape))


def _imaging_gwcs(hdus: Any, shape: tuple[int, ...]) -> Any:
    """That of a JWST image. None for others, and for a grism or a cube, whose FITS WCS is used."""
    for hdu in hdus:
        if hdu.name == "ASDF":
            with suppress(Exception):  # writing tells why it cannot be read
                return wrap_wcs(_sized(embedded_gwcs(hdu.data.tobytes()), shape), "").original
    return None


def _is_refined(gwcs: Any) -> bool:
    return any(re.fullmatch(UNREFINED_FRAME, name) for name in gwcs.available_frames)


def _sized(gwcs: Any, shape: tuple[int, ...]) -> Any:
    if gwcs is not None and gwcs.pixel_n_dim == 2:
        gwcs.pixel_shape = shape[:-3:-1]
    return gwcs


def _from_memory(image: Any, number: int) -> list[ImageFrame]:
    frame = ImageFrame(f"image_{number}", number, image)
    if isinstance(image, np.ndarray):
        return [described(replace(frame, hdu=0), image.shape, Keywords({}), "", None)]
    if isinstance(image, NDData):
        with quietly():
            return [_from_nddata(replace(frame, hdu=0))]
    if not isinstance(image, fits.HDUList):
        # HDUList() would turn a lone extension into a primary HDU, or alter its header.
        frame = replace(frame, source=[image])
    elif isinstance(filename := image.filename(), str):
        frame = replace(frame, name=Path(filename).name)
    try:
        with OPEN_HDUS_LOCK, quietly():
            return _from_hdus(frame, frame.source)
    except Exception as error:  # as for a file, since the HDUs may be read only now
        problem = f"{frame.name} cannot be read ({last_line(error)}). Give its path instead."
        return [replace(frame, problem=problem)]


def _from_nddata(frame: ImageFrame) -> ImageFrame:
    image = frame.source
    keywords, wcs = Keywords(image.meta), image.wcs
    if wcs is None and keywords.get("CTYPE1"):
        wcs = image.meta if isinstance(image.meta, fits.Header) else as_header(image.meta)
    return described(frame, image.data.shape, keywords, "", wcs)


def _from_hdus(frame: ImageFrame, hdus: Any) -> list[ImageFrame]:
    planes = roles.find_planes(hdus)
    science = roles.science_planes(planes)
    if roles.is_marked_as_companion(hdus[0].header):
        problem = f"{frame.name} is a weight or mask image, by its PRODTYPE. Give its science file."
        return [replace(frame, problem=problem)]
    if not science:
        problem = f"{frame.name} holds no science image. Leave it out, or name its extension SCI."
        return [replace(frame, problem=problem)]
    labels = [_label(hdus[plane.index]) for plane in science]
    if len(set(labels)) < len(labels) or "" in labels:
        labels = [str(plane.index) for plane in science]
    gwcs = _imaging_gwcs(hdus, science[0].shape) if len(science) == 1 else None
    frames = []
    for plane, label in zip(science, labels, strict=True):
        one = replace(
            frame,
            name=frame.name if len(science) == 1 else f"{frame.name}[{label}]",
            hdu=plane.index,
            extensions=roles.companions(plane, science, planes),
        )
        keywords = Keywords(plane.header, hdus[0].header)
        extension = label if len(science) > 1 else plane.chip.removeprefix("PRIMARY")
        extension = extension.removeprefix("COMPRESSED")
        tables = hdus if isinstance(hdus, fits.HDUList) else None
        wcs = plane.header if gwcs is None else gwcs
        one = described(one, plane.shape, keywords, extension, wcs, tables)
        if gwcs is not None and one.history.first_header and not _is_refined(gwcs):
            # Release 0.1.0 refined only the FITS WCS, so its record says nothing of this one.
            one = replace(one, history=History(one.history.labels))
        frames.append(one)
    return frames


def _label(hdu: Any) -> str:
    return f"{hdu.name},{hdu.ver}" if hdu.name and "EXTVER" in hdu.header else str(hdu.name)


def described(
    frame: ImageFrame,
    shape: tuple[int, ...],
    keywords: Keywords,
    extension: str,
    wcs: Any,
    hdus: fits.HDUList | None = None,
) -> ImageFrame:
    """Add what the header tells. ``wcs`` is a WCS, a header that should hold one, or None."""
    adapter, wcs_problem, wcs_axes = None, None, [0, 1]
    try:
        adapter = wrap_wcs(_frame_wcs(wcs, hdus, shape, frame.name), frame.name)
        wcs_axes = getattr(adapter, "axes", wcs_axes)
    except (TypeError, ValueError) as error:
        wcs_problem, lacks_wcs = str(error), isinstance(error, _NoWCSError)
    else:
        lacks_wcs = mark_on(adapter.original) == NOMINAL
    has_every_axis = adapter is not None and adapter.original.pixel_n_dim >= len(shape)
    axes = sky_axes(shape, wcs_axes if has_every_axis else None)
    image_shape = tuple(shape[axis] for axis in axes if 0 <= axis < len(shape))
    problem = _shape_problem(frame.name, shape, image_shape)
    frame = replace(
        frame,
        has_pixels=problem is None,
        shape=shape,
        axes=axes,
        detector=keywords.detector(extension, image_shape),
        epoch=(epoch := header_epoch(*map(Keywords, keywords.headers))),
        observer=header_observer(keywords, epoch),
        twist_sigma=keywords.sigma("UNCRTPA"),
        history=read_history(keywords),
    )
    if card := keywords.calibration():
        problem = f"{frame.name} is a dark, bias or flat frame ({card}), so it is left alone."
    if lacks_wcs and not problem and not frame.is_asdf:
        frame = replace(frame, hints=read_hints(keywords))
        problem = wcs_problem or nominal_problem(frame.name)
    if adapter is None:
        return replace(frame, problem=problem or wcs_problem)
    if frame.has_pixels and not has_every_axis and isinstance(adapter.original, WCS):
        adapter.original.pixel_shape = (*image_shape[::-1], *adapter.original.pixel_shape[2:])
    east, north = (_axis_sigma(keywords, adapter.original, axis) for axis in wcs_axes)
    is_cube = math.prod(shape) > math.prod(image_shape) and isinstance(adapter.original, WCS)
    return replace(
        frame,
        has_spectral_axis=is_cube and sum(map(bool, adapter.original.wcs.ctype)) > 2,
        wcs=_celestial(adapter.original, image_shape) if is_cube else adapter.original,
        problem=problem,
        epoch=adapter.epoch if math.isnan(frame.epoch) else frame.epoch,
        pointing_sigma=(east, north),
    )


def _axis_sigma(keywords: Keywords, wcs: Any, axis: int) -> float:
    key = f"CRDER{axis + 1}"
    if keywords.get(key) is None and isinstance(wcs, WCS):
        # CCDData.read moves these cards from the header into the WCS.
        return Keywords(keywords.headers[0], {key: wcs.wcs.crder[axis]}).sigma(
            key, wcs.wcs.cunit[axis]
        )
    return keywords.sigma(key, keywords.get(f"CUNIT{axis + 1}", "deg"))


def _celestial(wcs: WCS, image_shape: tuple[int, ...]) -> WCS:
    """That of a cube's combined planes."""
    plane = wcs.sub(sorted([wcs.wcs.lng + 1, wcs.wcs.lat + 1])) if wcs.naxis > 2 else wcs
    plane.pixel_shape = image_shape[::-1]
    return plane


def sky_axes(shape: tuple[int, ...], wcs_axes: list[int] | None) -> tuple[int, int]:
    """The array's axes y and x. Unless a WCS tells, the last two that are not ones of colours."""
    if wcs_axes is not None:
        return len(shape) - 1 - max(wcs_axes), len(shape) - 1 - min(wcs_axes)
    long = [axis for axis, length in enumerate(shape) if length > _MOST_COLOURS]
    y, x = long[-2:] if len(long) >= 2 else (len(shape) - 2, len(shape) - 1)
    return y, x


def _shape_problem(name: str, shape: tuple[int, ...], image_shape: tuple[int, ...]) -> str | None:
    size = " x ".join(map(str, image_shape[::-1]))
    if len(shape) < 2 or 0 in shape:
        return f"{name} is not a 2-D image: its shape is {shape}. Leave it out."
    if len(image_shape) < 2 or (1 in image_shape and math.prod(shape) > math.prod(image_shape)):
        return f"The two axes of {name} are not both on the sky. Leave it out."
    if math.prod(image_shape) > MAX_PIXELS:
        return (
            f"{name} has {size} pixels, and the limit is {MAX_PIXELS:,} (16,384 squared). Cut it "
            "into tiles, or give a source table of it to refine_pointing."
        )
    return None


def _frame_wcs(wcs: Any, hdus: fits.HDUList | None, shape: tuple[int, ...], name: str) -> Any:
    if isinstance(wcs, fits.Header):
        wcs = _header_wcs(wcs, hdus, name)
    elif isinstance(wcs, WCS):
        wcs = wcs.deepcopy() if any(wcs.wcs.ctype) else None
    if wcs is None:
        raise _NoWCSError(f"{name} has no WCS. Give it one first, by refine_images.")
    # The shape that a WCS remembers may be that of an image since trimmed.
    if isinstance(wcs, WCS) and wcs.naxis <= len(shape):
        wcs.pixel_shape = shape[::-1][: wcs.naxis]
    return wcs


def _header_wcs(header: fits.Header, hdus: fits.HDUList | None, name: str) -> WCS | None:
    if "CTYPE1" not in header and "PLTRAH" not in header:
        return None
    if hdus is None and uses_tables(header):
        raise ValueError(
            f"The WCS of {name} needs distortion tables from other extensions. Give the whole "
            "file or HDUList."
        )
    # Without these, the standard's defaults would pass for a pointing and a pixel scale.
    quoted = quoted_numbers(header)
    numbers = {
        key: value
        for key in header
        if key.startswith(("CRVAL", *_SCALE_KEYS))
        and isinstance(value := quoted.get(key, card_value(header, key)), int | float)
    }
    has_scale = any(value for key, value in numbers.items() if key.startswith(_SCALE_KEYS))
    if "PLTRAH" not in header and not (has_scale and {"CRVAL1", "CRVAL2"} <= set(numbers)):
        raise _NoWCSError(
            f"The WCS of {name} lacks numbers for CRVAL, or for both CD and CDELT. Add those cards."
        )
    try:
        return read_wcs(header, hdus)
    except Exception as error:  # astropy and wcslib raise many kinds
        raise ValueError(
            f"The WCS of {name} cannot be read ({last_line(error)}). Correct its header."
        ) from None
