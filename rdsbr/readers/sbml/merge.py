"""An SBML network as a `Model`: on its own, or in the space that a model file adds."""

import re
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, place, require_known
from ...model.model import Model, origin_of, reactions_of, scope_of
from ...model.operations import map_leaves, unparse
from ...model.reactions import format_side
from ...model.scope import FLUX, RESERVED
from ...model.syntax import KEYWORDS, Node
from ...model.units import is_unit
from ...system.build import lay_out
from .amounts import declared_size
from .document import open_document
from .laws import Channel
from .network import SbmlNetwork
from .overrides import find_overrides
from .symbols import scaled

_TIME = re.compile(r"\bt\b")
_SHARE = "share_of_the_sbml_compartment"


def merged_model(
    path: Path,
    nested: bool,
    settings: Mapping[str, Any],
    arguments: dict[str, Any],
    values: Mapping[str, Any],
    notes: list[str],
) -> Model:
    """`arguments` are those of `Model` from the model file, if the SBML file is `nested` in one."""
    if not isinstance(settings.get("poisson", False), bool):
        raise InputError("[sbml]: 'poisson' must be true or false.")
    own = arguments.get("parameters", {})
    arguments = arguments | {"parameters": own | {name: value for name, value in values.items() if name in own}}
    where = place(path.name) if nested else nullcontext()
    try:
        with where:
            document = open_document(path, notes)  # it owns the memory of all its parts
            return _Merger(document.getModel(), settings, arguments, values, notes).model()
    except RecursionError:
        raise InputError(f"{path.name}: its definitions go in a circle, or nest too deeply. Correct them.") from None


class _Merger:
    def __init__(
        self,
        sbml: Any,
        settings: Mapping[str, Any],
        arguments: dict[str, Any],
        values: Mapping[str, Any],
        notes: list[str],
    ) -> None:
        self.sbml = sbml
        self.arguments = arguments
        self.poisson = settings.get("poisson", False)
        self.notes = notes
        if not sbml.getNumSpecies():
            raise InputError("it has no species, so there are no molecules to simulate. Write it with reactions.")
        overrides = find_overrides(sbml, arguments["parameters"], values, notes)
        self.tables = arguments.get("species", {})
        names: dict[str, Any] = {one.getId(): {} for one in sbml.getListOfSpecies()}
        self.frame = Model(**arguments | {"species": names | self.tables})
        self.has_units = bool(scope_of(self.frame).used_units)
        self.second = (declared_size(sbml, "time") or 1.0) if self.has_units else 1.0
        self.time = f"(t / ({self.second!r} s))" if self.has_units else "t"
        taken = {*RESERVED, *KEYWORDS, *filter(is_unit, _identifiers(sbml)), *self.frame.parameters, *self.frame.zones}
        self.network = SbmlNetwork(sbml, settings.get("substance"), overrides, taken, notes)
        self.symbols = self.network.symbols
        self.spatial = self.frame.grid is not None or self.frame.volume is not None
        self.volume = self._size(self._home()) if self.spatial or self.has_units else 1.0
        self.shares = self._shares()

    def _home(self) -> Any:
        species = self.symbols.species
        changing = self.symbols.floating or species
        homes = {species[name].getCompartment() for name in changing}
        if len(homes) != 1:
            raise InputError(
                f"its species are in the compartments {', '.join(sorted(homes))}, and only a network of one can be "
                "given a space. Write it in the model file, with zones."
            )
        return self.sbml.getCompartment(homes.pop())

    def _size(self, compartment: Any) -> float:
        size = self.symbols.initial(compartment.getId()) if self.symbols.has_size(compartment) else 1.0
        return size * ((declared_size(self.sbml, "volume", compartment.getUnits()) or 1e15) if self.has_units else 1.0)

    def _dilution(self, name: str) -> float:
        """In space, a species of another compartment keeps its concentration."""
        with suppress(InputError):  # a membrane's species has no concentration by volume
            if self.spatial and name in self.symbols.species:
                return self.volume / self._size(self.sbml.getCompartment(self.symbols.species[name].getCompartment()))
        return 1.0

    def _shares(self) -> Array:
        """Each compartment's volume over that of the file's."""
        if not self.spatial:
            return np.ones(())
        mesh = lay_out(self.frame, scope_of(self.frame))
        uniform = (mesh.volumes == mesh.volumes[0]).all()
        return (mesh.volumes[0] if uniform else np.nan_to_num(mesh.spread(mesh.volumes))) / self.volume

    def _with_units(self, value: Any, length: int, time: int) -> Any:
        return f"{value} * um**{length} * s**{time}" if self.has_units else value

    def _species(self, name: str, count: float) -> dict[str, Any]:
        own = dict(self.tables.get(name, {}))
        held = name not in self.symbols.floating
        if held and own.keys() & {"initial", "count", "place", "scatter", "confined_to"}:
            raise InputError(
                f"'{name}' is a boundary species, whose amount is part of the rates. Change it in the SBML file."
            )
        if any(name in event.set or name in event.add for event in self.network.events):
            own = {"fractional": True} | own
        if own.keys() & {"initial", "count", "place", "scatter"}:
            return own
        if self.poisson or (held and self.spatial):
            return {
                "initial": self._with_units(count * self._dilution(name) / self.volume, -3, 0),
                "constant": held,
            } | own
        return {"count": count * self.shares, "fractional": True, "constant": held} | own

    def _text(self, tree: Node) -> str:
        """In which a species counts as if the file's compartment had its local density."""

        def show(leaf: Node) -> str:
            if leaf.op == "value" and not np.isfinite(leaf.value):
                return f"{np.sign(np.nan_to_num(leaf.value)):g} / 0"
            if leaf.op == "bracket" and (self.has_units or self.volume != 1):
                return f"[{leaf.value}] * {self.volume!r}{' um**3' * self.has_units}"
            return self.time if leaf.op == "t" else unparse(leaf)

        return unparse(tree, show)

    def _reaction(self, channel: Channel) -> str:
        equation = f"{format_side(channel.reactants)} -> {format_side(channel.products)}"
        if isinstance(channel.rate, Node):
            law = self._text(scaled(channel.rate, 1 / (self.volume * self.second)))
            return f"{equation} @ {FLUX}({self._with_units(f'({law})', -3, -1) if self.has_units else law})"
        order = sum(channel.reactants.values())
        factor = self.volume ** (order - 1) / self.second
        if isinstance(channel.rate, str):
            rate = f"{_TIME.sub(self.time, channel.rate)} * {factor!r}"
        else:
            rate = repr(channel.rate * factor)
        return f"{equation} @ {self._with_units(rate, 3 * (order - 1), -1)}"

    def _reactions(self, channels: Mapping[str, Channel]) -> dict[str, str]:
        if twice := channels.keys() & self.frame.reactions.keys():
            raise InputError(f"the reaction '{twice.pop()}' is in both files. Rename the one in the model file.")
        return {name: self._reaction(channel) for name, channel in channels.items()} | self.frame.reactions

    def _events(self, share: str) -> dict[str, Any]:
        network = self.network

        def table(values: Mapping[str, Node]) -> dict[str, str]:
            texts = {name: self._text(network.renamed(value)) for name, value in values.items()}
            return {
                network.aliases.get(name, name): text if name in network.aliases or not share else f"({text}) * {share}"
                for name, text in texts.items()
            }

        events = {
            event.name: {
                "when": self._text(network.renamed(event.condition)),
                "initially": event.initially,
                "set": table(event.set),
                "add": table(event.add),
            }
            for event in network.events
        }
        if twice := events.keys() & self.frame.events.keys():
            raise InputError(f"the event '{twice.pop()}' is in both files. Rename the one in the model file.")
        return events | self.frame.events

    def _outputs(self) -> dict[str, str]:
        """A constant has no meaning in each of many compartments."""
        outputs = {}
        for name, terms in self.network.outputs.items():
            if self.spatial and () in terms:
                self.network.unreported.append(name)
                continue
            scale = self._dilution(name)
            parts = (" * ".join([f"({value * scale!r})", *(f"[{a}]" for a in term)]) for term, value in terms.items())
            outputs[name] = " + ".join(parts) or "0"
        return outputs | self.frame.outputs

    def model(self) -> Model:
        network = self.network
        species = {name: self._species(name, count) for name, count in network.counts.items()}
        for name in self.tables.keys() - species.keys():
            if not any(name in (reaction.reactants | reaction.products) for reaction in reactions_of(self.frame)):
                require_known([name], species, "species")
        parameters: dict[str, Any] = self.arguments["parameters"] | network.switches
        if self.spatial and network.events:
            parameters[_SHARE] = self.shares
        merged: dict[str, Any] = self.arguments | {
            "species": species | {name: table for name, table in self.tables.items() if name not in species},
            "parameters": parameters,
            "outputs": self._outputs(),
            "events": self._events(_SHARE * self.spatial),
        }
        merged.pop("reactions", None)
        if self.has_units and not self.spatial:
            merged["volume"] = self._with_units(self.volume, 3, 0)
        model = Model(**merged, reactions=self._reactions(network.channels))
        # On a grid X (X - 1) would be negative in a nearly empty compartment, so there mass action stands.
        derived = self._derived(merged["outputs"])
        if self.frame.grid is None and (derived or network.as_written != network.channels):
            merged["outputs"] = merged["outputs"] | dict.fromkeys(derived, "0")
            origin_of(model).as_written = written = Model(**merged, reactions=self._reactions(network.as_written))
            origin_of(written).derived = derived
        origin_of(model).labels = self._labels([*species, *merged["outputs"]])
        self._note_unreported(derived)
        return model

    def _derived(self, taken: Collection[str]) -> dict[str, Node]:
        def timed(leaf: Node) -> Node:
            return scaled(leaf, 1 / self.second) if leaf.op == "t" else leaf

        rules = {} if self.spatial else self.network.derived
        return {name: map_leaves(tree, timed) for name, tree in rules.items() if name not in taken}

    def _labels(self, names: list[str]) -> dict[str, str]:
        parts = {name: self.symbols.species.get(name) or self.sbml.getParameter(name) for name in names}
        labels = {name: " ".join(part.getName().split()) for name, part in parts.items() if part}
        return {name: label for name, label in labels.items() if label not in ("", name)}

    def _note_unreported(self, derived: Collection[str]) -> None:
        others = [name for name in self.network.unreported if name not in derived]
        for names, verdict in ((others, "Not reported"), (list(derived), "Reported only by --method mak")):
            shown = ", ".join(f"'{name}'" for name in names[:10]) + ", ..." * (len(names) > 10)
            if names:
                self.notes.append(f"{verdict}, since only a fixed linear sum of species has a known mean: {shown}.")


def _identifiers(sbml: Any) -> list[str]:
    return [one.getId() for part in (sbml.getListOfParameters(), sbml.getListOfSpecies()) for one in part]
