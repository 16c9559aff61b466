"""This module reads the pixel size that a TIFF file states, in micrometres.

The size comes from the OME-XML metadata, from ImageJ's description, or from the resolution tags of a plain TIFF.
"""

import math
import re
import unicodedata
from typing import Any
from xml.etree import ElementTree

from tifffile import RESUNIT

from ..base.errors import InputError

_INCH = 25400.0
_PREFIXES = (
    *(("Y", "yotta", 24), ("Z", "zetta", 21), ("E", "exa", 18), ("P", "peta", 15), ("T", "tera", 12)),
    *(("G", "giga", 9), ("M", "mega", 6), ("k", "kilo", 3), ("h", "hecto", 2), ("da", "deca", 1), ("", "", 0)),
    *(("d", "deci", -1), ("c", "centi", -2), ("m", "milli", -3), ("u", "micro", -6), ("n", "nano", -9)),
    *(("p", "pico", -12), ("f", "femto", -15), ("a", "atto", -18), ("z", "zepto", -21), ("y", "yocto", -24)),
)
# The symbols of UnitsLength in the OME schema. pint reads "li" and "pt" as other units, and lacks "ua".
_UNIT_SYMBOLS = {f"{symbol}m": 10.0 ** (power + 6) for symbol, _, power in _PREFIXES} | {"Å": 1e-4}
_UNIT_SYMBOLS |= {"thou": _INCH / 1000, "pt": _INCH / 72, "li": _INCH / 12}  # parts of an inch
_UNIT_SYMBOLS |= {"in": _INCH, "ft": 12 * _INCH, "yd": 36 * _INCH, "mi": 63360 * _INCH}  # multiples of an inch
_UNIT_SYMBOLS |= {"ua": 1.495978707e17, "ly": 9.4607304725808e21, "pc": 3.0856775814913673e22}  # astronomical units
# ImageJ stores whatever its user typed. These names are matched in lower case, and in the singular.
_SYMBOL_OF_NAME = {f"{name}meter": f"{symbol}m" for symbol, name, _ in _PREFIXES} | {"micron": "um", "u": "um"}
_SYMBOL_OF_NAME |= dict.fromkeys(("angstrom", "ångström", "ångstrom", "å", "a"), "Å")
_SYMBOL_OF_NAME |= {"inch": "in", "inche": "in", "foot": "ft", "feet": "ft", "yard": "yd", "mile": "mi"}
_DIMENSIONLESS_UNITS = ("", "pixel", "px", "voxel", "reference frame", "referenceframe")
_LARGEST_PIXEL = 20  # in um. A coarser resolution in a plain TIFF is meant for a printer.


def stated_pixel_size(file: Any, series: Any) -> tuple[float, ...]:
    """Return the size along x, y and z for a series of a tifffile.TiffFile.

    It is NaN along an axis that the file leaves out, and empty if the file states no size at all.
    """
    page = series.keyframe
    if series.kind == "ome":
        sizes = _ome_sizes(file, series)
    elif "unit" in (file.imagej_metadata or {}):
        sizes = _imagej_sizes(file.imagej_metadata, page)
    else:
        sizes = _resolution_sizes(page)
    sizes = [float(f"{size:.7g}") if 0 < size < math.inf else math.nan for size in sizes]
    return () if all(map(math.isnan, sizes)) else tuple(sizes)


def _micrometres(unit: object) -> float:
    """Return the size of a unit, or NaN for one such as "pixel" that stands for no length."""
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda escape: chr(int(escape[1], 16)), str(unit))  # ImageJ escapes µ.
    text = unicodedata.normalize("NFKC", text).strip().replace("μ", "u")
    name = text.lower().replace("metre", "meter").removesuffix("s")
    if name in _DIMENSIONLESS_UNITS:
        return math.nan
    size = _UNIT_SYMBOLS.get(text) or _UNIT_SYMBOLS.get(_SYMBOL_OF_NAME.get(name, name))
    if size is None:
        raise InputError(
            f"it states its pixel size in {text!r:.40}, which is not a known unit of length. "
            'Save it with a unit such as "um", or with "pixel" for no size.'
        )
    return size


def _parse_size(stated: object) -> float:
    try:
        return float(str(stated))
    except ValueError:
        raise InputError(f"it states the pixel size {stated!r:.40}, which is not a number. Save it again.") from None


def _ome_sizes(file: Any, series: Any) -> list[float]:
    """Return the pixel size along x, y and z from the PhysicalSize attributes of the series' OME-XML image."""
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image")
    if len(images) == len(file.series):
        image = images[file.series.index(series)]
    else:  # tifffile leaves out the images that have no pixels
        image = next(one for one in images if one.get("Name", "") == (series.name or ""))
    stated = image.findall("{*}Pixels")[0].attrib
    keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
    return [_parse_size(stated.get(key, "nan")) * _micrometres(stated.get(f"{key}Unit", "um")) for key in keys]


def _imagej_sizes(stated: dict[str, Any], page: Any) -> list[float]:
    """Return the pixel size along x, y and z from the resolution tags and ImageJ's metadata `stated`."""
    steps = _pixel_steps(page)
    if page.resolutionunit == RESUNIT.CENTIMETER and stated["unit"] == "um":  # ImageJ reads this pair the same way
        steps = [1e4 * step for step in steps]
    steps.append(abs(_parse_size(stated.get("spacing", 1))))  # ImageJ leaves out a spacing of 1
    units = [stated.get(key, stated["unit"]) for key in ("unit", "yunit", "zunit")]
    return [step * _micrometres(unit) for step, unit in zip(steps, units, strict=True)]


def _resolution_sizes(page: Any) -> list[float]:
    """Return the pixel size that the resolution tags give, or an empty list if they describe a print."""
    units = {RESUNIT.INCH: _INCH, RESUNIT.CENTIMETER: 1e4, RESUNIT.MILLIMETER: 1e3, RESUNIT.MICROMETER: 1.0}
    sizes = [step * units.get(page.resolutionunit, math.nan) for step in _pixel_steps(page)]
    return [*sizes, math.nan] if max(sizes) < _LARGEST_PIXEL else []


def _pixel_steps(page: Any) -> list[float]:
    """Return the width and the height of a pixel in the unit of the resolution tags."""
    fractions = [page.tags.valueof(name, (1, 1)) for name in ("XResolution", "YResolution")]
    return [length / pixels if pixels else math.nan for pixels, length in fractions]
