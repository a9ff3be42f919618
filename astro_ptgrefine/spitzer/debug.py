"""The files of the -d switch. Images count from 1, and image 0 is the absolute list."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Index
from ..core.sphere import ARCSEC, Array, norm, to_angles
from .keywords import Keywords
from .shifts import Shifts
from .solution import Solution

DEBUG_FILES = (
    *(f"pointingrefine_data.dump{number}" for number in range(1, 7)),
    "pointingrefine_matrix_coeffs.txt",
    "pointingrefine_colstr_array.txt",
    "pointingrefine_RHS_coeffs.txt",
    "covariance_matrix.txt",
)
_BLOCK = 500  # images whose covariances are held in memory at once


def debug_files(
    solution: Solution, shifts: Shifts, keywords: list[Keywords]
) -> dict[str, Iterator[str]]:
    solved = np.flatnonzero(solution.free & np.isfinite(shifts.slope).all(axis=(1, 2)))
    matrix, rhs = _normal_equations(solution, shifts, solved)
    contents = [
        _sources(solution),
        _pairs_in_images(solution),
        _pairs_in_plane(solution),
        *(_separations(solution, apart) for apart in solution.separations),
        _twists(solution, shifts, keywords),
        _rows("row value", "%d %.12e", matrix.indices, matrix.data),
        _rows("start", "%d", matrix.indptr),
        _rows("value", "%.12e", rhs),
        _covariances(solution, shifts, solved),
    ]
    files = dict(zip(DEBUG_FILES, contents, strict=True))
    if not solution.parameters.read_xy:
        del files[DEBUG_FILES[0]]
    return files


def _rows(names: str, form: str, *columns: Any) -> Iterator[str]:
    if names:
        yield f"# {names}"
    yield from (form % row for row in zip(*columns, strict=True))


def _sources(solution: Solution) -> Iterator[str]:
    sources = solution.sources
    seen = sources.frame >= 0
    columns = sources.frame[seen] + 1, *sources.pixel[seen].T, *to_angles(sources.vector[seen])
    return _rows("image x y RA Dec", "%d %.4f %.4f %.9f %.9f", *columns)


def _pairs_in_images(solution: Solution) -> Iterator[str]:
    pixel = solution.sources.pixel[solution.pairs.source].reshape(-1, 4)
    return _rows("A:B xA yA xB yB", "%d:%d" + 4 * " %.4f", *solution.pairs.frame.T + 1, *pixel.T)


def _pairs_in_plane(solution: Solution) -> Iterator[str]:
    columns = [*solution.pairs.frame.T + 1]
    for vectors in solution.matched[0].transpose(1, 0, 2):
        columns += [*to_angles(vectors), *solution.plane.pixels(vectors).T]
    form = "%d:%d" + 2 * " %.9f %.9f %.4f %.4f"
    return _rows("A:B RA_A Dec_A XA YA RA_B Dec_B XB YB", form, *columns)


def _separations(solution: Solution, apart: Array) -> Iterator[str]:
    columns = *solution.pairs.frame.T + 1, *apart.T, norm(apart)
    return _rows("A:B X_separation Y_separation radial", "%d:%d %.6f %.6f %.6f", *columns)


def _twists(solution: Solution, shifts: Shifts, keywords: list[Keywords]) -> Iterator[str]:
    return _rows(
        "image CROTA2 CT2RFND Theta EPA_RFND (degrees)",
        "%d" + 4 * " %.9f",
        range(1, len(keywords) + 1),
        [-image.pointing.pa for image in solution.images],
        [values["CT2RFND"] for values in keywords],
        shifts.offsets[:, 0],
        [values["EPA_RFND"] for values in keywords],
    )


def _slopes(solution: Solution, shifts: Shifts, images: Index) -> Array:
    """Without the turn and the twist where only translations are fitted."""
    return shifts.slope[images, 3 - solution.n_terms :, : solution.n_terms]


def _normal_equations(
    solution: Solution, shifts: Shifts, solved: Index
) -> tuple[sparse.csc_array, Array]:
    """Equation 11. The library solves the same problem on the sphere, without a plane."""
    size, plane, sources = solution.n_terms, solution.plane, solution.sources
    if not solved.size:
        return sparse.csc_array((0, 0)), np.zeros(0)
    on_plane = np.isfinite(solution.separations[0, :, 0])
    frame, source = solution.pairs.frame[on_plane], solution.pairs.source[on_plane]
    covariance = sum(plane.covariance(sources.vector[s], sources.ellipse[s]) for s in source.T)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    place = np.full(len(solution.images) + 1, -1)
    place[solved] = np.arange(solved.size)
    pair, side = np.nonzero(place[frame] >= 0)
    image = frame[pair, side]
    lever = plane.pixels(sources.vector[source[pair, side]]) - shifts.pivot[image]
    motion = np.tile(np.eye(2, 3, 1), (pair.size, 1, 1))
    motion[:, :, 0] = np.radians(lever[:, ::-1] * [-1, 1])
    blocks = whiten[pair] @ motion[:, :, 3 - size :] * (1 - 2 * side)[:, None, None]
    starts = np.searchsorted(pair, np.arange(len(frame) + 1))
    design = sparse.bsr_array((blocks, place[image], starts), (2 * len(frame), size * solved.size))

    root = np.linalg.inv(_slopes(solution, shifts, solved)) / solution.prior[solved, :size, None]
    prior = sparse.block_diag([sparse.coo_array(block.T @ block) for block in root])
    matrix = sparse.csc_array(design.T @ design + prior)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    apart = np.einsum("nij,nj->ni", whiten, solution.separations[0, on_plane])
    return matrix, -(design.T @ apart.ravel())


def _covariances(solution: Solution, shifts: Shifts, solved: Index) -> Iterator[str]:
    size = solution.n_terms
    terms = "Theta (degrees), " * (size == 3) + "XT, YT (pixels)"
    yield f"# Rows and columns count from 0, through {terms} of each of the images"
    yield "# " + " ".join(map(str, solved + 1))
    yield "# row column value"
    for top, left in product(range(0, solved.size, _BLOCK), repeat=2):
        rows, columns = solved[top : top + _BLOCK], solved[left : left + _BLOCK]
        both = solution.result.covariance(np.append(rows, columns)).value * ARCSEC**2
        terms_block = both[: 3 * rows.size, 3 * rows.size :].reshape(rows.size, 3, columns.size, 3)
        block = np.einsum(
            "aij,ajbk,blk->aibl",
            _slopes(solution, shifts, rows),
            terms_block[:, :size, :, :size],
            _slopes(solution, shifts, columns),
            optimize=True,
        ).reshape(size * rows.size, -1)
        i, j = np.nonzero(block)
        yield from _rows("", "%d %d %.9e", i + size * top, j + size * left, block[i, j])
