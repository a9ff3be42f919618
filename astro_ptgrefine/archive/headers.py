"""The frames of one entry, from its headers alone."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from ..catalog.labels import as_text
from ..io.images import ImageFrame, list_images
from ..io.images.frame import open_fits
from ..io.images.keywords import Keywords
from ..io.images.listing import described
from ..io.packed import compressor_of
from ..io.tables.text import decode
from ..wcs.reading import last_line, quietly
from .entries import Entry
from .settings import Settings

# The first set that a header has anything for gives the label.
_FILTER_KEYS = (
    ("FILTER", "PUPIL"),
    ("FILTER1", "FILTER2"),
    ("FILTNAM1", "FILTNAM2"),
    *((key,) for key in ("FILTNAME", "FILTERS", "ESO INS FILT1 NAME", "BAND", "CHNLNUM")),
)
_VISIT_KEYS = tuple((key,) for key in ("VISIT_ID", "VISITID", "AORKEY", "VISIT"))
_SIZE_KEYS = (("ZNAXIS1", "ZNAXIS2"), ("IMAGEW", "IMAGEH"), ("NAXIS1", "NAXIS2"))
_LARGEST_HEADER = 10_000_000  # bytes
_CARD, _BLOCK = 80, 2880
_END = b"END".ljust(_CARD)


class Described(NamedTuple):
    frame: ImageFrame
    filter: str = ""
    visit: str = ""
    table: Path | None = None  # the file with its sources; None if they must be extracted


def describe(entry: Entry, settings: Settings) -> list[Described]:
    """A file that cannot be used gives one frame with a problem."""
    try:
        with quietly():
            found = _frames(entry)
    except Exception as error:  # a damaged file can fail in any way
        reason = getattr(error, "strerror", None) or last_line(error)
        problem = f"{entry.name} cannot be read: {reason}."
        if isinstance(error, IsADirectoryError):
            pattern = Path(entry.name) / "*.fits"
            problem = f"{entry.name} is a folder. Give the files in it, such as {pattern}."
        return [Described(ImageFrame(entry.name, 0, entry.path, problem=problem))]
    return [
        Described(
            frame,
            _label(keywords, [settings.filter_keys] if settings.filter_keys else _FILTER_KEYS),
            _label(keywords, [settings.visit_keys] if settings.visit_keys else _VISIT_KEYS),
            entry.table or (None if isinstance(frame.source, Path) else entry.path),
        )
        for frame, keywords in found
    ]


def _label(keywords: Keywords, choices: Sequence[Sequence[str]]) -> str:
    for keys in choices:
        values = [text for key in keys if (text := as_text(keywords.get(key)))]
        if values:
            # An empty slot of a filter wheel is no part of the filter's name.
            real = [text for text in values if not text.upper().startswith(("CLEAR", "N/A"))]
            return "_".join(real or values[:1])
    return ""


def _frames(entry: Entry) -> list[tuple[ImageFrame, Keywords]]:
    if not _is_text(entry.path):
        with open_fits(entry.path) as hdus:
            primary = hdus[0].header
            if any(hdu.is_image and hdu.header.get("NAXIS", 0) >= 2 for hdu in hdus):
                frames = list_images(entry.path)
                return [(f, Keywords(hdus[f.hdu or 0].header, primary)) for f in frames]
            headers = _embedded_headers(hdus)
    else:
        primary, headers = fits.Header(), _text_headers(entry.path)
        if headers and entry.table is None:
            raise ValueError(
                "it is a header with no pixels. Give its source list too: with --catalogs, or "
                "after it on its line of the --list file"
            )
    if not headers:
        raise ValueError(
            "it has no image and no WCS. If it is a source list, give its image or header "
            "too: with --catalogs, or before it on its line of the --list file"
        )
    names = [f"{entry.path.name}[{k}]" for k in range(1, len(headers) + 1)]
    return [
        (_header_frame(header, primary, name), Keywords(header, primary))
        for header, name in zip(headers, names if names[1:] else [entry.path.name], strict=True)
    ]


def _is_text(path: Path) -> bool:
    """A FITS file that is nothing but a header counts as text."""
    with path.open("rb") as file:
        block = file.read(_BLOCK)
        if not block.startswith(b"SIMPLE  ="):
            return not (compressor_of(block) or block.startswith(b"PK"))
        if b"\n" in block or b"\r" in block:
            return True
        while block and _END not in (block[k : k + _CARD] for k in range(0, _BLOCK, _CARD)):
            block = file.read(_BLOCK)
        return not file.read(_BLOCK).strip()


def _text_headers(path: Path) -> list[fits.Header]:
    """The headers with a WCS in a text file, where an END card closes each."""
    with path.open("rb") as file:
        lines = decode(file.read(_LARGEST_HEADER)).strip().splitlines()
    if len(lines) == 1:
        lines = [lines[0][k : k + _CARD] for k in range(0, len(lines[0]), _CARD)]
    return _with_wcs(lines)


def _with_wcs(lines: Sequence[str]) -> list[fits.Header]:
    blocks: list[list[str]] = [[]]
    for line in (line.expandtabs().strip() for line in lines):
        if line == "END":
            blocks.append([])
        elif line:
            blocks[-1].append(line[:_CARD].encode("ascii", "replace").decode().ljust(_CARD))
    blocks = [block for block in blocks if any(card.startswith("CTYPE1") for card in block)]
    headers = [fits.Header.fromstring("".join(block)) for block in blocks]
    for header in headers:
        _require_readable(header)
    return headers


def _require_readable(header: fits.Header) -> None:
    """wcslib passes over a card that it cannot parse, and would give a wrong WCS in silence."""
    numeric = ("CRVAL", "CRPIX", "CDELT", "CROTA", "CD1_", "CD2_", "PC1_", "PC2_", "PV1_", "PV2_")
    keywords = Keywords(header)
    for key in header:
        if key.startswith(numeric) and not isinstance(keywords.get(key), int | float):
            raise ValueError(f"its {key.split()[0]} card does not hold a number. Correct it")
    if missing := [key for key in ("CRPIX1", "CRPIX2", "CTYPE2") if key not in header]:
        raise ValueError(f"its WCS has no {missing[0]} card. Add it")


def _embedded_headers(hdus: fits.HDUList) -> list[fits.Header]:
    """The image headers that a source list carries: as SExtractor does, or as its own cards."""
    if ldac := [hdu for hdu in hdus if hdu.name == "LDAC_IMHEAD"]:
        return [h for hdu in ldac for h in _with_wcs(np.ravel(hdu.data[0][0]).tolist())]
    return [h.header for h in hdus[1:] if "CTYPE1" in h.header] or [
        h.header for h in hdus[:1] if "CTYPE1" in h.header
    ]


def _header_frame(header: fits.Header, primary: fits.Header, name: str) -> ImageFrame:
    """Read a header just as if it had pixels."""
    size: Any = None
    own, is_table = Keywords(header), "TFIELDS" in header
    for keys in _SIZE_KEYS[:-1] if is_table else _SIZE_KEYS:  # a table's NAXISn are its own
        if size is None and all(values := [own.positive(key) for key in keys]):
            size = [int(value or 0) for value in values]
    chip = f"{name.partition('[')[2]}{size}"
    frame = described(ImageFrame(name, 0, None), (2, 2), Keywords(header, primary), chip, header)
    if frame.wcs is not None:
        frame.wcs.pixel_shape = size and size + [1] * (frame.wcs.naxis - 2)
    return replace(frame, has_pixels=False)
