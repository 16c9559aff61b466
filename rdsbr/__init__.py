"""Low-copy reaction-diffusion by self-consistent bubble resummation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, RdsbrWarning, RunError

if TYPE_CHECKING:
    from .checking import check
    from .formats.geometry import read_field, read_graph
    from .formats.models import load
    from .formats.results import open_result, save_result
    from .grid.cartesian import Grid
    from .grid.graph import Graph
    from .model.model import Model
    from .model.species import Species
    from .plotting.dispatch import plot
    from .simulation import simulate
    from .sweeping import sweep

__version__ = "0.1.0"

# Loaded on first use, so that `rdsbr --help` does not wait for numba and xarray.
_HOMES = {
    "Graph": "grid.graph",
    "Grid": "grid.cartesian",
    "Model": "model.model",
    "Species": "model.species",
    "check": "checking",
    "load": "formats.models",
    "open_result": "formats.results",
    "plot": "plotting.dispatch",
    "read_field": "formats.geometry",
    "read_graph": "formats.geometry",
    "save_result": "formats.results",
    "simulate": "simulation",
    "sweep": "sweeping",
}

__all__ = [
    "Graph",
    "Grid",
    "InputError",
    "Model",
    "RdsbrWarning",
    "RunError",
    "Species",
    "check",
    "load",
    "open_result",
    "plot",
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
