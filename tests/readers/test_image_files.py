"""These tests cover lookup tables, stated pixel sizes, files of several images, and damaged files."""

import inspect
import logging

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFile

from rdsbr import Grid, InputError, Model, load, read_field
from rdsbr.base import limits
from rdsbr.readers.tiff import LOST_DATA_PHRASES
from rdsbr.system.geometry import Geometry

ROWS, COLUMNS = np.indices((20, 24))
RADIUS = np.hypot(ROWS - 8, COLUMNS - 10)
STORED = np.select([RADIUS < 3, RADIUS < 7], [250, 150], 0).astype(np.uint8)
FIELD = STORED[::-1].T
RAMP = np.arange(256, dtype=np.uint8)
GREEN = np.stack([0 * RAMP, RAMP, 0 * RAMP])
INVERTED = np.stack([~RAMP] * 3)


def mesh_of(mask, **grid):
    return Geometry(Model({"A": {}}, grid=Grid(mask=mask, **grid))).mesh


def with_palette(path, table, **keywords):
    image = Image.fromarray(STORED).convert("P")
    image.putpalette(table.T.ravel().tolist())
    image.save(path, **keywords)


MEASURED = {
    "min_is_white.tif": lambda path: tifffile.imwrite(
        path, STORED, photometric="miniswhite", description="ImageJ=1.54f\n", metadata=None
    ),
    "green.tif": lambda path: tifffile.imwrite(path, STORED, imagej=True, colormap=257 * GREEN.astype(np.uint16)),
    "inverted.tif": lambda path: tifffile.imwrite(path, STORED, imagej=True, colormap=257 * INVERTED.astype(np.uint16)),
    "in_metadata.tif": lambda path: tifffile.imwrite(
        path, STORED.astype(np.uint16), imagej=True, metadata={"LUTs": [INVERTED]}
    ),
    "white.ome.tif": lambda path: tifffile.imwrite(path, STORED.astype(np.uint16), photometric="miniswhite"),
}
LOOKUP_TABLES = MEASURED | {
    "plain_white.tif": lambda path: tifffile.imwrite(path, STORED, photometric="miniswhite"),
    "deep_white.tif": lambda path: tifffile.imwrite(path, STORED.astype(np.uint16), photometric="miniswhite"),
    "float_white.tif": lambda path: tifffile.imwrite(path, STORED.astype(np.float32), photometric="miniswhite"),
    "palette.tif": lambda path: with_palette(path, GREEN),
    "green.png": lambda path: with_palette(path, GREEN),
    "inverted.png": lambda path: with_palette(path, INVERTED),
    "green.bmp": lambda path: with_palette(path, GREEN),
    "green.gif": lambda path: with_palette(path, GREEN, optimize=False),
    "compacted_grey.gif": lambda path: Image.fromarray(STORED).save(path),
    "compacted_grey.png": lambda path: Image.fromarray(STORED).convert("RGB").quantize(3).save(path),
    "deep_colour.png": lambda path: path.write_bytes(imagecodecs.png_encode(np.dstack([STORED] * 3).astype(np.uint16))),
}


@pytest.mark.parametrize("name", LOOKUP_TABLES)
def test_numbers_refer_to_the_stored_values(tmp_path, name):
    path = tmp_path / name
    LOOKUP_TABLES[name](path)
    np.testing.assert_array_equal(read_field(path), FIELD)
    np.testing.assert_array_equal(read_field(path, label=150), FIELD == 150)
    for threshold in (100, "auto"):
        above = read_field(path, threshold=threshold)
        np.testing.assert_array_equal(above, FIELD >= 100)
        assert not above.warning
    with pytest.raises(InputError, match="105 does not occur"):  # the inverting table displays 150 so
        read_field(path, label=105)


@pytest.mark.parametrize("name", MEASURED)
def test_a_measured_mask_is_where_the_stored_value_is_not_zero(tmp_path, name):
    MEASURED[name](tmp_path / name)
    np.testing.assert_array_equal(mesh_of(read_field(tmp_path / name)).flat_indices, np.flatnonzero(FIELD))
    np.testing.assert_array_equal(read_field(tmp_path / name, invert=True), FIELD == 0)
    np.testing.assert_array_equal(read_field(tmp_path / name, channel=0), FIELD)


def test_a_cropped_drawing_keeps_its_background_and_arithmetic_does_not(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", 255 * (STORED == 0).astype(np.uint8), photometric="miniswhite")
    drawing = read_field(tmp_path / "a.tif")
    assert mesh_of(drawing[:12]).size == np.count_nonzero(FIELD[:12])
    assert mesh_of(drawing > 0).size == np.count_nonzero(FIELD == 0)


def test_a_threshold_on_a_shuffled_palette_gets_a_warning(tmp_path):
    with_palette(tmp_path / "a.png", np.roll(GREEN, 200, axis=1))
    assert "numbers in its palette" in read_field(tmp_path / "a.png", threshold=200).warning
    assert not read_field(tmp_path / "a.png", threshold=200, invert=False).warning
    np.testing.assert_array_equal(read_field(tmp_path / "a.png", threshold=200, channel="green"), FIELD == 150)


METRIC = dict(zip([*"YZEPTGMkh", "da"], (24, 21, 18, 15, 12, 9, 6, 3, 2, 1), strict=True))
METRIC |= dict(zip(["", *"dcmµnpfazy"], (0, -1, -2, -3, -6, -9, -12, -15, -18, -21, -24), strict=True))
METRES = {f"{prefix}m": 10.0**power for prefix, power in METRIC.items()}
METRES |= {"Å": 1e-10, "thou": 2.54e-5, "li": 2.116667e-3, "in": 0.0254, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
METRES |= {"ua": 1.495979e11, "ly": 9.460730e15, "pc": 3.085678e16, "pt": 3.527778e-4}


def ome_stack(path, **sizes):
    metadata = {f"PhysicalSize{key}": value for key, value in sizes.items()}
    tifffile.imwrite(path, np.stack([STORED] * 2), ome=True, metadata={"axes": "ZYX", **metadata})
    return read_field(path)


def imagej_stack(path, lines, resolution, unit="NONE"):
    description = f"ImageJ=1.54f\nimages=2\nslices=2\n{lines}\n".encode()
    keywords = {"resolution": resolution, "resolutionunit": unit, "description": description, "metadata": None}
    tifffile.imwrite(path, np.stack([STORED] * 2), **keywords)
    return read_field(path)


@pytest.mark.parametrize("unit", METRES)
def test_every_length_of_the_ome_schema(tmp_path, unit):
    mask = ome_stack(tmp_path / "a.tif", X=0.1, Y=0.2, Z=0.25e-6 / METRES[unit], ZUnit=unit)
    assert mesh_of(mask).spacing == pytest.approx((0.1, 0.2, 0.25), rel=2e-6)


@pytest.mark.parametrize(
    ("unit", "micrometres"),
    [
        *((unit, 1) for unit in ("um", "micron", "Microns", "\\u00B5m", "\\u03bcm", "µm", "µM", "micrometres")),
        *((unit, 1e-4) for unit in ("\\u00C5", "\\u212B", "Angstrom", "A")),
        *((unit, 25400) for unit in ("inch", "inches", "in")),
        *(("nm", 1e-3), ("nanometer", 1e-3), ("pm", 1e-6), ("mm", 1e3), ("cm", 1e4), ("meter", 1e6)),
    ],
)
def test_the_lengths_that_imagej_writes(tmp_path, unit, micrometres):
    lines = f"unit={unit}\nspacing={0.25 / micrometres}"
    mask = imagej_stack(tmp_path / "a.tif", lines, (micrometres / 0.1, micrometres / 0.2))
    assert mesh_of(mask).spacing == pytest.approx((0.1, 0.2, 0.25), rel=1e-5)


def test_imagej_gives_each_axis_its_own_unit(tmp_path):
    mask = imagej_stack(tmp_path / "a.tif", "unit=um\nyunit=nm\nzunit=mm\nspacing=-0.00025", (10, 0.005))
    assert mask.pixel == pytest.approx((0.1, 0.2, 0.25))
    per_centimetre = imagej_stack(tmp_path / "a.tif", "unit=um", (1e5, 1e5), "CENTIMETER")
    assert per_centimetre.pixel == pytest.approx((0.1, 0.1, 1))


def test_a_size_that_cannot_be_used_is_refused(tmp_path):
    with pytest.raises(InputError, match="'cubit', which is not a known unit"):
        imagej_stack(tmp_path / "a.tif", "unit=cubit", (10, 10))
    assert imagej_stack(tmp_path / "a.tif", "unit=pixel", (1, 1)).pixel == ()
    for sizes in ({}, {"Z": 1, "ZUnit": "reference frame"}, {"Z": 0}):
        mask = ome_stack(tmp_path / "a.tif", X=0.1, Y=0.1, **sizes)
        with pytest.raises(InputError, match=r"0.1 x 0.1 x \? um, with none along z"):
            mesh_of(mask)
        assert not mesh_of(mask, pixel=[0.1, 0.1, 0.3]).warnings
        assert mesh_of(mask, spacing=0.2).warnings


def test_a_plain_tiff_states_a_size_unless_it_is_a_printers(tmp_path):
    for resolution, unit, pixel in ((254000, "INCH", (0.1, 0.1)), (1e5, "CENTIMETER", (0.1, 0.1)), (300, "INCH", ())):
        tifffile.imwrite(tmp_path / "a.tif", STORED, resolution=(resolution,) * 2, resolutionunit=unit)
        assert read_field(tmp_path / "a.tif").pixel == pixel


def test_one_of_several_images_must_be_chosen(tmp_path, write):
    path = tmp_path / "a.ome.tif"
    with tifffile.TiffWriter(path) as file:
        for index in (1, 2, 3):
            sizes = {"PhysicalSizeX": index / 10, "PhysicalSizeY": index / 10}
            file.write(STORED // index, metadata={"Name": f"well {index}", **sizes})
    with pytest.raises(InputError, match='3 images.*image = 0.*"well 2"'):
        read_field(path)
    with pytest.raises(InputError, match="no image 3"):
        read_field(path, image=3)
    from_file = load(write('species.A = {}\ngrid.mask = { file = "a.ome.tif", image = 1 }')).grid.mask
    for chosen in (from_file, read_field(path, image="well 2")):
        np.testing.assert_array_equal(chosen, FIELD // 2)
        assert chosen.pixel == (0.2, 0.2)


def test_appended_planes_are_a_stack_and_other_axes_are_not(tmp_path):
    path = tmp_path / "a.tif"
    with tifffile.TiffWriter(path) as file:
        file.write(STORED)
        file.write(STORED // 2)
        file.write(STORED[::4, ::4], subfiletype=1)  # a thumbnail
    np.testing.assert_array_equal(read_field(path), np.dstack([FIELD, FIELD // 2]))
    tifffile.imwrite(path, STORED[:9], append=True)
    with pytest.raises(InputError, match="3 images"):
        read_field(path)
    tifffile.imwrite(path, np.stack([STORED, STORED // 2]), metadata={"axes": "RYX"})
    with pytest.raises(InputError, match="2 images"):
        read_field(path)
    np.testing.assert_array_equal(read_field(path, image=1), FIELD // 2)
    tifffile.imwrite(path, np.stack([STORED] * 2), metadata={"axes": "EYX"})  # wavelengths
    with pytest.raises(InputError, match="axes EYX"):
        read_field(path)


STACK = np.random.default_rng(0).integers(1, 256, (5, 8, 8), np.uint8)


def with_pages(path, **keywords):
    first, *others = map(Image.fromarray, STACK)
    first.save(path, save_all=True, append_images=others, **keywords)


WHOLE_FILES = {
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, metadata={"axes": "ZYX"}),
    "one_header.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True, metadata={"axes": "ZYX"}),
    "stack.ome.tif": lambda path: tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"}),
    "shaped.tif": lambda path: tifffile.imwrite(path, STACK),
    "zlib.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None),
    "jpeg.tif": lambda path: tifffile.imwrite(path, STACK[0], compression="jpeg"),
    "big.tif": lambda path: tifffile.imwrite(path, STACK, bigtiff=True, metadata=None),
    "pages.tif": with_pages,
    "lzw.tif": lambda path: with_pages(path, compression="tiff_lzw"),
    "frames.gif": with_pages,
    "frames.png": with_pages,
    "frames.webp": lambda path: with_pages(path, lossless=True),
    **{f"one.{ending}": Image.fromarray(STACK[0]).save for ending in ("png", "gif", "jpg", "bmp", "webp")},
    "array.npy": lambda path: np.save(path, STACK),
}


@pytest.mark.filterwarnings("ignore:::PIL")
@pytest.mark.parametrize("name", WHOLE_FILES)
def test_a_cut_file_is_refused_unless_nothing_is_lost(tmp_path, monkeypatch, caplog, name):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)  # as other libraries set it
    caplog.set_level(logging.CRITICAL, "tifffile")
    path = tmp_path / name
    WHOLE_FILES[name](path)
    keywords = {"frame": 0} if name.startswith("frames") else {}
    whole, content = read_field(path, **keywords), path.read_bytes()
    refused = 0
    lengths = range(0, len(content), len(content) // 40)
    for length in lengths:
        path.write_bytes(content[:length])
        try:
            np.testing.assert_array_equal(read_field(path, **keywords), whole, strict=True)
        except InputError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused >= 0.9 * len(lengths)


def test_corruption_that_a_format_can_show_is_refused(tmp_path):
    Image.fromarray(STORED).save(tmp_path / "a.png", compress_level=0)
    tifffile.imwrite(tmp_path / "a.tif", np.tile(STACK[0], (9, 9)), compression="zlib")
    for path in (tmp_path / "a.png", tmp_path / "a.tif"):
        content = bytearray(path.read_bytes())
        content[-60] ^= 1
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            read_field(path)


@pytest.mark.parametrize("phrase", LOST_DATA_PHRASES)
def test_tifffile_still_reports_lost_data_in_the_words_that_we_look_for(phrase):
    is_in_use = phrase in inspect.getsource(tifffile.tifffile)
    assert is_in_use, f"tifffile no longer logs '{phrase}'. Update LOST_DATA_PHRASES in rdsbr/readers/tiff.py."


def test_tifffile_still_reports_a_shortfall_as_a_count():
    is_in_use = "expected {size} frames" in inspect.getsource(tifffile.tifffile)
    assert is_in_use, "tifffile no longer logs 'expected N frames'. Update _LOST_DATA in rdsbr/readers/tiff.py."


def test_an_ome_file_that_lacks_planes_is_refused(tmp_path):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"})
    path.write_bytes(path.read_bytes().replace(b'SizeZ="5"', b'SizeZ="7"'))
    with pytest.raises(InputError, match="damaged"):
        read_field(path)


@pytest.mark.filterwarnings("error")
def test_the_limit_of_pixels_is_ours_and_not_pillows(tmp_path, monkeypatch):
    Image.fromarray(STORED).save(tmp_path / "a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    monkeypatch.setattr(limits, "PIXELS", STORED.size)
    np.testing.assert_array_equal(read_field(tmp_path / "a.png"), FIELD)
    assert Image.MAX_IMAGE_PIXELS == 10
    for limit in (STORED.size - 1, 100):
        monkeypatch.setattr(limits, "PIXELS", limit)
        with pytest.raises(InputError, match="over the limit"):
            read_field(tmp_path / "a.png")
