"""The lists of images and tables, and what the headers say."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.sphere import Array
from ..io.images import list_images
from ..io.images.frame import open_fits
from ..wcs.cards import matching
from ..wcs.fits_adapter import FitsAdapter
from ..wcs.reading import card_value, quietly
from .parameters import Parameters, label
from .pointing import Pointing
from .status import CommandError, Status
from .text import read_lines, require_file

IDENTIFIERS = ("AORKEY", "DCEID", "EXPID", "CHNLNUM", "SCLK_OBS", "EXPTIME")


@dataclass(frozen=True)
class Image:
    name: str  # as listed
    table: str
    hdu: int
    wcs: FitsAdapter
    pointing: Pointing
    sigma: Array  # radians east, north and in twist; NaN where the header has none
    has_cd: bool
    identifiers: dict[str, Any]

    @property
    def path(self) -> Path:
        """The file itself, not a link to it."""
        return Path(self.name).resolve()


def read_images(parameters: Parameters) -> list[Image]:
    names = read_list(parameters.image_list, f"the image list {label('image_list')}")
    tables = read_list(parameters.table_list, f"the table list {label('table_list')}")
    if len(names) != len(tables):
        raise CommandError(
            Status.BAD_INPUT,
            f"The lists differ in length: {parameters.image_list} names {len(names)} images, and "
            f"{parameters.table_list} names {len(tables)} tables. Give one table for each image.",
        )
    for listed, path in [(names, parameters.image_list), (tables, parameters.table_list)]:
        for name in listed:
            require_file(name, f"named in {path}")
    first_place: dict[str, int] = {}
    for place, name in enumerate(names):
        if first_place.setdefault(os.path.realpath(name), place) != place:
            message = f"{parameters.image_list} names {name} twice. List each image once."
            raise CommandError(Status.BAD_INPUT, message)
    return [_read_image(name, table) for name, table in zip(names, tables, strict=True)]


def find_reference_image(parameters: Parameters, images: list[Image]) -> int | None:
    """The place in the list of the image that the user wants held fixed."""
    if parameters.is_absolute or not parameters.reference_image:
        return None
    wanted = Path(parameters.reference_image).resolve()
    for place, image in enumerate(images):
        if image.path == wanted:
            return place
    raise CommandError(
        Status.BAD_PARAMETER,
        f"{label('reference_image')} is {parameters.reference_image}, which is not among the "
        f"images of {parameters.image_list}.",
    )


def read_list(path: str, role: str) -> list[str]:
    lines = (line.strip() for line in read_lines(path, role))
    if not (names := [line for line in lines if line and not line.startswith("#")]):
        raise CommandError(Status.BAD_INPUT, f"{path}, {role}, is empty. List one file a line.")
    return names


def _read_image(name: str, table: str) -> Image:
    frame, *others = list_images([Path(name).absolute()])
    if others:
        raise ValueError(
            f"{name} holds {len(others) + 1} images, and pointingrefine takes one a file. Split "
            "it, or use the ptgrefine command."
        )
    if frame.problem or frame.hdu is None:
        raise ValueError(frame.problem)
    if np.prod(frame.shape) > np.prod(frame.image_shape):
        raise ValueError(f"{name} is a cube. Combine its planes, or use the ptgrefine command.")
    with quietly(), open_fits(Path(name)) as hdus:
        header = hdus[frame.hdu].header
    wcs = FitsAdapter(frame.wcs, name)
    return Image(
        name,
        table,
        frame.hdu,
        wcs,
        Pointing.of(header, wcs),
        np.array([*frame.pointing_sigma, frame.twist_sigma]),
        bool(matching(header, r"CD[12]_[12]")),
        {key: card_value(header, key) for key in IDENTIFIERS},
    )
