"""A coarser grid holds the molecules that the pixels hold, and no image is stretched to fit."""

import numpy as np
import pytest
import tifffile

from rdsbr import Grid, InputError, Model, read_field, simulate
from rdsbr.model.operations import evaluate
from rdsbr.system.geometry import Geometry

X, Y = np.indices((40, 30))
RADIUS = np.hypot(X - 19, Y - 14)
LABELS = np.select([RADIUS < 6, RADIUS < 13], [200, 100], 0).astype(np.uint8)
CELL, NUCLEUS = LABELS > 0, LABELS == 200
SPOTS = np.random.default_rng(0).poisson(0.4, X.shape).astype(np.uint16)
SHAPES = [(40, 30), (10, 10), (13, 7), (39, 29)]


@pytest.fixture
def image(tmp_path):
    """Return a function that saves values[x, y] as an ImageJ file, and reads it back."""

    def saved(values, pixel=1.0, name="a.tif", **keywords):
        calibration = {"resolution": (1 / pixel,) * 2, "metadata": {"unit": "um"}} if pixel else {}
        tifffile.imwrite(tmp_path / name, values.T[::-1], imagej=True, **calibration)
        return read_field(tmp_path / name, **keywords)

    return saved


def run(species, reactions=(), **model):
    return simulate(Model(species, reactions, **model), method="mak", t_end=1, samples=2)


def totals(result):
    return result.total_mean[-1].values


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("mask", ["none", "image", "formula"])
def test_molecules_are_conserved(image, shape, mask):
    spots, labels = image(SPOTS), image(LABELS)
    species = {
        "counted": {"count": spots},
        "dense": {"initial": spots},
        "doubled": {"count": "2 * spots"},
        "squared": {"initial": "spots^2"},
        "labelled": {"initial": "labels == 200"},
        "in_zone": {"initial": "3 * nucleus * spots"},
        "confined": {"count": spots, "confined_to": "nucleus"},
        "dense_confined": {"initial": spots, "confined_to": ["nucleus"]},
        "made": {},
        "made_slowly": {},
    }
    masks = {"none": None, "image": labels, "formula": "labels > 0"}
    result = run(
        species,
        ["0 -> made @ spots", "0 -> made_slowly @ 2 * t * spots"],
        parameters={"spots": spots, "labels": labels},
        zones={"nucleus": "labels == 200"},
        grid=Grid(shape, np.divide(X.shape, shape), mask=masks[mask]),
    )
    kept = SPOTS if mask == "none" else SPOTS[CELL]
    whole, inner = kept.sum(), SPOTS[NUCLEUS].sum()
    expected = [whole, whole, 2 * whole, (kept**2).sum(), NUCLEUS.sum(), 3 * inner, inner, inner, whole, whole]
    assert totals(result) == pytest.approx(expected, rel=1e-5)
    assert "Image" not in result.warnings


def test_molecules_stay_where_their_pixels_are(image):
    result = run({"A": {"count": image(SPOTS)}, "B": {"initial": image(SPOTS)}}, grid=Grid([8, 6], 5))
    for counts in result.mean_count[0]:
        np.testing.assert_allclose(counts, SPOTS.reshape(8, 5, 6, 5).sum(axis=(1, 3)))


def test_a_stack_is_conserved_with_its_voxel_size(tmp_path):
    stack = np.random.default_rng(1).poisson(1, (7, 9, 11)).astype(np.uint8)
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "ZYX", **sizes})
    spots = read_field(tmp_path / "a.ome.tif")
    species = {"A": {"count": spots}, "B": {"initial": "spots / um^3"}}
    result = run(species, parameters={"spots": spots}, grid=Grid([4, 4, 3], mask=spots))
    assert totals(result) == pytest.approx([stack.sum(), 0.003 * stack.sum()])


def test_events_add_counts_and_scale_by_means(image):
    parameters = {"spots": image(SPOTS), "survival": image(np.full(X.shape, 0.5, np.float32))}
    events = {"dose": {"at": 0.5, "add": {"A": image(SPOTS), "B": "2 * t * spots"}, "set": {"C": "C * survival"}}}
    species = {"A": {}, "B": {}, "C": {"count": 2}}
    result = run(species, parameters=parameters, events=events, grid=Grid([13, 7], mask=image(LABELS)))
    assert totals(result) == pytest.approx([SPOTS[CELL].sum()] * 2 + [float(result.total_mean[0, 2]) / 2])


def test_a_rate_is_the_mean_over_the_pixels_inside_the_mask(image):
    rate = np.where(CELL, 1 + X % 2, np.nan).astype(np.float32)
    parameters = {"k": image(rate), "labels": image(LABELS)}
    scope = Geometry(Model({"A": {}}, parameters=parameters, grid=Grid([10, 10], mask=image(LABELS)))).located_scope
    kept = CELL.reshape(10, 4, 10, 3).mean(axis=(1, 3)) >= 0.5
    blocks = rate.reshape(10, 4, 10, 3).transpose(0, 2, 1, 3)[kept]
    np.testing.assert_allclose(scope.field("k"), np.nanmean(blocks, axis=(1, 2)))
    switched = evaluate(scope.expression("where(labels == 200, t, 0)"), 1.0)
    np.testing.assert_array_equal(switched, NUCLEUS.reshape(10, 4, 10, 3).mean(axis=(1, 3))[kept] >= 0.5)


def test_zones_from_labels_share_out_the_compartments_however_many_labels_there_are(image):
    labels = (1 + X // 5 + 8 * (Y // 5)).astype(np.uint8)
    zones = {f"z{label}": f"labels == {label}" for label in range(1, 49)}
    model = Model({"A": {}}, parameters={"labels": image(labels, None)}, zones=zones, grid=Grid([20, 15]))
    inside = np.array(list(Geometry(model).zones.values()))
    assert (inside.sum(axis=0) == 1).all()
    blocks = labels.reshape(20, 2, 15, 2).transpose(0, 2, 1, 3).reshape(-1, 4)
    np.testing.assert_array_equal(1 + inside.argmax(axis=0), np.sort(blocks)[:, 2])


def test_counts_on_a_surface_are_kept_and_the_reading_is_told(image):
    outline = (CELL & (RADIUS > 12)).astype(np.uint8)
    species = {"R": {"on": "membrane", "count": image(outline)}}
    result = run(species, surfaces={"membrane": {"around": "grid"}}, grid=Grid([13, 10], mask=image(LABELS)))
    assert totals(result) == pytest.approx([outline.sum()])
    assert "Image on a surface" in result.warnings


def test_counts_from_two_resolutions_are_refused(image):
    parameters = {"fine": image(SPOTS), "coarse": image(SPOTS[::2, ::2], 2)}
    with pytest.raises(InputError, match="count for each pixel"):
        run({"A": {"count": "fine + coarse"}}, parameters=parameters, grid=Grid([10, 10], [4, 3]))


USES = {
    "zone": lambda other: {"species": {"A": {}}, "zones": {"core": other}},
    "parameter": lambda other: {"species": {"A": {}}, "parameters": {"p": other}},
    "initial": lambda other: {"species": {"A": {"initial": other}}},
    "diffusion": lambda other: {"species": {"A": {"diffusion": other}}},
    "event": lambda other: {"species": {"A": {}}, "events": {"e": {"at": 0.5, "add": {"A": other}}}},
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("shape", "pixel"), [((80, 30), 0.1), ((41, 30), 0.1), ((40, 30), 0.2), ((80, 60), 0.1)])
def test_an_image_of_another_region_is_refused(image, use, shape, pixel):
    other = image(np.ones(shape, np.uint8), pixel, "other.tif")
    with pytest.raises(InputError, match="'other.tif' has .* 'a.tif' has 40 x 30 pixels of 0.1 x 0.1 um"):
        run(**USES[use](other), grid=Grid(mask=image(LABELS, 0.1)))


def test_sizes_are_compared_without_a_mask(image):
    with pytest.raises(InputError, match="the same region"):
        run({"A": {"initial": image(SPOTS, 0.1)}, "B": {"initial": image(SPOTS, 0.2)}}, grid=Grid([40, 30], 0.1))
    with pytest.raises(InputError, match="a spacing of 0.2 x 0.1 um"):
        run({"A": {"initial": image(SPOTS, 0.1)}}, grid=Grid([20, 30], 0.1))
    assert "0.1 x 0.1 um is stated" in run({"A": {"initial": image(SPOTS, 0.1)}}, grid=Grid([40, 30])).warnings


def test_a_finer_image_of_the_same_region_is_used(image):
    fine = np.kron(SPOTS, np.ones((2, 2), np.uint16))
    result = run({"A": {"initial": image(fine, 0.05)}}, grid=Grid([13, 7], mask=image(LABELS, 0.1)))
    assert (totals(result), result.warnings) == (pytest.approx([0.01 * SPOTS[CELL].sum()]), "")
    unsized = run({"A": {"initial": image(fine, None)}}, grid=Grid(mask=image(LABELS, 0.1)))
    assert "to cover the mask" in unsized.warnings


@pytest.mark.parametrize(("shape", "warns"), [((40, 30), False), ((39, 29), True), ((5, 4), True)])
def test_a_zone_whose_volume_changes_gets_a_warning(image, shape, warns):
    labels = image(LABELS)
    result = run(
        {"A": {"initial": "nucleus"}},
        parameters={"labels": labels},
        zones={"nucleus": "labels == 200"},
        grid=Grid(shape, mask=image(np.ones_like(LABELS), name="all.tif")),
    )
    share = totals(result)[0] / NUCLEUS.sum()
    assert (abs(share - 1) > 0.05) == warns
    assert (f"a density in 'nucleus' gives {share:.0%}" in result.warnings) == warns
