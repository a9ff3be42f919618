"""Scenes, sources and rules as the C structures of discs.h and sources.c."""

from ctypes import Structure, c_double, c_int64, c_void_p
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.arrays import Index
from ...core.sphere import Array
from . import address, aligned

if TYPE_CHECKING:
    from ..psf import PSF
    from ..scene import Scene, Sources
    from ..shapes import ShapePrior

_N_PLANES, _LANES = 33, 16
_SOURCE_FIELDS = {"position": 2, "height": 1, "shape": 3, "sky": 3, "tint": 3}
_SOURCE_FIELDS |= {"hole": 1, "clutter": 1, "radius": 1}


def _named(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Table(Structure):
    _fields_ = [("nodes", c_void_p), *_named(c_int64, "half oversampling")]


class _Scene(Structure):
    _fields_ = [
        *_named(c_void_p, "signal sigma valid light"),
        *_named(c_int64, "width height is_bayer"),
        ("psf", Table),
        *_named(c_double, "per_light roughness misfit"),
        ("work", c_void_p),
    ]


class _Rules(Structure):
    _fields_ = [
        ("prior", c_double * 27),
        *_named(c_double, "detail width smallest largest most_ellipticity sky_sigma fit_radius"),
        *_named(c_void_p, "envelope radii"),
        *_named(c_int64, "n_envelope n_radii"),
    ]


def table_of(psf: "PSF") -> Table:
    """It points into ``psf``, which must outlive it."""
    return Table(address(psf.table, "F"), psf.grid.offsets.size // 2, psf.grid.oversampling)


def scene_of(scene: "Scene", largest_radius: int) -> _Scene:
    images = [(scene.signal, "F"), (scene.sigma, "F"), (scene.valid, "B"), (scene.light, "F")]
    assert all(image.shape == scene.signal.shape for image, _ in images)
    area = int(np.pi * (largest_radius + 1.5) ** 2) + _LANES
    work = np.empty(_N_PLANES * area + _LANES, np.float32)
    found = _Scene(
        *(address(*image) for image in images),
        *scene.signal.shape[::-1],
        scene.is_bayer,
        table_of(scene.psf),
        *scene.noise,
        address(aligned(work), "F"),
    )
    found.keeps_alive = work
    return found


def rules_of(
    psf: "PSF", prior: "ShapePrior", wide: Array, limits: Array, sky_sigma: float, radii: Index
) -> _Rules:
    """``limits`` are the least and the most size of a shape, and the most ellipticity."""
    coefficients = np.zeros((6, 3))
    coefficients[: len(prior.coefficients)] = prior.coefficients
    numbers = *prior.size, *coefficients.ravel(), *prior.scatter, prior.log_odds, *wide
    kept = psf.envelope.astype(float), radii.astype(np.int64)
    found = _Rules(
        numbers,
        *(psf.grid.detail, min(psf.grid.detail, psf.widths[1]), *limits, sky_sigma, psf.fit_radius),
        *(address(kept[0], "D"), address(kept[1], "I"), *map(len, kept)),
    )
    found.keeps_alive = kept
    return found


def packed(sources: "Sources") -> Array:
    return np.column_stack([getattr(sources, name) for name in _SOURCE_FIELDS]).astype(float, "C")


def unpacked(table: Array, like: "Sources") -> "Sources":
    found: dict[str, Any] = dict(
        zip(_SOURCE_FIELDS, columns_of(table, *_SOURCE_FIELDS.values()), strict=True)
    )
    return replace(like, **found | {"radius": found["radius"].astype(np.intp)})


def columns_of(table: Array, *widths: int) -> list[Array]:
    """The fields of an array of structures: (n, width), or (n,) for a width of 1."""
    ends = np.cumsum(widths).tolist()
    return [
        (table[:, end - width : end] if width > 1 else table[:, end - 1]).copy()
        for end, width in zip(ends, widths, strict=True)
    ]
