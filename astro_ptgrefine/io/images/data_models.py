"""The data models of JWST and Roman: an ASDF tree, inside a FITS file or by itself."""

import copy
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.time import Time

from ...core.quiet import quiet
from ...wcs.reading import last_line
from ..asdf_text import MAGIC, check_whole

RECORD = "ptgrefine"  # the item of ``meta`` that stands for the PTGR cards
INSTALL = "pip install 'astro_ptgrefine[jwst]' or 'astro_ptgrefine[roman]'"

# The items of ``meta`` that stand for FITS cards.
_CARDS = {
    "TELESCOP": "telescope",
    "INSTRUME": "instrument.name",
    "DETECTOR": "instrument.detector",
    "BUNIT": "bunit_data",
    "EXP_TYPE": "exposure.type",
    "EXPID": "observation.observation_id",
    "MJD-AVG": "exposure.mid_time",
    "MJD-BEG": "exposure.start_time",
}


class Model(NamedTuple):
    shape: tuple[int, ...]
    cards: dict[str, Any]
    wcs: Any


def is_asdf(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(MAGIC)) == MAGIC


@contextmanager
def _root(stream: BinaryIO) -> Iterator[Any]:
    """Only the parts that are asked for are converted, so unknown tags elsewhere do no harm."""
    try:
        import asdf
        import gwcs  # noqa: F401
    except ImportError:
        raise ValueError(f"reading it needs more packages: {INSTALL}") from None
    with quiet(), asdf.config_context() as config:
        config.validate_on_read = False
        options = {"ignore_unrecognized_tag": True, "ignore_missing_extensions": True}
        with asdf.open(stream, lazy_tree=True, memmap=False, **options) as file:
            yield file["roman"] if "roman" in file.tree else file.tree


def _item(node: Any, path: str) -> Any:
    for key in path.split("."):
        if node is None or key not in node:
            return None
        node = node[key]
    return node


def _gwcs(root: Any) -> Any:
    try:
        wcs = _item(root, "meta.wcs")
    except Exception as error:  # a transform of an unknown kind fails in any way
        raise ValueError(f"its gwcs cannot be read ({last_line(error)}); try {INSTALL}") from None
    if wcs is not None and not hasattr(wcs, "available_frames"):
        raise ValueError(
            f"its gwcs cannot be read, as a part is unknown; upgrade gwcs, or {INSTALL}"
        )
    return copy.deepcopy(wcs)


def embedded_gwcs(content: bytes) -> Any:
    """``meta.wcs`` from the data of an ASDF extension, or None. Raises `ValueError`."""
    try:
        with _root(io.BytesIO(content)) as root:
            return _gwcs(root)
    except Exception as error:  # so does a damaged tree
        raise ValueError(last_line(error)) from None


def read_model(path: Path) -> Model:
    with path.open("rb") as stream:
        check_whole(stream)
    with path.open("rb") as stream, _root(stream) as root:
        if (data := _item(root, "data")) is None:
            raise ValueError("it has no array called data")
        cards = {key: _item(root, f"meta.{item}") for key, item in _CARDS.items()}
        cards = {key: v.mjd if isinstance(v, Time) else v for key, v in cards.items()}
        return Model(
            tuple(data.shape), cards | dict(_item(root, f"meta.{RECORD}") or {}), _gwcs(root)
        )


def read_arrays(path: Path) -> dict[str, Any]:
    """The science image, and those of errors and flags that it has, by their roles."""
    names = {"science": "data", "sigma": "err", "quality": "dq"}
    with path.open("rb") as stream, _root(stream) as root:
        arrays = {role: _item(root, name) for role, name in names.items()}
        shape = tuple(arrays["science"].shape)
        return {
            r: np.array(a) for r, a in arrays.items() if a is not None and tuple(a.shape) == shape
        }
