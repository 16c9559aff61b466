"""Low-copy reaction-diffusion by self-consistent bubble resummation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.errors import InputError, RdsbrWarning, RunError

if TYPE_CHECKING:
    from .model.graph import Graph
    from .model.grid import Grid
    from .model.species import Species
    from .plotting.dispatch import plot
    from .readers.fields import read_field
    from .readers.graphs import read_graph
    from .readers.models import load
    from .results.files import open_result, save_result
    from .system.public_model import Model
    from .workflows.checking import check
    from .workflows.simulation import Solver, prepare, simulate
    from .workflows.sweeping import sweep

__version__ = "0.3.0"

# Loaded on first use, so that `rdsbr --help` does not wait for numba and xarray.
_HOMES = {
    "Graph": "model.graph",
    "Grid": "model.grid",
    "Model": "system.public_model",
    "Solver": "workflows.simulation",
    "Species": "model.species",
    "check": "workflows.checking",
    "load": "readers.models",
    "open_result": "results.files",
    "plot": "plotting.dispatch",
    "prepare": "workflows.simulation",
    "read_field": "readers.fields",
    "read_graph": "readers.graphs",
    "save_result": "results.files",
    "simulate": "workflows.simulation",
    "sweep": "workflows.sweeping",
}

__all__ = [
    "Graph",
    "Grid",
    "InputError",
    "Model",
    "RdsbrWarning",
    "RunError",
    "Solver",
    "Species",
    "check",
    "load",
    "open_result",
    "plot",
    "prepare",
    "read_field",
    "read_graph",
    "save_result",
    "simulate",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rdsbr' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
