"""These tests read images that all show the same shape, however it is stored."""

import pickle

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import SHARED, needs_shared

from rdsbr import Grid, InputError, Model, load, read_field, simulate

ROWS, COLUMNS = np.indices((20, 24))
SHOWN = ((ROWS - 8) ** 2 + (COLUMNS - 10) ** 2 < 40) | ((ROWS == 8) & (COLUMNS > 10) & (COLUMNS < 22))
SHAPE = SHOWN[::-1].T
GREY = 255 * SHOWN.astype(np.uint8)


def painted(inside, outside):
    return np.where(SHOWN[..., None], inside, outside).astype(np.uint8)


def with_palette(path, **keywords):
    image = Image.fromarray(1 - SHOWN.astype(np.uint8)).convert("P")
    image.putpalette([255, 0, 0, 0, 0, 0])
    image.save(path, **keywords)


def turned(path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(GREY)).save(path, exif=exif)


COLOURMAP = np.zeros((3, 256), np.uint16)
COLOURMAP[1, 0] = 65535
WRITERS = {
    "palette.png": with_palette,
    "palette.gif": with_palette,
    "palette.bmp": with_palette,
    "clear_palette.png": lambda path: with_palette(path, transparency=1),
    "black_on_clear.png": lambda path: Image.fromarray(painted([0, 0, 0, 255], [9, 9, 9, 0])).save(path),
    "grey_on_clear.png": lambda path: Image.fromarray(painted([0, 255], [255, 0])).save(path),
    "bits.png": lambda path: Image.fromarray(SHOWN).save(path),
    "deep.png": lambda path: Image.fromarray(256 * SHOWN.astype(np.uint16)).save(path),
    "lossy.jpg": lambda path: Image.fromarray(GREY).save(path),
    "lossy.webp": lambda path: Image.fromarray(GREY).save(path),
    "turned.png": turned,
    "turned.tif": lambda path: tifffile.imwrite(path, np.rot90(GREY), extratags=[(274, "H", 1, 6)]),
    "lzw.tif": lambda path: Image.fromarray(GREY).save(path, compression="tiff_lzw"),
    "fax.tif": lambda path: Image.fromarray(SHOWN).save(path, compression="group4"),
    "jpeg.tif": lambda path: tifffile.imwrite(path, painted([255] * 3, [0] * 3), compression="jpeg"),
    "white_is_zero.tif": lambda path: tifffile.imwrite(path, ~GREY, photometric="miniswhite"),
    "white_bits.tif": lambda path: tifffile.imwrite(path, ~SHOWN, photometric="miniswhite"),
    "palette.tif": lambda path: tifffile.imwrite(path, ~GREY, colormap=COLOURMAP),
    "clear.tif": lambda path: Image.fromarray(painted([0, 0, 0, 255], [9, 9, 9, 0])).save(path),
    "inks.tif": lambda path: Image.fromarray(GREY).convert("CMYK").save(path),
    "planar.tif": lambda path: tifffile.imwrite(path, np.stack([GREY] * 3), photometric="rgb", planarconfig="separate"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_drawn_mask_is_what_a_viewer_shows(tmp_path, name):
    WRITERS[name](tmp_path / name)
    result = laid_out(read_field(tmp_path / name))
    np.testing.assert_array_equal(result.mean_count[0, 0].notnull(), SHAPE)
    assert not result.warnings


def laid_out(mask, zones=None, initial=1, **grid):
    model = Model({"A": {"initial": initial}}, grid=Grid(mask=mask, **grid), zones=zones)
    return simulate(model, method="mak", t_end=1, samples=2)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_pillow_turns_a_png(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif"), read_field(tmp_path / "a.png"))


@pytest.mark.parametrize(
    ("pixels", "keywords"),
    [
        (~GREY, {"invert": True}),
        (painted([255, 0, 0], [255] * 3), {"invert": True}),
        (painted([255, 0, 0], [255] * 3), {"threshold": 128, "invert": True}),
        (painted([255, 0, 0], [255] * 3), {"label": "#ff0000"}),
        (painted([9, 200, 0], [200, 0, 0]), {"channel": "green"}),
        (100 + 3000 * SHOWN.astype(np.uint16), {"threshold": "auto"}),
        (np.maximum(GREY, ROWS * (abs(COLUMNS - 10) < 9)).astype(np.uint8), {"threshold": 128}),
    ],
)
def test_a_doubtful_image_gets_a_warning_whose_remedy_works(tmp_path, pixels, keywords):
    Image.fromarray(pixels).save(tmp_path / "a.png")
    warning = laid_out(read_field(tmp_path / "a.png")).warnings
    assert "Doubtful mask: in 'a.png'" in warning
    assert "invert" in warning or "threshold" in warning
    mended = laid_out(read_field(tmp_path / "a.png", **keywords))
    np.testing.assert_array_equal(mended.mean_count[0, 0].notnull(), SHAPE)
    assert not mended.warnings


def test_labels_are_colours_or_numbers_in_a_palette(tmp_path):
    with_palette(tmp_path / "a.png")
    for label in ("#ff0000", 0):
        np.testing.assert_array_equal(read_field(tmp_path / "a.png", label=label), SHAPE)
    Image.fromarray(painted([255] * 3, [0] * 3)).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_field(tmp_path / "a.png", label="#ffffff"), SHAPE)
    with pytest.raises(InputError, match="#0000ff does not occur"):
        read_field(tmp_path / "a.png", label="#0000ff")


def test_frames_and_channels_must_be_chosen(tmp_path):
    stack = np.zeros((3, 4, 2, 20, 24), np.uint8)
    stack[2, :, 1] = GREY
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    for keywords, message in (({}, "3 frames"), ({"frame": 2}, "2 channels"), ({"frame": 3}, "no frame 3")):
        with pytest.raises(InputError, match=message):
            read_field(tmp_path / "a.tif", **keywords)
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif", frame=2, channel=1) > 0, np.stack([SHAPE] * 4, 2))


@pytest.mark.parametrize(
    "keywords",
    [
        {"imagej": True, "resolution": (0.01, 0.01), "metadata": {"axes": "ZYX", "unit": "nm", "spacing": 300}},
        {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}},
    ],
    ids=["ImageJ", "OME"],
)
def test_a_calibration_gives_the_spacing(tmp_path, keywords):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([GREY] * 2), **keywords)
    mask = pickle.loads(pickle.dumps(read_field(tmp_path / "a.tif") > 0))
    for grid, volume in (
        ({}, 0.003),
        ({"shape": [12, 10, 1]}, 0.024),
        ({"spacing": ["0.2 um", "0.2 um", "0.3 um"], "pixel": "file"}, 0.012),
    ):
        result = laid_out(mask, initial="1 nM", **grid)
        assert (result.volume, result.warnings) == (pytest.approx(volume), "")
    assert "0.1 x 0.1 x 0.3 um is stated" in laid_out(mask, initial="1 nM", spacing="0.1 um").warnings


@pytest.mark.slow
@given(st.integers(2, 24), st.integers(2, 20))
def test_coarsening_keeps_the_mean_of_an_intensity(tmp_path_factory, width, height):
    path = tmp_path_factory.getbasetemp() / "levels.npy"
    np.save(path, np.random.default_rng(0).random((24, 20)))
    counts = laid_out(None, initial=read_field(path), shape=[width, height]).mean_count[0]
    assert counts.mean() == pytest.approx(np.load(path).mean())


def test_a_large_image_is_coarsened_with_its_labels(tmp_path, write):
    radius = np.hypot(*(np.indices((500, 500)) - 249.5))
    Image.fromarray((100 * (radius < 200) + 100 * (radius < 80)).astype(np.uint8)).save(tmp_path / "a.png")
    text = """
    parameters.labels = "a.png"
    species = { A.initial = "core / um^3", B.initial = "(labels == 200) / um^3", C.initial = "1 / um^3" }
    grid = { mask = "a.png", pixel = "20 nm", spacing = "0.3 um", thickness = "1 um" }
    zones.core = { file = "a.png", label = 200 }
    """
    result = simulate(load(write(text)), t_end=1, method="mak")
    assert result.sizes["x"] == 33
    assert result.total_mean[0].values == pytest.approx(np.pi * np.array([1.6, 1.6, 4]) ** 2, rel=0.03)
    assert "stretches" in laid_out(read_field(tmp_path / "a.png"), shape=[20, 10]).warnings


@needs_shared
@pytest.mark.parametrize("path", sorted((SHARED / "inputs" / "images").glob("*.toml")), ids=lambda path: path.stem)
def test_images_that_users_brought(cli, path):
    status, output, messages = cli("info", path)
    expected = {
        "ij_time": "5 frames",
        "ij_calibrated": "0.1 x 0.1 x 0.3 um is stated",
        "big1024": "Grid 64 x 64",
        "black_on_white": "invert",
        **dict.fromkeys(("red_on_white", "u16_offset", "aa_lanczos"), "threshold"),
    }
    assert status == (2 if path.stem == "ij_time" else 0)
    assert expected.get(path.stem, "  208 compartment") in output + messages
    assert path.stem in expected or "Warnings" not in output
