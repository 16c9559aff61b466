import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from rdsbr import Grid
from rdsbr.model.scope import Scope
from rdsbr.space.cartesian import grid_mesh
from rdsbr.space.partition import add_halos, partition
from rdsbr.space.windows import build_windows, neighbour_table, window_sizes


def lay_out(grid):
    mesh = grid_mesh(grid, Scope({}, set()))
    return mesh, neighbour_table(mesh.size, mesh.links)[0]


@st.composite
def grids(draw):
    shape = draw(st.lists(st.integers(1, 5), min_size=1, max_size=3))
    mask = np.random.default_rng(draw(st.integers(0, 99))).random(shape) < 0.8
    mask.flat[0] = True
    return Grid(mask=mask, boundary=[draw(st.sampled_from(["periodic", "reflecting"])) for _ in shape])


@given(grids(), st.integers(0, 4))
def test_a_window_holds_each_near_compartment_once(grid, radius):
    mesh, neighbours = lay_out(grid)
    hops = shortest_path(
        csr_array((np.ones(len(mesh.links)), mesh.links.T), (mesh.size,) * 2), directed=False, unweighted=True
    )
    windows = build_windows(neighbours, np.arange(mesh.size), radius)
    for source, (count, sites) in enumerate(zip(windows.count, windows.sites, strict=True)):
        assert sites[0] == source
        assert sorted(sites[:count]) == np.flatnonzero(hops[source] <= radius).tolist()


@given(grids(), st.integers(1, 7), st.integers(1, 3))
def test_regions_cover_the_grid_and_their_halos_match(grid, count, depth):
    mesh, neighbours = lay_out(grid)
    regions = partition(mesh, neighbours, np.ones(mesh.size), min(count, mesh.size))
    assert sorted(np.concatenate(regions)) == list(range(mesh.size))
    pieces = add_halos(neighbours, regions, depth)
    for index, patch in enumerate(pieces):
        for other, rows in patch.receive_lists.items():
            np.testing.assert_array_equal(patch.sites[rows], pieces[other].sites[pieces[other].send_lists[index]])


def test_work_is_balanced_on_an_irregular_shape():
    mesh, neighbours = lay_out(Grid([60, 40], mask="((x - 15)**2 + (y - 20)**2 < 200) + (abs(y - 20) < 1)"))
    work = window_sizes(neighbours, np.arange(mesh.size), 3)
    loads = [work[sites].sum() for sites in partition(mesh, neighbours, work, 5)]
    assert max(loads) < 1.02 * min(loads)
