"""The aggregation of meshes into blocks, and the block pairs that a hierarchy keeps."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rdsbr import Graph, Grid
from rdsbr.model.scope import Scope
from rdsbr.space.block_hierarchy import NOWHERE, build_hierarchy, find_oriented
from rdsbr.space.blocks import BlockAggregation
from rdsbr.space.cartesian import grid_mesh
from rdsbr.space.graph import graph_mesh


def aggregation(space, weaken=lambda mesh: 1):
    mesh = (grid_mesh if isinstance(space, Grid) else graph_mesh)(space, Scope({}, set()))
    return BlockAggregation(mesh, (mesh.coupling * weaken(mesh))[:, None], mesh.volumes[:, None])


def test_a_coarse_level_hops_like_the_coarser_grid():
    blocks = aggregation(Grid([16, 16, 16], boundary="periodic"))
    for number in (1, 2):
        assert blocks.level(number).size == (16 >> number) ** 3
        np.testing.assert_allclose(blocks.level(number).rates(), 4.0**-number)


def test_a_membrane_is_not_merged_over_and_keeps_its_resistance():
    blocks = aggregation(Grid([8]), lambda mesh: np.where(mesh.links[:, 0] == 2, 0.01, 1))
    level = blocks.level(1)
    assert blocks.parents[0].tolist() == [0, 0, 1, 2, 3, 3, 4, 4]
    np.testing.assert_allclose(1 / level.conductance[:, 0], [1.5, 100, 1.5, 2])


def test_a_star_shrinks_at_once():
    couplings = np.zeros((200, 200))
    couplings[0, 1:] = couplings[1:, 0] = 1
    assert aggregation(Graph(couplings)).level(1).size == 1


def test_block_pairs_per_compartment_do_not_grow_with_the_grid():
    for side in (16, 32):
        assert build_hierarchy(aggregation(Grid([side] * 3, boundary="periodic")), 1).n_pairs < 5.9 * side**3


@given(st.lists(st.integers(1, 8), min_size=1, max_size=3), st.integers(0, 99), st.integers(0, 3))
def test_every_hop_out_of_a_block_pair_lands_in_one(shape, seed, radius):
    mask = np.random.default_rng(seed).random(shape) < 0.75
    mask.flat[0] = True
    hierarchy = build_hierarchy(aggregation(Grid(mask=mask, boundary=["periodic", "reflecting"][seed % 2])), radius)
    pairs, hops = hierarchy.pairs, hierarchy.hops
    leaving = np.bincount(hops.origin, hops.rates[hops.rate, 0], hierarchy.n_pairs)
    both = hops.loss[pairs.first, 0] + hops.loss[pairs.second, 0] * (pairs.first != pairs.second)
    np.testing.assert_allclose(leaving, both)
    oriented = find_oriented(pairs, pairs.second, pairs.first)
    assert (oriented != NOWHERE).all()
    np.testing.assert_array_equal(oriented, 2 * np.arange(hierarchy.n_pairs) + (pairs.first != pairs.second))
