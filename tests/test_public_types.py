"""Public signatures and fields say what they take: none is `Any`, or holds it."""

import dataclasses
import inspect
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytest
from numpy.typing import ArrayLike, NDArray

from astro_ptgrefine.inputs import kinds
from tests.public import public_methods, public_objects

PUBLIC = public_objects()
# For annotations that name a class which their module imports only for type checkers.
NAMES = {**vars(kinds), **PUBLIC}
CONTAINERS = (list, tuple, dict, set, frozenset, Callable, Iterable, Mapping, Sequence)
NUMPYS_OWN = typing.get_args(ArrayLike)


def is_vague(hint):
    if hint is Any or hint in CONTAINERS:
        return True
    if isinstance(hint, list):  # the arguments of a Callable
        return any(map(is_vague, hint))
    if hint in NUMPYS_OWN:
        return False
    parts = typing.get_args(hint)
    if typing.get_origin(hint) is np.ndarray:
        parts = parts[1:]  # NDArray leaves the shape open
    return any(map(is_vague, parts))


def vague_parts(function):
    hints = typing.get_type_hints(function, localns=NAMES)
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    return [name for name in [*names, "return"] if is_vague(hints.get(name, Any))]


def vague_members(cls):
    methods = public_methods(cls)
    vague = [f"{name}: {part}" for name in methods for part in vague_parts(methods[name])]
    if dataclasses.is_dataclass(cls):
        hints = typing.get_type_hints(cls, localns=NAMES)
        fields = [field.name for field in dataclasses.fields(cls) if field.name[0] != "_"]
        vague += [name for name in fields if is_vague(hints[name])]
    return vague


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_real_types(name):
    public = PUBLIC[name]
    assert (vague_members(public) if inspect.isclass(public) else vague_parts(public)) == []


@pytest.mark.parametrize(
    "hint", [Any, Any | None, list, dict[str, list[Any]], Callable[[Any], int], NDArray[Any]]
)
def test_vague_types_are_noticed(hint):
    assert is_vague(hint)


@pytest.mark.parametrize("hint", [int, tuple[int, ...], ArrayLike | None, NDArray[np.float64]])
def test_real_types_pass(hint):
    assert not is_vague(hint)


def test_the_walk_reaches_every_module_and_kind_of_member():
    assert {"build_catalog", "plot_footprints", "simulate_mosaic", "refined_wcs"} <= set(PUBLIC)
    assert {"read", "write"} <= set(public_methods(PUBLIC["Catalog"]))
    assert {"__call__", "inverse"} <= set(public_methods(PUBLIC["PixelTransform"]))
    assert "non_detections" in public_methods(PUBLIC["ConeSearch"])
