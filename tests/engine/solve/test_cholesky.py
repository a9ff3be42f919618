import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree

from astro_ptgrefine.engine.solve.cholesky import Cholesky, SparsityPattern
from astro_ptgrefine.engine.solve.dissection import dissect


@pytest.mark.parametrize(
    ("n_placed", "n_hubs", "reach"), [(5, 0, 1), (150, 0, 0.1), (200, 9, 0.03)]
)
def test_against_the_dense_inverse(n_placed, n_hubs, reach):
    rng = np.random.default_rng(n_placed)
    position = rng.random((n_placed, 3)) * [1, 1, 0]
    edges = [KDTree(position).query_pairs(reach, output_type="ndarray")]
    for hub in range(n_hubs):
        near = np.flatnonzero(np.abs(position[:, 0] - rng.random()) < 0.2)
        edges.append(np.column_stack([near, np.full(near.size, n_placed + hub)]))
    first, second = np.concatenate(edges).T
    size = np.repeat([3, 2], [n_placed, n_hubs])
    node = np.repeat(np.arange(size.size), size)
    linked = np.eye(size.size, dtype=bool)
    linked[first, second] = linked[second, first] = True
    matrix = rng.normal(size=(node.size,) * 2)
    matrix = (matrix + matrix.T) * linked[np.ix_(node, node)]
    diagonal = np.full(node.size, 0.1 - np.linalg.eigvalsh(matrix)[0])

    tree = dissect(position, first, second, size.size)
    lower = sparse.coo_array(np.tril(matrix))
    factor = Cholesky(SparsityPattern(lower.row, lower.col, lower.data, tree, size), diagonal)

    inverse = np.linalg.inv(matrix + np.diag(diagonal))
    assert (len(tree) > 3) == (n_placed > 5)
    np.testing.assert_allclose(factor.solve(np.eye(node.size)), inverse, atol=1e-10)
    blocks = [inverse[i : i + 3, i : i + 3] for i in range(0, 3 * n_placed, 3)]
    np.testing.assert_allclose(factor.inverse_blocks(n_placed, 3), blocks, atol=1e-10)
    own = np.arange(3 * n_placed).reshape(-1, 3)
    np.testing.assert_allclose(factor.inverse_at((own, own))[0], blocks, atol=1e-10)
