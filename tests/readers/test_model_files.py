"""These tests cover TOML model files, and the images and tables that they refer to."""

import pickle
import re

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.sparse import csr_array, save_npz
from support import BINDING_FILE, assert_same

from rdsbr import Graph, InputError, Model, load, read_field, read_graph, simulate


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_encoding_gives_the_same_model(write, encoding, line_end):
    text = '# café\n[species]\nA = { initial = "2 µM" }\n[compartment]\nvolume = "0.01 µm^3"\n[run]\nt_end = “1 s”\n'
    result = simulate(load(write(text.replace("\n", line_end), encoding=encoding)), method="mak")
    np.testing.assert_allclose(result.mean_count, 12.04428152)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[reactions]", "[reaction]", "Did you mean 'reactions'"),
        ("diffusion = 1", "difusion = 1", "species 'A'.*Did you mean 'diffusion'"),
        ("shape = [6]", "shape = [6]\nboundry = 1", r"\[grid\].*Did you mean 'boundary'"),
        ("shape = [6]", 'shape = [6]\nboundary = "periodc"', "Did you mean 'periodic'"),
        ("t_end", "tend", "Did you mean 't_end'"),
        ("A + B", "A + b", "reaction 'bind'.*Did you mean 'B'"),
        ("k = 3", "k = -3", "reaction 'bind'.*negative"),
        ("k = 3", "k = nan", "reaction 'bind'.*NaN"),
        ("k = 3", "k = inf", "reaction 'bind'.*infinite"),
        ("k = 3", 'k = "9**9**9**9"', "infinite"),
        ("k = 3", 'k = "sin(9 * t)"', "reaction 'bind'.*negative at t = 0.349"),
        ("k = 3", "k = 3,5", "line 3.*decimals with a point"),
        ("k = 3", "k = 2020-01-01", "not a value"),
        ("k = 3", "k = " + "[" * 5000 + "]" * 5000, "nests deeper"),
        ("k = 3", "k" + ".a" * 5000 + " = 1", "nests deeper"),
        ("k = 3", "x = 3\nk = 3", "'x' is taken"),
        ("A + B <->", "50 A + 2 B <->", "order 52"),
        ("[6]", '[6]\nmask = "x > 7"', "mask.*no compartment"),
        ("[6]", "[100000, 100000, 100000]", "over the limit"),
        ("[6]", "[6.5]", "whole numbers"),
        ("[6]", '[6]\nmask = "gone.png"', "gone.png.*no such file"),
        ("samples = 3", "samples = 1", "option 'samples'"),
        ("[parameters]", "format_version = 2\n[parameters]", "Upgrade"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_files_are_refused_before_solving(cli, write, tmp_path, old, new, message):

    status, _, said = cli("run", write(BINDING_FILE.replace(old, new)), "-o", tmp_path / "out.nc")
    assert status == 2
    assert re.search(message, said), said
    assert not (tmp_path / "out.nc").exists()


PIXELS = np.array([[2, 0, 0], [1, 1, 0]], np.uint8)  # the first row is the top one
FIELD = np.array([[1, 2], [1, 0], [0, 0]])


def test_images_are_upright(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "grey.png")
    Image.fromarray(np.array([[0, 0, 0], [0, 255, 0], [255, 0, 0]], np.uint8)[PIXELS]).save(tmp_path / "colour.png")
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([PIXELS, 3 * PIXELS]), photometric="minisblack")
    np.testing.assert_array_equal(read_field(tmp_path / "grey.png"), FIELD)
    np.testing.assert_array_equal(read_field(tmp_path / "colour.png", label="#ff0000"), FIELD == 2)
    np.testing.assert_array_equal(read_field(tmp_path / "stack.tif"), np.stack([FIELD, 3 * FIELD], axis=2))
    with pytest.raises(InputError, match="label 7 does not occur. It has: 0, 1, 2"):
        read_field(tmp_path / "grey.png", label=7)


def test_masks_zones_and_fields_from_files(write, tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "cell.png")
    np.save(tmp_path / "level.npy", np.arange(6.0).reshape(3, 2) + 1)
    text = """
    parameters.level = "level.npy"
    species.A.initial = "level * cell + 10 * core"
    grid.mask = "cell.png"
    zones.cell = "cell.png"
    zones.core = { file = "cell.png", label = 2 }
    """
    result = simulate(load(write(text)), t_end=1, method="mak")
    np.testing.assert_array_equal(result.mean_count[0, 0], [[1, 12], [3, np.nan], [np.nan, np.nan]])


def test_an_array_file_cannot_run_code(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(InputError, match="cannot read it"):
        read_field(tmp_path / "objects.npy")


SITES, LINKS = "site,volume\na,1.5\nb,2\nc,0.25\n", "from,to,area,distance\na,b,1.5,0.5\nc,b,1,2\n"


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n\r\n"),
        lambda text: "My dendrite,,\n,,\n" + text.replace(",", ", ").replace("site", "Site") + ",,\n",
        lambda text: text.replace("1.5", '"1,5"').replace("0.25", '"0,25"').replace("0.5", '"0,5"'),
    ],
)
def test_tables_as_people_save_them(write, saved):
    graph = read_graph(write(saved(SITES), "sites.csv", "utf-16"), write(saved(LINKS), "links.csv", "utf-8-sig"))
    np.testing.assert_array_equal(graph.volumes, [1.5, 2, 0.25])
    np.testing.assert_array_equal(graph.couplings.toarray(), [[0, 3, 0], [3, 0, 0.5], [0, 0.5, 0]])


@pytest.mark.parametrize(
    ("sites", "links", "message"),
    [
        ("site;volume\na;1,234\nb;2\nc;1", LINKS, "line 2: '1,234' is ambiguous"),
        (SITES.replace("1.5", "1,5"), LINKS, "line 2 has more cells"),
        (SITES.replace("volume", "volum"), LINKS, "Is it 'volum'"),
        (SITES.replace(",2", ",-2"), LINKS, "line 3: 'volume' is -2"),
        (SITES + "Total,3.75", LINKS, "no link reaches the site 'Total'"),
        (SITES, LINKS + "b,a,1,1", "line 4.*repeat"),
        (SITES, LINKS.replace("c,b", "cc,b"), "line 3: unknown site 'cc'. Did you mean 'c'"),
    ],
)
def test_bad_tables(write, sites, links, message):
    with pytest.raises(InputError, match=message):
        read_graph(write(sites, "sites.csv"), write(links, "links.csv"))


def test_a_graph_from_a_file_equals_one_in_code(write, tmp_path):
    couplings = csr_array(np.array([[0, 3, 0], [3, 0, 0.5], [0, 0.5, 0]]))
    save_npz(tmp_path / "links.npz", couplings)
    write(SITES, "sites.csv")
    text = 'species.A = { diffusion = 1, place = { count = 4, site = "c" } }\n'
    text += 'graph = { sites = "sites.csv", links = "links.npz" }'
    built = Model({"A": {"diffusion": 1, "count": np.array([0, 0, 4])}}, grid=Graph(couplings, [1.5, 2, 0.25]))
    result = simulate(load(write(text)), t_end=1)
    assert_same(result, simulate(built, t_end=1))
    assert result.site.values.tolist() == ["a", "b", "c"]


LEVELS = """
species.A.initial = { file = "levels.csv", column = "level" }
species.B.initial = "4 * tip"
zones.tip = { file = "levels.csv", column = "part", label = "tip" }
graph = { sites = "sites.csv", links = "links.csv" }
"""


@pytest.fixture
def levels(write):
    write(SITES, "sites.csv")
    write(LINKS, "links.csv")
    return lambda rows: write("site,level,part\n" + rows, "levels.csv")


def test_rows_go_to_the_sites_that_they_name(levels, write, tmp_path):
    path = levels("c,40,tip\na,10,stem\nb,20,stem")
    start = simulate(load(write(LEVELS)), t_end=1, method="mak").mean_count[0]
    np.testing.assert_array_equal(start, [[15, 40, 10], [0, 0, 1]])
    graph = read_graph(tmp_path / "sites.csv", tmp_path / "links.csv")
    counts = read_field(path, column="level") * read_field(tmp_path / "sites.csv", column="volume") + 1
    model = Model({"A": {"count": pickle.loads(pickle.dumps(counts))}}, grid=graph)
    np.testing.assert_array_equal(simulate(model, t_end=1, method="mak").mean_count[0, 0], [16, 41, 11])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,tip\nb,1,tip", "levels.csv: the site 'c' has no row"),
        ("a,1,tip\nb,1,tip\ncc,1,tip", "levels.csv: unknown site 'cc'. Did you mean 'c'"),
        ("a,1,tip\nb,1,tip\nb,1,tip", "line 4: the site 'b' is listed twice"),
    ],
)
def test_rows_must_match_the_sites(levels, write, rows, message):
    levels(rows)
    with pytest.raises(InputError, match=message):
        simulate(load(write(LEVELS)), t_end=1)
