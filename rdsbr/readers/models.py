"""This module loads a model file, and chooses its reader by the file's suffix.

A TOML file gives the arguments of `Model`, and its [sbml] table may name an SBML file that supplies the network. An
SBML file on its own is read as if an otherwise empty TOML file had named it.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import InputError, error_context, require_known
from ..model.model import origin_of
from ..system.public_model import Model
from .text import FilePath
from .toml_file import read_toml, resolve_path


def _name_sbml_file(path: Path, notes: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    return {}, {"file": path.name}


# A reader returns the arguments of `Model`, and an [sbml] table if the network is to come from an SBML file.
MODEL_READERS = {".toml": read_toml, ".xml": _name_sbml_file, ".sbml": _name_sbml_file}


def load(path: FilePath, *, substance: str | None = None, poisson: bool | None = None) -> Model:
    """Read a `.toml` model file, or an SBML file (`.xml`, `.sbml`).

    Args:
        substance: For SBML, the unit of its amounts, such as "molecule" or "nmol", in place of what it declares.
        poisson: For SBML, take initial amounts as Poisson means and not as exact counts.
    """
    given = {key: value for key, value in (("substance", substance), ("poisson", poisson)) if value is not None}
    return _load(Path(path), given, {}, {})


def _load(path: Path, settings: dict[str, Any], earlier: Mapping[str, Any], values: Mapping[str, Any]) -> Model:
    """Read a model with some of its parameters overridden.

    The SBML reader folds parameters into the rates, so the file is read again each time that they change.

    Args:
        settings: The keywords that were given to `load`, which replace those of the [sbml] table.
        earlier: The parameter values that earlier changes have set.
        values: The new parameter values, which take precedence.
    """
    notes: list[str] = []
    values = {**earlier, **values}
    with error_context(str(path)):
        if path.suffix.lower() not in MODEL_READERS:
            raise InputError(f"unknown file type. Give a model file that ends in one of: {', '.join(MODEL_READERS)}.")
        arguments, table = MODEL_READERS[path.suffix.lower()](path, notes)
        if table is None:
            if settings:
                raise InputError(f"'{next(iter(settings))}' applies to SBML only. Drop it.")
            model = Model(**arguments)
        else:
            from .sbml.merge import build_model

            with error_context("[sbml]"):
                require_known(table, ("file", "substance", "poisson", "compartments"), "key")
                source = resolve_path(path.parent, table, "file")
            model = build_model(source, source != path, table | settings, arguments, values, notes)
            origin_of(model).reload = partial(_load, path.resolve(), settings, values)
    origin_of(model).file = str(path)
    origin_of(model).notes = notes
    return model
