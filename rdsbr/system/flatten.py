"""This module rewrites a spatial model as the equivalent well-mixed network.

The RDME is itself a chemical master equation. Each species in each compartment is a species of its own, and each hop is
a first-order reaction.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, RdsbrWarning
from ..kinetics.laws import Law, with_counts
from ..kinetics.network import Network
from ..model.model import ModelDescription, scope_of
from ..model.operations import at_sites, fold_constants, replace_leaves, unparse
from ..model.reactions import format_side
from ..model.scope import FLUX
from ..model.species import Species
from ..model.syntax import Node, number
from ..model.units import TIME
from .build import build_system
from .scatter_rounding import with_rounded_start
from .system import System


def flat_network(system: System) -> Network:
    """Return the well-mixed network in which species a of compartment x has the index x * n_species + a.

    The reactions come first, compartment by compartment, and the hops follow them.
    """
    network, size, species = system.network, system.size, system.n_species
    n_flat = size * species
    if n_flat > limits.SPECIES:
        raise InputError(f"the flat network would have {n_flat} species, over {limits.SPECIES}. Use a smaller grid.")
    shifted = network.reactants + species * np.arange(size)[:, None, None]
    origin, target, moved, _ = system.hops.entries()
    hops = np.full((len(moved), 3), -1)
    hops[:, 0] = origin * species + moved
    identity = np.eye(n_flat, dtype=int)
    reaction_changes = np.kron(np.eye(size, dtype=int), network.change)
    hop_changes = identity[target * species + moved] - identity[hops[:, 0]]
    labels = [f"{label} {b} in {x}" for x in range(size) for b, label in enumerate(network.labels)]
    return replace(
        network,
        species=tuple(f"{name}_{x}" for x in range(size) for name in network.species),
        labels=(*labels, *(f"hop {index}" for index in range(len(moved)))),
        laws=tuple(_flat_law(law, x, species, len(network.labels)) for x in range(size) for law in network.laws),
        reactants=np.vstack([np.where(network.reactants < 0, -1, shifted).reshape(-1, 3), hops]),
        change=np.vstack([reaction_changes, hop_changes]),
    )


def _flat_law(law: Law, site: int, species: int, reactions: int) -> Law:
    """Return the copy of a law for one site, given the numbers of species and of reactions in each site."""
    first = site * species
    local_rate = with_counts(at_sites(law.rate, site), law.sizes[[site]])
    rate = replace_leaves(local_rate, "count", lambda a: Node("count", value=first + a))
    orders = {first + a: order for a, order in law.reactants.items()}
    reaction = site * reactions + law.reaction
    return replace(law, reaction=reaction, reactants=orders, factor=law.factor[[site]], rate=rate)


def _law_text(law: Law, names: tuple[str, ...]) -> str:
    """Return a law as the text of a rate in a model file."""

    def show(leaf: Node) -> str:
        return f"[{names[leaf.value]}]" if leaf.op == "count" else unparse(leaf)

    text = unparse(fold_constants("*", number(law.factor[0]), law.rate), show)
    return f"{FLUX}({text})" if law.is_full_law else text


def flat_tables(model: ModelDescription) -> dict[str, Any]:
    """Return the tables of the equivalent well-mixed model, in unit volume, plain numbers and any seconds."""
    if model.events:
        raise InputError(f"a flat network cannot have the event '{next(iter(model.events))}'. Remove it.")
    exact = build_system(model, 1.0)
    system = with_rounded_start(exact, "a flat network")
    if system is not exact:
        warnings.warn(system.warnings[-1], RdsbrWarning, stacklevel=3)
    network = flat_network(system)
    initial = system.initial
    if initial.scattered:
        name = system.network.species[initial.scattered[0].species]
        raise InputError(
            f"species '{name}' is scattered, which a flat network cannot express. Use 'initial' or 'place'."
        )
    *_, hop_rates = system.hops.entries()
    rates = [repr(rate) for rate in [*system.rates.constant.ravel().tolist(), *hop_rates.tolist()]]
    for rate in system.rates.timed:
        for x, factor in enumerate(rate.factor.tolist()):
            rates[x * len(system.network.labels) + rate.reaction] = f"{factor!r} * ({unparse(at_sites(rate.tree, x))})"
    for law in network.laws:
        rates[law.reaction] = _law_text(law, network.species)
    reactions = {}
    for label, taken, change, text in zip(network.labels, network.consumed, network.change, rates, strict=True):
        left, right = (format_side(dict(zip(network.species, side, strict=True))) for side in (taken, taken + change))
        reactions[label] = f"{left} -> {right} @ {text}"
    amounts = zip(network.species, initial.poisson.flat, (initial.whole + initial.fraction).flat, strict=True)
    species = {name: Species(initial=mean, place={"count": n, "site": 0}, fractional=True) for name, mean, n in amounts}
    run = {key: value for key, value in model.run.items() if key == "samples"}
    if "t_end" in model.run:
        run["t_end"] = scope_of(model).number(model.run["t_end"], TIME)
    return {"species": species, "reactions": reactions, "run": run}
