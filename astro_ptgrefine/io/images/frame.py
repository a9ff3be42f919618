"""One science frame: what its header says, and the way to its pixels."""

import io
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty

from ...core.arrays import Mask
from ...wcs.observers import NOWHERE
from ...wcs.reading import card_value, last_line, quietly
from ..packed import Unpacked, open_unpacked, read_span
from ..tables.outlines import covered
from .data_models import read_arrays, read_model
from .flags import read_flags
from .hints import Hints
from .history import History
from .keywords import Keywords
from .pixels import Pixels, assemble
from .roles import find_planes

# The HDUs of a file that the caller opened are read on demand, all through one file position.
OPEN_HDUS_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class ImageFrame:
    """Angles are radians, the epoch is a Julian year, and NaN stands for "not known"."""

    name: str
    exposure: int  # which input it came from
    source: Any = field(repr=False)  # a Path, an HDUList, an NDData or an array
    hdu: int | None = None  # None where the source has no readable image
    detector: str = ""
    wcs: Any = field(default=None, repr=False)
    problem: str | None = None  # why it cannot be refined
    has_pixels: bool = False  # it may load in spite of a problem, such as having no WCS
    hints: Hints | None = None  # only if its one problem is that it has no WCS, or a nominal one
    is_asdf: bool = False  # the file is a data model of Roman's kind, not FITS
    epoch: float = math.nan
    observer: tuple[float, float, float] = NOWHERE  # a spacecraft, in au from the barycentre
    pointing_sigma: tuple[float, float] = (math.nan, math.nan)  # east, north
    twist_sigma: float = math.nan
    extensions: dict[str, int] = field(default_factory=dict)  # of uncertainty and quality, by role
    files: dict[str, Path] = field(default_factory=dict)  # the same, in files of their own
    shape: tuple[int, ...] = ()  # of the stored array
    axes: tuple[int, int] = (0, 1)  # of that array: those that lie on the sky, y and x
    has_spectral_axis: bool = False  # or any other in its WCS, which `wcs` leaves out
    user_mask: Mask | tuple[Any, ...] | None = field(default=None, repr=False)  # or pixel regions
    history: History = field(default=History({}), repr=False)
    # What its file may hold and still be the one that was refined. Empty if that is not known.
    digests: set[str] = field(default_factory=set, repr=False)
    length: int | None = None  # of the file's HDUs, if other bytes follow them
    # In a packed file of several frames, the bytes of each HDU that this one needs.
    spans: dict[int, tuple[int, int]] = field(default_factory=dict, repr=False)
    unpacked: Unpacked | None = field(default=None, repr=False)  # which lasts as long as its frames

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.shape[self.axes[0]], self.shape[self.axes[1]]

    @property
    def has_open_file(self) -> bool:
        """Forked processes would share the place in it."""
        return isinstance(self.source, list) and any(hdu.fileinfo() for hdu in self.source)

    def excluded(self) -> Mask | None:
        """The pixels that the user's mask covers."""
        if isinstance(self.user_mask, tuple):
            return covered(self.user_mask, self.image_shape)
        return None if self.user_mask is None else np.broadcast_to(self.user_mask, self.image_shape)

    def load(self) -> Pixels:
        """Read the pixels. Raises `OSError` or `ValueError`, naming the frame, if that fails."""
        if not self.has_pixels:
            raise ValueError(self.problem)
        if isinstance(self.source, NDData):
            return _load_nddata(self.source, self.axes)
        if isinstance(self.source, np.ndarray):
            return assemble(self.source, {}, Keywords({}), "", self.axes)
        try:
            with quietly(), ExitStack() as stack:
                if not isinstance(self.source, Path):
                    stack.enter_context(OPEN_HDUS_LOCK)
                return _load_asdf(self) if self.is_asdf else self._load_fits(stack)
        except Exception as error:  # each decompressor has exceptions of its own
            remedy = "Keep its file open, or give its path."
            if isinstance(self.source, Path):
                remedy = "The file may be damaged: fetch it again, or leave it out."
            raise OSError(
                f"The pixels of {self.name} cannot be read ({last_line(error)}). {remedy}"
            ) from error

    def _load_fits(self, stack: ExitStack) -> Pixels:
        hdus = self.source
        # A map of the file is quickest, but beside copies of all its planes it doubles the memory.
        # A cube is always mapped, since its planes are taken one at a time.
        is_ours = isinstance(hdus, Path) and len(self.shape) == 2 and bool(self.extensions)
        if self.spans:
            content = b"".join(read_span(hdus, *span) for span in self.spans.values())
            hdus = dict(zip(self.spans, fits.HDUList.fromstring(content), strict=True))
        elif isinstance(hdus, Path):
            hdus = stack.enter_context(open_fits(hdus, self.length, maps=not is_ours))
        hdu = hdus[self.hdu]
        keywords = Keywords(hdu.header, hdus[0].header)
        blank, zero = (card_value(hdu.header, key) for key in ("BLANK", "BZERO"))
        raw = _native(hdu.data) if is_ours else hdu.data
        if isinstance(blank, int) and raw.dtype.kind in "iu":  # astropy blanks only floats
            raw = np.ma.masked_where(raw == blank + (zero or 0), raw, copy=False)

        extras = {}
        for role, path in self.files.items():
            others = stack.enter_context(open_fits(path))
            alike = [plane.index for plane in find_planes(others) if plane.shape == raw.shape]
            if len(alike) == 1 or self.hdu in alike:
                extras[role] = np.array(others[alike[0] if len(alike) == 1 else self.hdu].data)
        for role, index in self.extensions.items():
            extras[role] = _native(hdus[index].data) if is_ours else hdus[index].data
        if "quality" in self.extensions:
            own = Keywords(hdus[self.extensions["quality"]].header, hdu.header, hdus[0].header)
            extras |= read_flags(extras["quality"], own)
        unit = str(keywords.get("BUNIT", ""))
        return assemble(raw, extras, keywords, unit, self.axes, copy=not is_ours)


@contextmanager
def open_fits(
    path: Path, length: int | None = None, *, maps: bool = True
) -> Iterator[fits.HDUList]:
    """Like `astropy.io.fits.open`, but the file is closed even if it is not FITS.

    Bytes beyond ``length`` are hidden, since astropy would search them slowly for a header.
    """
    with (
        open_unpacked(path) or path.open("rb") as stream,
        fits.open(
            stream if length is None else io.BytesIO(stream.read(length)),
            memmap=None if maps else False,
        ) as hdus,
    ):
        yield hdus


def _native(array: Any) -> Any:
    """In this machine's byte order, with no copy if it may be changed."""
    array = array if array.flags.writeable else array.copy()
    return (
        array
        if array.dtype.isnative
        else array.byteswap(inplace=True).view(array.dtype.newbyteorder())
    )


def _load_asdf(frame: ImageFrame) -> Pixels:
    arrays, keywords = read_arrays(frame.source), Keywords(read_model(frame.source).cards)
    if "quality" in arrays:
        arrays |= read_flags(arrays["quality"], keywords)
    raw = arrays.pop("science")
    return assemble(raw, arrays, keywords, str(keywords.get("BUNIT", "")), frame.axes)


def _load_nddata(image: NDData, axes: tuple[int, int]) -> Pixels:
    extras = {}
    if image.mask is not None:
        extras["quality"] = np.broadcast_to(image.mask, image.data.shape)
    if image.uncertainty is not None and image.uncertainty.uncertainty_type != "unknown":
        with np.errstate(invalid="ignore", divide="ignore"):
            sigma = image.uncertainty.represent_as(StdDevUncertainty)
        scale = sigma.unit.to(image.unit) if sigma.unit and image.unit else 1
        extras["sigma"] = np.broadcast_to(sigma.array * scale, image.data.shape)
    keywords = Keywords(image.meta)
    unit = str(image.unit or keywords.get("BUNIT", ""))
    return assemble(np.asanyarray(image.data), extras, keywords, unit, axes)
