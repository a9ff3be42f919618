"""Arithmetic on many small groups of rows at once, so that Python never loops over them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .arrays import Index, Mask

ROWS_IN_CACHE = 16_384  # with the few dozen temporary arrays that a formula makes of them


def total(label: Index, values: NDArray[Any], count: int = 0) -> NDArray[Any]:
    """The sum of the rows of ``values`` for each label."""
    if values.ndim > 1:
        return np.stack([total(label, column, count) for column in values.T], axis=-1)
    if values.dtype.kind == "c":
        return total(label, values.real, count) + 1j * total(label, values.imag, count)
    return np.bincount(label, values, count).astype(float, copy=False)


def highest(label: Index, values: NDArray[Any], count: int, empty: float = -np.inf) -> NDArray[Any]:
    """The largest value for each label."""
    result = np.full(count, empty, np.result_type(values, empty))
    np.maximum.at(result, label, values)
    return result


def where_highest(label: Index, values: NDArray[Any], count: int) -> Index:
    """The row with the largest value for each label: the last of equals, and -1 for none."""
    rows = np.flatnonzero(values == highest(label, values, count)[label])
    return highest(label[rows], rows, count, -1)


def starts(label: Index) -> Mask:
    """Marks the first row of each run of equal labels."""
    return np.concatenate([np.ones(min(label.size, 1), bool), label[1:] != label[:-1]])


def place_in_run(label: Index) -> Index:
    """0, 1, 2, ... within each run of equal labels."""
    rows = np.arange(label.size)
    return rows - np.maximum.accumulate(rows * starts(label))


def medians(label: Index, values: NDArray[Any], count: int) -> NDArray[Any]:
    """The lower median of the finite values for each label, or NaN."""
    finite = np.isfinite(values)
    label, values = label[finite], values[finite]
    size = np.bincount(label, minlength=count)
    ordered = np.append(values[np.lexsort((values, label))], np.nan)
    return ordered[np.where(size > 0, np.cumsum(size) - size + (size - 1) // 2, -1)]


def members(label: Index, count: int = 0) -> list[Index]:
    """The rows that have each label."""
    ends = np.cumsum(np.bincount(label, minlength=count))
    return np.split(np.argsort(label, kind="stable"), ends[:-1])


def ranges(first: Index, length: Index) -> tuple[Index, Index]:
    """Many ranges end to end: the range that each element belongs to, and its value."""
    owner = np.repeat(np.arange(length.size), length)
    return owner, np.arange(owner.size) + (first - np.cumsum(length) + length)[owner]


def renumbered(label: Index) -> Index:
    """Non-negative labels made consecutive, in the same order."""
    return (np.cumsum(np.bincount(label) > 0) - 1)[label]


def by_appearance(label: Index) -> Index:
    """Labels made consecutive, in order of first appearance."""
    _, first, inverse = np.unique(label, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def linked_sets(first: Index, second: Index, count: int) -> Index:
    """Labels for the connected sets of a graph."""
    graph = sparse.coo_array((np.ones(first.size, bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def chunks(cost: NDArray[Any], budget: float) -> Iterator[slice]:
    """Consecutive slices that each cost about ``budget``."""
    chunk = (np.cumsum(cost) - cost) // budget
    for start, stop in pairwise([*np.flatnonzero(starts(chunk)), len(cost)]):
        yield slice(start, stop)


def pieces(count: int) -> Iterator[slice]:
    """Slices of so few rows that the temporary arrays stay in the cache."""
    return (slice(start, start + ROWS_IN_CACHE) for start in range(0, count, ROWS_IN_CACHE))


def scrambled(count: int) -> NDArray[np.float64]:
    """A fixed sequence in [0, 1), for picking rows without regard to their order."""
    return np.random.default_rng(0).random(count)


def places(among: Index, values: Index) -> Index:
    """Where each value stands in ``among``, or -1."""
    order = np.append(np.argsort(among), -1)
    place = order[np.searchsorted(among[order[:-1]], values)]
    return np.where(np.append(among, -1)[place] == values, place, -1)
