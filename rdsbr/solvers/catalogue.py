"""The methods, where each applies, and the `auto` rule."""

from collections.abc import Callable, Generator
from importlib import import_module
from typing import NamedTuple

from ..base.errors import InputError
from ..model.options import Options
from ..system.system import System
from .job import Job, Sample


class Entry(NamedTuple):
    module: str  # imported on use; it has solve(job)
    instead_on_grids: str | None = None  # for a method that needs one compartment
    exact: bool = False
    has_memory: bool = False


METHODS = {
    "sbr-m": Entry(".sbr.solve", has_memory=True),
    "sbr-s": Entry(".sbr.solve", "sbr-m", has_memory=True),
    "normal": Entry(".moments.normal", "pair"),
    "cme": Entry(".cme.projection", exact=True),
    "ssa": Entry(".sampling.ssa", exact=True),
} | dict.fromkeys(("mak", "one-loop", "br", "pair", "lna", "emre"), Entry(".moments.moments"))


def solver(method: str) -> Callable[[Job], Generator[Sample, None, None]]:
    return import_module(METHODS[method].module, __package__).solve


def automatic(system: System) -> tuple[str, str]:
    """The method that `auto` starts with, and why."""
    if system.counted_reactants:
        name = system.network.species[system.counted_reactants[0]]
        return (
            "pair",
            f"'{name}' starts with exact counts and can reach a reaction of order 2 or 3, where SBR is erratic",
        )
    return "sbr-m", "no exactly counted species can reach a reaction of order 2 or 3"


def require_applicable(system: System, options: Options) -> None:
    method, entry = options.method, METHODS[options.method]
    if entry.instead_on_grids and system.size > 1:
        raise InputError(
            f"the method '{method}' is for one compartment. Use --method {entry.instead_on_grids}, or add --well-mixed."
        )
    if entry.exact and options.dt:
        raise InputError(f"the method '{method}' is exact and takes no --scheme euler. Drop it, or use --method sbr-m.")
    if method == "ssa" and options.response_from:
        raise InputError("the method 'ssa' gives no responses. Use --method cme (exact), sbr-m or pair.")
