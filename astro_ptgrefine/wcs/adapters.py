"""One interface to every kind of WCS: pixels to ICRS, and corrected copies."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.wcs import WCS

from ..core.arrays import Index
from ..core.sphere import Array, to_vectors
from .base import FrameWCS
from .fits_adapter import FitsAdapter, rotate_fits

__all__ = ["AT_ONCE", "FrameWCS", "project_all", "rotate_all", "spare_memory", "wrap_wcs"]

AT_ONCE = 1000  # frames
_VERY_MANY = 20_000


def wrap_wcs(wcs: Any, name: str) -> FrameWCS:
    """Check that ``wcs`` is celestial and wrap it. ``name`` labels it in messages."""
    if isinstance(wcs, WCS):
        return FitsAdapter(wcs, name)
    # Whoever holds a gwcs has imported the package already.
    if "gwcs" in sys.modules and isinstance(wcs, sys.modules["gwcs"].WCS):
        from .gwcs_adapter import GwcsAdapter

        return GwcsAdapter(wcs, name)
    remedy = ""
    if hasattr(wcs, "cards"):
        remedy = " Make one with astropy.wcs.WCS(header)."
    elif hasattr(wcs, "world_n_dim"):
        remedy = " Give the WCS that it wraps, with pixel positions to suit."
    got = "None" if wcs is None else f"a {type(wcs).__name__}"
    raise TypeError(
        f"The WCS of {name} must be a celestial astropy.wcs.WCS or gwcs.WCS; got {got}.{remedy}"
    )


def spare_memory(adapters: Sequence[FrameWCS], among: int) -> None:
    """In a very large run, drop the private copies (13 kB each) until they are needed."""
    if among > _VERY_MANY:
        for adapter in adapters:
            if isinstance(adapter, FitsAdapter):
                adapter.release()


def project_all(adapters: Sequence[FrameWCS], pixel: Array, counts: Index) -> Array:
    """`FrameWCS.to_icrs` of (n, 2) pixels, of which each WCS in turn has some.

    A frame has so few that the calls cost more than the sums. So where a WCS gives plain ICRS
    angles, those of all frames are made into vectors together.
    """
    is_known = np.isfinite(pixel[:, 0] + pixel[:, 1])
    lacks_some = np.zeros(counts.size, bool)
    lacks_some[np.repeat(np.arange(counts.size), counts)[~is_known]] = True
    angles, others, ends = np.zeros_like(pixel), [], np.cumsum(counts).tolist()
    for adapter, start, stop, lacks in zip(adapters, [0, *ends], ends, lacks_some, strict=False):
        if isinstance(adapter, FitsAdapter) and adapter.sky.is_icrs and stop > start and not lacks:
            angles[start:stop] = adapter.own_angles(pixel[start:stop])
        else:
            others.append((slice(start, stop), adapter))
    vectors = to_vectors(*angles.T)
    for rows, adapter in others:
        vectors[rows] = adapter.to_icrs(*pixel[rows].T)
    return vectors


def rotate_all(adapters: Sequence[FrameWCS], matrices: Array) -> list[Any]:
    """New WCS objects, of the user's kinds, each followed by its rotation of the ICRS."""
    matrices = np.array(matrices, float).reshape(len(adapters), 3, 3)
    for i, adapter in enumerate(adapters):
        if not adapter.sky.is_icrs:
            matrices[i] = adapter.own_rotation(matrices[i])
    fits = [i for i, adapter in enumerate(adapters) if isinstance(adapter, FitsAdapter)]
    done: dict[int, Any] = {}
    for first in range(0, len(fits), AT_ONCE):
        rows = fits[first : first + AT_ONCE]
        some: list[Any] = [adapters[i] for i in rows]
        done |= zip(rows, rotate_fits(some, matrices[rows]), strict=True)
        spare_memory(some, len(adapters))
    return [done[i] if i in done else a.rotated(matrices[i]) for i, a in enumerate(adapters)]
