import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from support import binding, ring

from rdsbr import Graph, Grid, InputError, Model, plot, save_result, simulate

SPACES = {
    "course": None,
    "kymograph": Grid([5]),
    "map": Grid([4, 3], mask="x + y > 1.5"),
    "slices": Grid([3, 2, 2]),
    "graph": Graph(np.eye(4, k=1) + np.eye(4, k=-1)),
}


def solved(kind, **options):
    model = binding(SPACES[kind])
    if kind == "graph":  # it has no positions, so no x
        model = Model(
            {name: {"initial": np.arange(4), "diffusion": 1} for name in "ABC"}, grid=model.grid, run=model.run
        )
    return simulate(model, **{"method": "pair"} | options)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "panels"), [("course", 1), ("kymograph", 3), ("map", 3), ("slices", 9), ("graph", 3)])
def test_the_kind_is_picked_by_itself(tmp_path, kind, panels):
    result = solved(kind)
    for name in ("auto", kind):
        figure = plot(result, kind=name, output=tmp_path / f"{name}.png")
        assert len(figure.axes) == panels
    assert (tmp_path / "auto.png").read_bytes() == (tmp_path / f"{kind}.png").read_bytes()


def test_a_course_shows_the_mean_and_its_band():
    result, axes = solved("course"), Figure().subplots()
    plot(result, species="B", ax=axes)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.mean_count[:, 1])
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(float((result.mean_count + np.sqrt(result.variance))[:, 1].max()))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time", "molecules per compartment, ± 1 sd")


def test_a_map_has_x_across_and_shows_the_time_asked_for():
    result, axes = solved("map"), Figure().subplots()
    plot(result, species="A", quantity="fano", time=0.4, ax=axes)
    np.testing.assert_array_equal(
        axes.collections[0].get_array().filled(np.nan), (result.variance / result.mean_count)[1, 0].T
    )
    assert axes.get_title() == "A, t = 0.5"


def test_compared_maps_share_a_scale(tmp_path):
    figure = plot([solved("map"), solved("map", method="mak")], species="A", output=tmp_path / "both.svg")
    first, second = (axes.collections[0].get_clim() for axes in figure.axes)
    assert first == second
    assert figure.axes[1].get_title() == "A, mak, t = 1"


@pytest.mark.slow
def test_responses_on_a_grid_are_summed_over_places():
    axes = Figure().subplots()
    plot(simulate(ring(), response_from=0), kind="response", species="C", ax=axes)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), np.exp([0, -0.5, -1]), rtol=0.01)


@pytest.mark.parametrize("kind", ["kymograph", "map"])
def test_a_gif_has_a_frame_for_each_time(cli, tmp_path, kind):
    save_result(solved(kind), tmp_path / "result.nc")
    assert cli("plot", tmp_path / "result.nc", "-o", tmp_path / "film.gif", "--species", "A")[0] == 0
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 3


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"kind": "map"}, "Use one of: course"),
        ({"species": "a"}, "Did you mean 'A'"),
        ({"kind": "response"}, "--response-from"),
        ({"quantity": "concentration"}, "no units"),
        ({"time": 5}, "from 0 to 1"),
    ],
)
def test_refusals(choices, message):
    with pytest.raises(InputError, match=message):
        plot(solved("course"), **choices)


def test_models_and_grids_describe_themselves():
    assert repr(ring()) == "<Model: 3 species (A, B, C), 6 reactions, on <Grid 6, spacing 1, periodic>>"
    assert repr(SPACES["graph"]) == "<Graph: 4 compartments, 3 links>"


def test_legends_use_plain_names(tmp_path):
    figure = plot([solved("course"), solved("course", method="mak")], output=tmp_path / "both.png")
    names = [text.get_text() for text in figure.axes[0].get_legend().texts]
    assert names == ["A", "B", "C", "pair closure", "mass action"]


def test_each_scale_has_one_colour_bar(tmp_path):
    figure = plot(solved("slices"), species=["A", "B"], output=tmp_path / "slices.png")
    assert [len(axes.child_axes) for axes in figure.axes] == [0, 0, 1, 0, 0, 1]
    assert len({axes.collections[0].get_clim() for axes in figure.axes}) == 2


def test_a_cropped_map_stays_in_its_place():
    axes = Figure().subplots()
    plot(solved("map").isel(x=slice(2, 4), y=[1]), species="A", ax=axes)
    assert (axes.get_xlim(), axes.get_ylim()) == ((2, 4), (1, 2))


def coated(grid):
    species = {"A": {"initial": "1 + core", "diffusion": 1}, "R": {"on": "skin", "initial": 3, "diffusion": 1}}
    surfaces = {"skin": {"around": "core"}}
    return Model(species, ["A[out] + R -> A[in] + R @ 1"], grid=grid, zones={"core": "1 < x < 4"}, surfaces=surfaces)


CHAIN = np.eye(5, k=1) + np.eye(5, k=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "panels"),
    [
        (Grid([6]), 2),
        (Grid([6, 3]), 3),
        (Grid([6, 3, 3]), 9),
        (Graph(CHAIN, areas=CHAIN, positions=np.arange(5)[:, None]), 3),
    ],
    ids=["line", "plane", "box", "graph"],
)
def test_a_model_is_drawn_before_any_run(grid, panels, tmp_path):
    figure = plot(coated(grid), output=tmp_path / "model.png")
    assert len([axes for axes in figure.axes if axes.get_title()]) == panels
    (legend,) = (axes.get_legend() for axes in figure.axes if "geometry" in axes.get_title() and axes.get_legend())
    assert [text.get_text() for text in legend.get_texts()] == ["grid", "core", "skin"]


def test_the_picture_of_a_model_never_replaces_its_mask(cli, write, tmp_path):
    assert cli("plot", write("species.A.initial = 2"))[0] == 0
    assert [path.name for path in tmp_path.glob("*.png")] == ["model-geometry.png"]
    status, _, message = cli("plot", tmp_path / "model.toml", "--kind", "kymograph")
    assert (status, "run it first" in message) == (2, True)


@pytest.mark.parametrize("keywords", [{}, {"kind": "kymograph"}, {"run": 0, "time": 0}])
def test_a_species_on_a_surface_is_drawn_there_by_its_density(keywords, tmp_path):
    model = coated(Grid([6, 3], thickness=1e3))
    result = simulate(model, method="ssa", t_end=1e-6, samples=2, runs=4, trajectories=1, seed=1)
    axes = plot(result, species="R", output=tmp_path / "R.png", **keywords).axes[0]
    values = axes.collections[0].get_array()
    assert (~values.mask).any(axis=0).tolist() == [False, True, False, True, False, False]
    np.testing.assert_allclose(values.compressed(), 3, rtol=0.1)
