"""This module reads a TOML model file into the arguments of `Model`.

It also reads the images, arrays and tables that the file refers to. The `Model` checks the contents of most sections.
"""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.errors import InputError, error_context, require_known
from ..model.grid import Grid
from ..model.species import from_table
from ..model.syntax import require_short
from .fields import FIELD_KEYS, FIELD_SUFFIXES, read_field
from .graphs import read_graph
from .text import read_text

FORMAT_VERSION = 1
_NETWORK_SECTIONS = ("parameters", "species", "reactions")
_SPACE_SECTIONS = ("grid", "graph", "compartment")  # A file has at most one of these.
_SECTIONS = (*_NETWORK_SECTIONS, *_SPACE_SECTIONS, "zones", "surfaces", "outputs", "totals", "events", "sbml", "run")
_TOO_DEEP = f"it nests deeper than {limits.FILE_NESTING} levels. A model needs five at most."
_TYPOGRAPHIC_TO_ASCII = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\xa0": " ", "\u202f": " ", "−": "-", "\u200b": ""}
)
# A comment, a string in any of the four kinds of quotes, or whatever lies between those and commas on one line.
_TOKEN = re.compile(
    r"""
      \#[^\n]*+
    | "{3} (?: [^"\\]++ | \\. | "(?!"") )*+ "{0,5}
    | '{3} (?: [^']++ | '(?!'') )*+ '{0,5}
    | " (?: [^"\\\n]++ | \\. )*+ "?
    | ' [^'\n]*+ '?
    | [^\s"'\#,] [^"'\#,\n]*+
    """,
    re.VERBOSE | re.DOTALL,
)


def _loads(text: str) -> dict[str, Any]:
    """Parse TOML, after refusing any value that is far too long, over which tomllib would take many seconds."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        for token in _TOKEN.finditer(text):
            start, end = token.span()
            if end - start > limits.EXPRESSION_CHARACTERS and text[start] != "#":
                line_start = text.rfind("\n", 0, start) + 1
                with error_context(f"line {text.count(chr(10), 0, start) + 1}"):
                    require_short(text[line_start:end])
    return tomllib.loads(text)


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML that may have typographic quotes and spaces, and report any fault as an InputError."""
    if any(key.count(".") > limits.FILE_NESTING for key in re.findall(r"(?m)^[ \t]*\[*[\w\"' .-]+", text)):
        raise InputError(_TOO_DEEP)
    try:
        try:
            return _loads(text)
        except tomllib.TOMLDecodeError:  # It may have been typed in a word processor.
            return _loads(text.translate(_TYPOGRAPHIC_TO_ASCII))
    except InputError:
        raise
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = f" in '{text.split(chr(10))[int(found[1]) - 1].strip():.80}'" if found else ""
        raise InputError(
            f"not valid TOML: {error!s:.200}{line}. Put quotes around expressions, units and names with "
            "special letters, write decimals with a point, and give each key once."
        ) from None


def _read_referenced_files(value: Any, folder: Path, depth: int = 0) -> Any:
    """Replace each reference to an image, array or table column by its values."""
    if depth > limits.FILE_NESTING:
        raise InputError(_TOO_DEEP)
    if isinstance(value, str) and value.lower().endswith(FIELD_SUFFIXES):
        value = {"file": value}
    if isinstance(value, list):
        return [_read_referenced_files(item, folder, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    if "file" in value and depth:
        require_known(value, ("file", *FIELD_KEYS), "key")
        return read_field(resolve_path(folder, value, "file"), **{key: value.get(key) for key in FIELD_KEYS})
    return {key: _read_referenced_files(item, folder, depth + 1) for key, item in value.items()}


def resolve_path(folder: Path, table: dict[str, Any], key: str) -> Path:
    """Return the path that `table[key]` names. It is relative to `folder`, and may be written with backslashes."""
    if not isinstance(table.get(key), str) or "\0" in table[key]:
        raise InputError(f"'{key}' must be a file name in quotes. Add or correct it.")
    return folder / table[key].replace("\\", "/")


def read_toml(path: Path, notes: list[str]) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Return the arguments of `Model` that a model file gives, and its [sbml] table or None."""
    document = _parse(read_text(path, limits.MODEL_FILE_BYTES, notes))
    version = document.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"format_version is {version!r:.20}, and this release reads {FORMAT_VERSION}. Upgrade rdsbr.")
    require_known(document, _SECTIONS, "section")
    spaces = [name for name in _SPACE_SECTIONS if name in document]
    if len(spaces) > 1:
        raise InputError(f"[{spaces[0]}] and [{spaces[1]}] both describe the space. Keep one.")
    arguments: dict[str, Any] = {"species": {}}
    for name, table in document.items():
        with error_context(f"[{name}]"):
            if name != "reactions" and type(table) is not dict:
                raise InputError(f"this must be a table. Start it with the line [{name}].")
            if name == "grid":
                arguments["grid"] = from_table(Grid, _read_referenced_files(table, path.parent))
            elif name == "graph":
                require_known(table, ("sites", "links", "length_unit"), "key")
                sites, links = (resolve_path(path.parent, table, key) for key in ("sites", "links"))
                arguments["grid"] = read_graph(sites, links, length_unit=table.get("length_unit"))
            elif name == "compartment":
                require_known(table, ["volume"], "key")
                arguments["volume"] = table.get("volume")
            elif name in ("parameters", "species", "zones", "events"):
                arguments[name] = _read_referenced_files(table, path.parent)
            elif name != "sbml":
                arguments[name] = table
    return arguments, document.get("sbml")
