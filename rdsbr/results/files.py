"""This module saves and opens results. The suffix of a path selects the module that handles its format."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ..base.atomic import atomic_write, require_writable
from ..base.errors import InputError, RunError, WriteError, error_context
from ..base.memory import is_out_of_memory
from ..readers.text import require_file
from .contents import Dataset, ResultArrays, ResultVariable, Variables
from .damage import damage_error, reporting_damage
from .notebook import show_results_in_notebook
from .unfinished import warn_if_unfinished

WRITERS = {".nc": ".netcdf", ".zarr": ".zarr_store", ".csv": ".csv_file", ".pvd": ".vtk_series"}


def format_module(path: Path) -> Any:
    """Import and return the module that writes files with the suffix of `path`."""
    return import_module(WRITERS[path.suffix.lower()], __package__)


@contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a WriteError, unless its cause is a lack of memory."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as a RuntimeError
        if isinstance(error, RunError) or is_out_of_memory(error):
            raise
        cause = getattr(error, "strerror", None) or error
        raise WriteError(f"cannot write '{path}' ({cause})", "Free some space, or give another path.") from None


def write_contents(contents: ResultArrays, path: Path) -> None:
    """Write a result in the format that the suffix of `path` names. Each file appears whole or not at all."""
    with reporting_write_errors(path):
        if path.suffix.lower() in (".pvd", ".csv"):  # These write several files, and put each in place themselves.
            format_module(path).write(contents.unpacked(), path)
        else:
            with atomic_write(path) as temporary:
                format_module(path).write(contents, temporary)


def _variables_of(arrays: Mapping[Any, Any]) -> Variables:
    return {str(name): ResultVariable(tuple(map(str, a.dims)), a.data, dict(a.attrs)) for name, a in arrays.items()}


def contents_of(result: Dataset) -> ResultArrays:
    """Return the arrays of a Dataset in the form that the writers take."""
    return ResultArrays(_variables_of(result.data_vars), _variables_of(result.coords), dict(result.attrs))


def save_result(result: Dataset, path: str | os.PathLike[str]) -> None:
    """Write `.nc` or `.zarr`, which `open_result` reads; or export `.csv`, or `.pvd` for ParaView.

    The file appears whole or not at all. An unfinished result gives a warning.
    """
    require_writable(Path(path), WRITERS)
    write_contents(contents_of(result), Path(path))
    warn_if_unfinished(result, f"'{path}'")


def open_result(path: str | os.PathLike[str]) -> Dataset:
    """Read a `.nc` result into memory, or open a `.zarr` result lazily.

    A damaged result raises an InputError. In a large `.zarr` result, a bad chunk does so when it is read.
    """
    path = Path(path)
    show_results_in_notebook()
    with error_context(str(path)):
        if path.suffix.lower() not in (".nc", ".zarr"):
            raise InputError("only .nc and .zarr results can be opened. Run again with -o NAME.nc.")
        is_store = path.is_dir()
        if is_store and not (path / "zarr.json").exists() and any(path.glob("*/zarr.json")):
            raise damage_error("its file 'zarr.json' is missing")
        require_file(path / "zarr.json" if is_store else path)
        with reporting_damage("it"):
            return format_module(path).read(path)
