import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from astro_ptgrefine.engine.verify.edges import list_edges, strongest_tree
from astro_ptgrefine.simulate import simulate_mosaic
from tests.engine.matrices import partition
from tests.engine.problems import problem_of, truly_matched

nodes = st.integers(0, 9)


def kruskal(edges):
    """Return the rows that are taken. Among equals the earlier row goes first."""
    label, taken = list(range(10)), []
    for row in sorted(range(len(edges)), key=lambda row: -edges[row][2]):
        a, b = label[edges[row][0]], label[edges[row][1]]
        if a != b:
            label = [a if old == b else old for old in label]
            taken.append(row)
    return sorted(taken)


@given(st.lists(st.tuples(nodes, nodes, st.integers(0, 5)), max_size=40))
def test_strongest_tree_against_kruskal(edges):
    assert strongest_tree(*np.array(edges, np.intp).reshape(-1, 3).T).tolist() == kruskal(edges)


def test_edges_join_the_frames_of_every_star_and_claim_no_more_than_they_share():
    mosaic = simulate_mosaic(3, 3, stars=5, references=1)
    problem = problem_of(mosaic)
    matches = truly_matched(mosaic, problem).matches
    frames_of_stars = [
        set(problem.source_frame[[*s]]) for s in partition(matches.star, matches.source)
    ]

    edges = list_edges(problem, matches, np.random.default_rng(0).random(9))

    edges = list(zip(edges.first, edges.second, edges.strength, strict=True))
    for first, second, strength in edges:
        assert first < second
        assert 1 <= strength <= sum({first, second} <= frames for frames in frames_of_stars)
    for frames in frames_of_stars:
        assert len(kruskal([edge for edge in edges if {*edge[:2]} <= frames])) == len(frames) - 1
