"""Pair ready-made source tables with the frames of image files."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from astropy.table import Table

from ..io.images import ImageFrame
from ..io.tables import read_tables
from .messages import explain

_IMAGE_SUFFIX = re.compile(r"(\.(fits?|fts))?(\.(fz|gz|bz2|xz))?$", re.IGNORECASE)


def attach_tables(
    frames: list[ImageFrame], tables: list[str], suffix: str | None
) -> tuple[list[ImageFrame], list[Table | None]]:
    """The frames and a table for each. A frame whose table cannot be read gets a problem."""
    chips: dict[int, list[int]] = defaultdict(list)
    for index, frame in enumerate(frames):
        chips[frame.exposure].append(index)
    owners = list(chips.values())
    images = [frames[indices[0]].source for indices in owners]
    if suffix is not None:
        paths = [_beside(image, suffix) for image in images]
    elif len(tables) == len(images):
        paths = in_order_of(images, [Path(table) for table in tables])
    elif len(tables) == len(frames):
        owners, paths = [[index] for index in range(len(frames))], list(map(Path, tables))
    else:
        raise ValueError(
            f"--catalogs has {len(tables)} tables for {len(images)} images with {len(frames)} "
            "frames. Give one for each image or for each frame, or use --catalog-suffix."
        )

    frames = list(frames)
    found: list[Table | None] = [None] * len(frames)
    for indices, path in zip(owners, paths, strict=True):
        try:
            for index, table in zip(indices, _read(path, len(indices)), strict=True):
                found[index] = table
        except (OSError, ValueError) as error:
            for index in indices:
                problem = f"{frames[index].name} has no source table. {explain(error)}"
                earlier = frames[index].hints is None and frames[index].problem
                frames[index] = replace(frames[index], problem=earlier or problem, hints=None)
    return frames, found


def _stem(image: Path) -> str:
    return _IMAGE_SUFFIX.sub("", image.name)


def _beside(image: Path, suffix: str) -> Path:
    in_place, after = image.parent / (_stem(image) + suffix), image.parent / (image.name + suffix)
    return after if after.exists() and not in_place.exists() else in_place


def in_order_of(images: list[Path], tables: list[Path]) -> list[Path]:
    """By name where the names tell: a neighbour's table would match, and move the frame wrongly."""
    place = {_stem(image): index for index, image in enumerate(images)}
    named = [_namesake(table.name, place) for table in tables]
    if len(place) < len(images) or all(owner in (None, i) for i, owner in enumerate(named)):
        return tables
    if len(set(named) - {None}) < len(images):
        i, owner = next((i, o) for i, o in enumerate(named) if o is not None and o != i)
        raise ValueError(
            f"{tables[i]} is named after {images[owner].name} but is in the place of "
            f"{images[i].name}. Give --catalogs in the order of the images."
        )
    by_owner = dict(zip(named, tables, strict=True))
    return [by_owner[index] for index in range(len(images))]


def _namesake(name: str, place: dict[str, int]) -> int | None:
    """The image with the longest stem that is a run of whole words in ``name``."""
    breaks = [found.start() for found in re.finditer(r"[\W_]", name)]
    runs = (name[start + 1 : end] for start in [-1, *breaks] for end in [*breaks, len(name)])
    return place.get(max((run for run in runs if run in place), key=len, default="/"))


def _read(path: Path, count: int) -> list[Table]:
    tables = read_tables(path)
    if len(tables) != count:
        raise ValueError(
            f"{path} has {len(tables)} tables, and the image {count} frames. Give one table for "
            "each science extension."
        )
    return tables
