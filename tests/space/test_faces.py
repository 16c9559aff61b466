"""Areas of smooth shapes, and diffusion within them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdsbr import Graph, Grid, InputError, Model, simulate

PI = np.pi


def coat(grid, initial=1, around="grid", zones=None, t_end=1e-9):
    model = Model(
        {"R": {"on": "skin", "initial": initial, "diffusion": 1}},
        grid=grid,
        zones=zones,
        surfaces={"skin": {"around": around}},
    )
    return simulate(model, method="mak", t_end=t_end, samples=2, tol=1e-4)


def area(*arguments, **keywords):
    return float(coat(*arguments, **keywords).area.sum())


def ball_of_pixels(shape, centre, radius):
    return radius**2 > ((np.indices(shape).T + 0.5 - centre) ** 2).sum(axis=-1).T


@settings(max_examples=10)
@given(st.tuples(*[st.floats(9, 10)] * 3), st.booleans())
def test_a_sphere_has_its_area_and_its_first_harmonic_wherever_it_lies(centre, as_formula):
    mask = f"ball({', '.join(map(str, centre))}, 8)" if as_formula else ball_of_pixels([19] * 3, centre, 8)
    wave = f"(x - {centre[0]} + 2 * (z - {centre[2]})) / 20"
    result = coat(Grid([19] * 3, mask=mask), f"1 + {wave}", t_end=16)
    assert result.area.sum() == pytest.approx(4 * PI * 64, rel=0.005 if as_formula else 0.025)
    counts = result.mean_count.sel(species="R")
    excess = counts - result.area[0] * counts[0].sum() / result.area.sum()
    moments = (excess * (result.x + 2 * result.z)).sum(["x", "y", "z"])
    assert np.log(moments[0] / moments[1]) / 16 == pytest.approx(2 / 64, rel=0.03)
    assert counts[1].sum() == pytest.approx(float(counts[0].sum()), rel=1e-12)


@pytest.mark.parametrize(
    ("grid", "exact", "bound"),
    [
        (Grid([5, 6, 7], 0.5), 2 * (30 + 35 + 42) / 4, 1e-9),
        (Grid([9, 9, 9], mask="box(1, 2, 2, 7, 6, 7)"), 2 * (24 + 30 + 20), 1e-9),
        (Grid([4, 5], thickness=2), 36, 1e-9),
        (Grid([4], thickness=2), 8, 1e-9),
        (Grid([16] * 3, mask=ball_of_pixels([16] * 3, 8, 8)), 4 * PI * 64, 0.02),
        (Grid([34, 34, 12], [0.5, 0.5, 1.5], mask="ball(8.5, 8.5, 9, 8)"), 4 * PI * 64, 0.02),
        (Grid([24] * 3, mask="capsule(4, 4, 4, 20, 20, 20, 3)"), 6 * PI * 16 * 3**0.5 + 36 * PI, 0.01),
        (Grid([12, 10, 10], mask="cylinder(1, 5, 5, 11, 5, 5, 4)"), 80 * PI + 32 * PI, 0.02),
        (Grid([12, 10, 10], mask="hypot(y - 5, z - 5) < 4"), 96 * PI, 0.01),
        (Grid([10, 10, 10], mask="z < 2 + 0.4 * x + 0.3 * y"), 100 * 1.25**0.5, 0.01),
        (Grid([20, 20], boundary="periodic", mask="hypot(min(x, 20 - x), y - 10) < 7"), 14 * PI, 0.01),
    ],
    ids=["walls", "box", "plane", "line", "tight", "uneven", "capsule", "cylinder", "open", "tilted", "periodic"],
)
def test_areas(grid, exact, bound):
    assert area(grid) == pytest.approx(exact, rel=bound)


@pytest.mark.slow
@pytest.mark.parametrize("as_formula", [True, False])
@pytest.mark.parametrize("spacing", [(1, 5), (10, 1), (1, 25), (1, 1, 5), (5, 1, 5), (5, 1, 2.5)], ids=str)
def test_a_ball_has_its_area_on_voxels_of_any_shape(spacing, as_formula):
    """Its radius is four of the longest spacings."""
    spacing = np.array(spacing) / max(spacing)
    shape, centre = np.rint(10 / spacing).astype(int).tolist(), [5.1, 4.8, 5.3][: len(spacing)]
    pixels = (((np.indices(shape).T + 0.5) * spacing - centre) ** 2).sum(axis=-1).T < 16
    mask = f"ball({', '.join(map(str, centre))}, 4)" if as_formula else pixels
    exact = 8 * PI if len(shape) == 2 else 64 * PI
    grid = Grid(shape, spacing.tolist(), mask=mask, thickness=1 if len(shape) == 2 else None)
    assert area(grid) == pytest.approx(exact, rel=0.005 if as_formula else 0.025)


@pytest.mark.parametrize("slices", [1, 4])
def test_a_box_of_flat_pixels_keeps_its_edges(slices):
    mask = np.zeros((20, 20, 6), bool)
    mask[3:15, 5:13, 1 : 1 + slices] = True
    assert area(Grid([20, 20, 6], [1, 1, 4], mask=mask)) == pytest.approx(2 * 12 * 8 + 40 * 4 * slices)


@pytest.mark.parametrize("axis", ["x", "y"])
def test_diffusion_round_a_circle_of_flat_pixels(axis):
    result = coat(Grid([100, 20], [0.1, 0.5], mask="ball(5, 5, 4)"), f"1 + ({axis} - 5) / 6", t_end=8)
    moments = (result.mean_count * (result[axis] - 5)).sum(["species", "x", "y"])
    assert np.log(moments[0] / moments[1]) / 8 == pytest.approx(1 / 16, rel=0.04)


def test_a_zone_ends_where_its_formula_does():
    grid = Grid([6, 4, 5])
    assert area(grid, around="left", zones={"left": "x < 3"}) == pytest.approx(20)
    assert area(grid, around="left", zones={"left": "0 < x < 3"}) == pytest.approx(40)
    assert area(grid, around="all", zones={"all": "1"}) == pytest.approx(148)


def test_diffusion_round_a_circle():
    result = coat(Grid([44, 44], mask="ball(22, 22, 20)"), "1 + (x - 22) / 30", t_end=200)
    moments = (result.mean_count * (result.x - 22)).sum(["species", "x", "y"])
    assert np.log(moments[0] / moments[1]) / 200 == pytest.approx(1 / 400, rel=0.02)


def test_nothing_diffuses_between_two_cells():
    result = coat(Grid([13, 7, 7], mask="ball(3, 3.5, 3.5, 3) or ball(10, 3.5, 3.5, 3)"), "x < 6.5", t_end=50)
    assert result.mean_count[-1].sel(x=slice(6.5, None)).sum() == 0


def test_the_wall_of_a_tube_on_a_graph():
    chain = np.eye(20, k=1) + np.eye(20, k=-1)
    graph = Graph(3 * chain / 0.5, 3 * 0.5, positions=0.25 + 0.5 * np.arange(20)[:, None], surface_areas=7 * 0.5)
    result = coat(graph, "1 + cos(pi * x / 10)", t_end=5)
    assert (result.mean_count[1, 0] / 3.5 - 1).values == pytest.approx(
        np.cos(PI * result.x / 10) * np.exp(-(PI**2) / 20), abs=1e-3
    )
    with pytest.raises(InputError, match="surface_area"):
        coat(Graph(chain))


def test_volumes_and_areas_in_expressions():
    model = Model(
        {"A": {"initial": "100 * core / volume(core)"}, "R": {"on": "pm", "initial": "50 / area(pm)"}},
        ["0 -> A @ area(core) / um^2 / volume(grid) / s"],
        grid=Grid([10, 10], "0.1 um", thickness="2 um"),
        zones={"core": "box(0.2 um, 0.2 um, 0.8 um, 600 nm)"},
        surfaces={"pm": {"around": "grid"}},
    )
    totals = simulate(model, t_end=1, samples=2).total_mean.values
    assert totals == pytest.approx(np.array([[100, 50], [104, 50]]))


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        ("ball(1, 1, 1, 1)", r"Here it is ball\(x0, y0, radius\)"),
        ("ball(1, 1, t)", "cannot depend on the time"),
        ("x < volume(mine)", "its own volume|circle"),
        ("x < area(other)", "unknown zone or surface 'other'"),
        ("x < area(2)", "takes one name"),
    ],
)
def test_refusals(zone, message):
    with pytest.raises(InputError, match=message):
        simulate(Model({"A": {}}, grid=Grid([3, 3]), zones={"mine": zone}), t_end=1)
