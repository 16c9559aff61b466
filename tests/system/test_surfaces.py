"""These tests check reactions on surfaces, and across them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import brentq
from support import assert_same, assert_samples_agree, error

from rdsbr import Graph, Grid, InputError, Model, RdsbrWarning, check, open_result, simulate

SKIN = {"skin": {"around": "grid"}}
ENVELOPE = {"envelope": {"around": "core"}}
ON_GRIDS = ("mak", "lna", "emre", "br", "one-loop", "pair", "kirkwood", "sbr-m")


@pytest.mark.parametrize("speed", [0.01, 1])
def test_uptake_by_a_sphere(speed):
    """The slowest mode of a ball of radius R with D = 10 has 1 - q cot q = speed R / D, and the rate D q^2 / R^2."""
    model = Model(
        {"E": {"initial": 1, "diffusion": 10}, "R": {"on": "skin"}},
        [f"E -> R @ {speed}"],
        grid=Grid([18] * 3, mask="ball(9, 9, 9, 8)"),
        surfaces=SKIN,
    )
    totals = simulate(model, method="mak", t_end=4, samples=3, tol=1e-4).total_mean
    root = brentq(lambda q: 1 - q / np.tan(q) - speed * 0.8, 1e-3, 3)
    assert np.log(totals[1, 0] / totals[2, 0]) / 2 == pytest.approx(10 * root**2 / 64, rel=0.03)
    np.testing.assert_allclose(totals.sum("total"), totals[0, 0], rtol=1e-12)


def test_units_of_each_kind_of_reaction():
    """The grid is one compartment of 2 x 2 x 2 um, whose walls have 24 um^2."""

    def first_change(reaction):
        species = {"E": {"initial": "3 / um^3"}, "R": {"on": "skin", "initial": "5 / um^2"}, "P": {"on": "skin"}}
        model = Model(species, [reaction], grid=Grid([1, 1, 1], "2 um"), surfaces=SKIN)
        return float(simulate(model, method="mak", t_end=1e-6, samples=2, tol=1e-8).total_mean[-1, 2]) / 24e-6

    for reaction, flux in {
        "0 -> P @ 2 / um^2 / s": 2,
        "E -> P @ 2 um / s": 6,
        "R -> P @ 2 / s": 10,
        "E + R -> P @ 2 um^3 / s": 30,
        "2 R -> P @ 2 um^2 / s": 50,
        "E -> P @ 2 um^3 / s * R / (1 + R * um^2)": 5,
        "R -> P @ flux(E * R * um^3 / s)": 15,
    }.items():
        assert first_change(reaction) == pytest.approx(flux, rel=1e-3)
    with pytest.raises(InputError, match="must be a length per time"):
        first_change("E -> P @ 2 / s")


def pump(grid, core, reactions=("A[out] + P -> A[in] + P @ 0.5", "A[in] -> A[out] @ 0.2"), species=(), **more):
    own = {"A": {"initial": "1 - core", "diffusion": 1}, "P": {"on": "envelope", "initial": 1, "diffusion": 0.3}}
    arguments = {"totals": {"inner": {"of": "A", "zone": "core"}}, "run": {"t_end": 1, "samples": 3}} | more
    return Model(own | dict(species), list(reactions), grid=grid, zones={"core": core}, surfaces=ENVELOPE, **arguments)


def disc(**keywords):
    return pump(Grid([7, 6]), "ball(3.2, 3, 2)", **keywords)


@pytest.mark.parametrize("method", [*ON_GRIDS, "cme"])
def test_linear_transport_on_a_line_is_the_matrix_exponential(method):
    model = pump(Grid([4], thickness=0.5), "x > 2", ["A[out] <-> A[in] @ 2, 0.5"], {"P": {"on": "envelope"}})
    result = simulate(model, method=method, response_from=0)
    rates = np.array([[0, 1, 0, 0], [1, 0, 0.5, 0], [0, 2, 0, 1], [0, 0, 1, 0]])
    propagator = expm(rates - np.diag(rates.sum(axis=0)))
    last = result.sel(species="A").isel(time=-1)
    exact = propagator @ [0.25, 0.25, 0, 0]
    for name in ("mean_count", "variance"):
        np.testing.assert_allclose(last[name], exact, rtol=3e-3)
    np.testing.assert_allclose(last.response.sel(source_species="A")[:, 0].data.todense(), propagator, atol=3e-3)
    assert last.total_mean.sel(total="inner") == pytest.approx(exact[2:].sum(), rel=3e-3)
    assert result.total.values.tolist() == ["A", "P", "inner"]
    if method == "cme":
        np.testing.assert_allclose(last.probability.isel(count=0), np.exp(-exact), rtol=1e-3)


def test_a_pump_on_a_line_equals_the_network_that_is_written_out():
    model = pump(Grid([3]), "x > 2", species={"P": {"on": "envelope", "count": 2}}, outputs={"both": "A + P"})
    reactions = ["A0 <-> A1 @ 1, 1", "A1 + P -> A2 + P @ 0.5", "A2 -> A1 @ 0.2"]
    written = Model({"A0": {"initial": 1}, "A1": {"initial": 1}, "A2": {}, "P": {"count": 2}}, reactions, run=model.run)
    ours, theirs = (simulate(one, method="cme") for one in (model, written))
    for name in ("mean_count", "variance"):
        np.testing.assert_allclose(ours[name].sel(species="A"), theirs[name][:, :3], atol=1e-3)
    np.testing.assert_allclose(ours.mean_count.sel(species="both"), theirs.mean_count[:, :3] + [0, 0, 2], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "pair", "guided"])
def test_methods_agree_with_sampling_on_a_disc(method):
    reactions = ["A[out] + P <-> B @ 2, 1", "B -> P + A[in] @ 3", "2 A -> A @ 0.3"]
    model = disc(reactions=reactions, species={"B": {"on": "envelope", "diffusion": 0.3}})
    truth = simulate(model, method="ssa", runs=20_000, seed=2)
    result = simulate(model, method=method, **({"runs": 4000, "seed": 1} if method == "guided" else {}))
    assert error(result.mean_count, truth.mean_count) < 0.03
    assert error(result.variance, truth.variance) < 0.06
    assert error(result.total_variance, truth.total_variance) < 0.06
    assert (truth.standard_error.sel(species="A")[-1] > 0).all()


@settings(max_examples=10)
@given(st.floats(1.5, 3.5), st.floats(3.6, 4.4), st.floats(0, 1))
def test_a_pump_conserves_molecules_and_reaches_its_balance(radius, centre, leak):
    species = {"A": {"initial": "1 - core", "diffusion": 20, "permeability": {"envelope": leak}}}
    model = pump(Grid([8, 8]), f"ball({centre}, 4, {radius})", species=species, run={"t_end": 100, "samples": 2})
    result = simulate(model, method="mak", tol=1e-5)
    np.testing.assert_allclose(result.total_mean[1, :2], result.total_mean[0, :2], rtol=1e-10)
    counts = result.mean_count[-1, 0]
    assert counts.max() / counts.min() == pytest.approx((0.5 + leak) / (0.2 + leak), rel=0.02)


def test_the_flux_across_a_sphere_has_the_smooth_area():
    for keywords in (
        {"reactions": ["A[out] -> A[in] @ 1"]},
        {"reactions": [], "species": {"A": {"initial": "1 - core", "diffusion": 1e3, "permeability": {"envelope": 1}}}},
        {"reactions": [], "species": {"A": {"initial": "1 - core", "diffusion": 1e3, "permeability": {"core": 1}}}},
    ):
        model = pump(Grid([18] * 3), "ball(9, 9, 9, 8)", **keywords)
        taken = simulate(model, method="mak", t_end=1e-4, samples=2).total_mean.sel(total="inner")[-1]
        assert taken / 1e-4 == pytest.approx(4 * np.pi * 64, rel=0.01)


@pytest.mark.parametrize("product", ["B", "R"])
def test_confinement_tells_the_side(product):
    species = {
        "A": {"initial": 1, "diffusion": 30, "confined_to": "rest"},
        "B": {"diffusion": 30, "confined_to": "core"},
        "R": {"on": "envelope"},
    }
    zones = {"core": "ball(6, 6, 4)", "rest": "not core"}
    model = Model(species, [f"A -> {product} on envelope @ 0.1"], grid=Grid([12, 12]), zones=zones, surfaces=ENVELOPE)
    result = simulate(model, t_end=2, samples=2)
    start, end = result.total_mean.sel(total="A").values
    assert end / start == pytest.approx(np.exp(-0.2 * 8 * np.pi / start), rel=1e-3)
    assert result.total_mean.sel(total=product)[-1] == pytest.approx(start - end)
    assert (result.mean_count.sel(species="A") * result.mean_count.sel(species="B")).max() == 0
    mixed = simulate(model, t_end=2, samples=2, well_mixed=True)
    np.testing.assert_allclose(mixed.total_mean, result.total_mean, rtol=0.01)


@pytest.mark.parametrize(("finer", "bound"), [(1, 0.05), (4, 0.01)])
def test_a_species_that_no_surface_holds_passes_through(finer, bound):
    free = {"F": {"initial": "3 * (x < 3)", "diffusion": 1}}
    grid = Grid([7 * finer, 6 * finer], 1 / finer)
    models = (pump(grid, "ball(3.2, 3, 2)", species=free), Model(free, grid=grid, run={"t_end": 1, "samples": 3}))
    through, plain = (simulate(one, method="mak").mean_count.sel(species="F") for one in models)
    assert abs(through - plain)[-1].mean() < bound * plain.mean()


def test_events_laws_and_constants_on_both_sides():
    reactions = ["A[out] -> A[in] @ K[out] / (1 + A + 2 * A[in])"]
    events = {"double": {"at": 0.5, "set": {"A": "2 * A"}}}
    model = pump(Grid([2]), "x > 1", reactions, {"K": {"initial": "3 - 2 * core", "constant": True}}, events=events)
    events = {"double": {"at": 0.5, "set": {"A": "2 * A", "B": "2 * B"}}}
    written = Model({"A": {"initial": 1}, "B": {}}, ["A -> B @ 3 / (1 + A + 2 * B)"], events=events, run=model.run)
    ours = simulate(model, method="cme")
    np.testing.assert_allclose(ours.mean_count.sel(species="A"), simulate(written, method="cme").mean_count, atol=1e-3)
    np.testing.assert_allclose(ours.mean_count.sel(species="K")[-1], [3, 1])
    assert_samples_agree(model, ours)


def test_two_nested_surfaces():
    model = Model(
        {"A": {"initial": "1 - cell", "diffusion": 30}},
        ["A[out] <-> A[in] on wall @ 2, 1", "A[out] <-> A[in] on envelope @ 3, 1"],
        grid=Grid([14, 14]),
        zones={"cell": "ball(7, 7, 6)", "core": "ball(6, 7, 2.5)"},
        surfaces=ENVELOPE | {"wall": {"around": "cell"}},
    )
    counts = simulate(model, method="mak", t_end=150, samples=2).mean_count[-1, 0]
    assert np.unique((counts / counts.min()).round(2)) == pytest.approx([1, 2, 6])


def test_on_a_graph():
    chain = np.eye(3, k=1) + np.eye(3, k=-1)
    graph = Graph(chain, [1, 2, 4], areas=3 * chain)
    model = pump(graph, np.array([0, 0, 1]), ["A[out] -> A[in] @ 1"])
    exact = expm(np.array([[-1, 0.5, 0], [1, -2, 0], [0, 1.5, 0]])) @ [1, 2, 0]
    for method in ("sbr-m", "kirkwood"):
        np.testing.assert_allclose(simulate(model, method=method).mean_count[-1, 0], exact, rtol=2e-3)


@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_regions_files_single_runs_and_check(tmp_path, ending):
    model = disc()
    saved = simulate(model, method="sbr-m", regions=3, output=tmp_path / f"out.{ending}")
    assert_same(saved, simulate(model, method="sbr-m", regions=1))
    opened = open_result(tmp_path / f"out.{ending}")
    assert opened.on.values.tolist() == ["", "envelope"]
    np.testing.assert_allclose(opened.mean_count[0, 1], opened.area[0])
    runs = simulate(model, method="ssa", runs=3, trajectories=3, seed=1).trajectory.sum(["x", "y"])
    assert (runs == runs.isel(time=0)).all()
    assert check(model, threshold="5%", seed=1).verdict == "within"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reactions": ["A[out] -> A[in] @ 1", "A + P -> P @ 1"]}, r"'A' is on both sides.*A\[in\]"),
        ({"reactions": ["P[in] -> 0 @ 1"]}, "has no side"),
        ({"reactions": ["A -> 0 @ P"]}, "Add 'on envelope'"),
        ({"reactions": ["A -> 0 on wall @ 1"]}, "unknown surface 'wall'"),
        ({"species": {"A": {"confined_to": "core"}}}, "never on the outside"),
        ({"reactions": ["A -> 0 @ core[in]"]}, "'core' has a side only on a surface"),
        ({"species": {"P": {"on": "envelope", "diffusion": [1, 2]}}}, "no axes"),
        ({"species": {"P": {"on": "envelope", "reservoir": 1}}}, "no 'reservoir'"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        simulate(disc(**keywords))


def test_a_total_may_cut_across_a_surface():
    model = disc(totals={"left": {"of": "A", "zone": "left"}})
    model.zones["left"] = "x < 2"
    result = simulate(model, method="pair")
    np.testing.assert_allclose(result.total_mean.sel(total="left"), result.mean_count[:, 0, :2].sum(["x", "y"]))


def receptors(totals, initial=1):
    """Return a cell with an outline of 16, whose receptors bind a ligand from the outside only."""
    species = {"L": {"initial": 1, "diffusion": 5}, "R": {"on": "envelope", "initial": initial}}
    return Model(
        species | {"C": {"on": "envelope"}},
        ["L[out] + R -> C @ 1"],
        grid=Grid([10, 10]),
        zones={"core": "box(3, 3, 7, 7)", "rest": "not core", "half": "core and x < 5"},
        surfaces=ENVELOPE,
        outputs={"both": "R + C"},
        totals=totals,
        run={"t_end": 1, "samples": 2, "method": "mak"},
    )


@pytest.mark.parametrize(
    ("summed", "zone", "expected"),
    [("R + C", "core", 16), ("both", "core", 16), ("both + L", "core", 32), ("both", "half", 8), ("both", "rest", 0)],
)
def test_a_surface_belongs_to_its_zone_although_its_reactions_use_the_outside(summed, zone, expected):
    result = simulate(receptors({"held": {"of": summed, "zone": zone}}))
    np.testing.assert_allclose(result.total_mean.sel(total="held"), expected, atol=1e-9)


def test_a_density_on_the_side_where_a_surface_is_not_counted_gets_a_warning():
    with pytest.warns(RdsbrWarning, match="Empty surface: 'R' is counted along the outside"):
        simulate(receptors({}, initial="core"))


@pytest.mark.parametrize("nucleus_first", [False, True])
@pytest.mark.parametrize(
    ("reaction", "area"),
    [
        ("A -> B on lining @ 1", 10),
        ("A -> B on lining @ flux(1)", 10),
        ("0 -> B on lining @ nucleus[out]", 4),
        ("0 -> B on lining @ flux(2 * rest[out] / 2)", 10),
        ("0 -> B on lining @ 1", 14),
    ],
)
def test_a_reaction_has_the_area_on_which_it_can_take_place(reaction, area, nucleus_first):
    """The store has an outline of 14, of which 4 lie against the nucleus."""
    species = {"A": {"initial": 1, "confined_to": "rest"}, "B": {"confined_to": "store"}, "N": {}}
    zones = {"nucleus": "box(2, 3, 6, 7)", "store": "box(6, 3, 9, 7)", "rest": "not (nucleus or store)"}
    surfaces = [("lining", {"around": "store"}), ("envelope", {"around": "nucleus"})]
    surfaces = dict(surfaces[::-1] if nucleus_first else surfaces)
    reactions = [reaction, "N[out] -> N[in] on envelope @ 1"]
    model = Model(species, reactions, grid=Grid([10, 10]), zones=zones, surfaces=surfaces)
    made = simulate(model, method="mak", t_end=1e-6, samples=2).total_mean.sel(total="B")[-1]
    assert made / 1e-6 == pytest.approx(area, rel=1e-4)


def test_area_that_must_move_far_is_kept_with_a_warning():
    """Where a total's zone ends at the surface but also lies on its other side, no compartments can be paired."""
    model = pump(Grid([2, 12]), "x > 1", ["A[out] -> A[in] @ 1"], totals={"some": {"of": "A", "zone": "part"}})
    model.zones["part"] = "core or y > 6"
    model.totals["inner"] = {"of": "A", "zone": "core"}
    with pytest.warns(RdsbrWarning, match="Coarse surface: reactions cross 'envelope'"):
        result = simulate(model, method="mak", t_end=1e-6, samples=2)
    assert result.total_mean.sel(total="inner")[-1] / 1e-6 == pytest.approx(12, rel=1e-4)
    model.zones["part"] = "(core and y > 6) or not (core or y > 6)"
    with pytest.raises(InputError, match="not all of it has compartments of its own"):
        simulate(model)


def test_nothing_crosses_where_a_surface_lies_on_the_wall():
    """Of the square in the corner, whose outline is 16, two sides have an outside."""
    model = pump(Grid([8, 8]), "box(0, 0, 4, 4)", ["A[out] -> A[in] @ 1"])
    taken = simulate(model, method="mak", t_end=1e-6, samples=2).total_mean.sel(total="inner")[-1]
    assert taken / 1e-6 == pytest.approx(8, rel=1e-4)


def test_a_full_law_keeps_to_where_its_reactant_is_confined():
    species = {"A": {"initial": 5, "confined_to": "left"}}
    model = Model(species, ["A -> 0 @ flux(1)"], grid=Grid([4]), zones={"left": "x < 2"})
    np.testing.assert_allclose(simulate(model, method="mak", t_end=1, samples=2).mean_count[-1, 0], [4, 4, 0, 0])


@pytest.mark.parametrize(("shape", "spacing", "area"), [([2, 1, 2], 1, 16), ([2, 2], 1, 8), ([3, 1], [0.5, 0.8], 4.6)])
def test_the_surface_around_a_thin_box_has_its_exact_area(shape, spacing, area):
    model = Model({"R": {"on": "wall", "initial": 1}}, grid=Grid(shape, spacing), surfaces={"wall": {"around": "grid"}})
    assert simulate(model, method="mak", t_end=1, samples=2).total_mean[0, 0] == pytest.approx(area)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [([2, 1, 2], [1, 0.5, 1]), ([2, 3, 2], [1, 0.5, 1]), ([2, 2, 2], [1, 0.5, 1]), ([2, 2], [1, 0.5])],
)
@pytest.mark.parametrize(("boundary", "links"), [("periodic", 2), ("reflecting", 1)])
def test_a_narrow_flat_surface_conducts_as_a_line_does(shape, spacing, boundary, links):
    model = Model(
        {"R": {"on": "floor", "initial": "x < 1", "diffusion": 1}},
        zones={"low": f"{'xyz'[len(shape) - 1]} < {spacing[-1]}"},
        surfaces={"floor": {"around": "low"}},
        grid=Grid(shape, spacing, boundary=[boundary] * (len(shape) - 1) + ["reflecting"]),
    )
    counts = simulate(model, method="mak", t_end=0.3, samples=2, tol=1e-6).mean_count[-1, 0].values
    assert counts[0].sum() / counts.sum() == pytest.approx((1 + np.exp(-2 * links * 0.3)) / 2, rel=1e-4)
