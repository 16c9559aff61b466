"""This module builds a `Model` from an SBML network, on its own or in the space that a TOML model file adds.

The network's propensities count the molecules in whole SBML compartments, whereas the rates of a `Model` act on
densities. So each rate is rescaled by the sizes that its species' compartments have in the SBML file, and is then
written in the syntax of a model file.
"""

import math
import re
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError, error_context, require_known
from ...model.model import origin_of, reactions_of, scope_of
from ...model.operations import replace_leaves, unparse
from ...model.reactions import format_side
from ...model.scope import FLUX, RESERVED
from ...model.syntax import KEYWORDS, Node
from ...model.units import is_unit
from ...system.public_model import Model
from .amounts import declared_unit_size
from .directions import species_in
from .document import open_document
from .event_tables import EventTables
from .laws import Channel
from .network import SbmlNetwork
from .overrides import find_overrides
from .participants import participating_species
from .placement import Placement, TablePlacement
from .symbols import scaled

Table = dict[str, Any]  # a table of a model file, or the keyword arguments that it stands for
_TIME = re.compile(r"\bt\b")
_INITIAL_KEYS = {"initial", "count", "place", "scatter"}  # the fields that give a species its initial molecules


def build_model(path: Path, nested: bool, settings: Table, arguments: Table, values: Table, notes: list[str]) -> Model:
    """Return the model of an SBML file, merged with what a TOML model file says.

    Args:
        nested: Whether a TOML file names this one. Messages then name both files.
        settings: The [sbml] table.
        arguments: The arguments of `Model` that the TOML file gives. They are empty if there is no such file.
        values: The parameter values that the user has set.
        notes: A list that receives remarks on how the file was read.
    """
    if not isinstance(settings.get("poisson", False), bool):
        raise InputError("[sbml]: 'poisson' must be true or false.")
    own = arguments.get("parameters", {})
    arguments = arguments | {"parameters": own | {name: value for name, value in values.items() if name in own}}
    try:
        with error_context(path.name) if nested else nullcontext():
            document = open_document(path, notes)  # It owns the memory of all its parts, so it must stay alive.
            return _ModelBuilder(document.getModel(), settings, arguments, values, notes).build()
    except RecursionError:
        raise InputError(f"{path.name}: its definitions go in a circle, or nest too deeply. Correct them.") from None


class _ModelBuilder:
    """A builder writes an SBML network as the arguments of `Model`, and adds them to those of the base model.

    Attributes:
        species_tables: The entries that the TOML file has under [species].
        time_unit: The SBML file's unit of time in seconds, or 1 if the base model has no units.
    """

    def __init__(self, sbml: Any, settings: Table, arguments: Table, values: Table, notes: list[str]) -> None:
        self.arguments, self.notes = arguments, notes
        self.poisson = settings.get("poisson", False)
        if not sbml.getNumSpecies():
            raise InputError("it has no species, so there are no molecules to simulate. Write it with reactions.")
        overrides = find_overrides(sbml, arguments["parameters"], values, notes)
        self.species_tables = arguments.get("species", {})
        species: Table = {one.getId(): {} for one in sbml.getListOfSpecies()}
        self.base_model = base_model = Model(**arguments | {"species": species | self.species_tables})
        self.has_units = bool(scope_of(base_model).used_units)
        self.time_unit = (declared_unit_size(sbml, "time") or 1.0) if self.has_units else 1.0
        self.time = f"(t / ({self.time_unit!r} s))" if self.has_units else "t"
        identifiers = [*species, *(one.getId() for one in sbml.getListOfParameters())]
        taken = {*RESERVED, *KEYWORDS, *filter(is_unit, identifiers), *base_model.parameters, *base_model.zones}
        if not (base_model.reactions or base_model.events):  # Those may use a boundary species as a parameter.
            taken |= species.keys()
        self.network = SbmlNetwork(sbml, settings.get("substance"), overrides, taken, notes)
        self.symbols = self.network.symbols
        if "compartments" in settings:
            self.placement: Placement = TablePlacement(self.symbols, base_model, settings["compartments"])
        else:
            self.placement = Placement(self.symbols, base_model)
        self.spatial = self.placement.spatial

    def _with_units(self, value: Any, length: int, time: int) -> Any:
        """Attach the given powers of um and s to a value, if the model has units."""
        return f"{value} * um**{length} * s**{time}" if self.has_units else value

    def _species_table(self, name: str, count: float) -> Table:
        """Return the fields of a species that starts with `count` molecules. Those in the TOML file take precedence."""
        location = self.placement.locations[name]
        given = dict(self.species_tables.get(name, {}))
        is_constant = name not in self.symbols.floating
        if is_constant and given.keys() & {*_INITIAL_KEYS, "confined_to"}:
            raise InputError(
                f"'{name}' is a boundary species, whose amount is part of the rates. Change it in the SBML file."
            )
        placed = {"on": location.surface, "confined_to": location.zone}
        table = {key: value for key, value in placed.items() if value} | given
        if any(name in event.values for event in self.network.events):
            table.setdefault("fractional", True)
        if table.keys() & _INITIAL_KEYS:
            return table
        density = count * self.placement.dilution(name) / location.size
        if self.poisson or (is_constant and self.spatial):
            return {"initial": self._with_units(density, -location.dimension, 0), "constant": is_constant} | table
        if self.base_model.grid is None or table.get("on", "") != location.surface:
            counts = count * self.placement.volume_shares(location)
            return {"count": counts, "fractional": True, "constant": is_constant} | table
        with error_context(f"species '{name}'"), error_context("confined_to"):
            size = self.placement.accessible_size(location, given.get("confined_to"))
        return {"scatter": density * size, "fractional": True} | table

    def _formula_text(self, tree: Node) -> str:
        """Write a tree as text, with each count replaced by the local density times its SBML compartment's size."""

        def show(leaf: Node) -> str:
            if leaf.op == "value" and not np.isfinite(leaf.value):
                return f"{np.sign(np.nan_to_num(leaf.value)):g} / 0"  # The syntax has no word for infinity or NaN.
            if leaf.op == "bracket":
                location = self.placement.locations[leaf.value]
                if self.has_units:
                    return f"([{leaf.value}] * {location.size!r} um**{location.dimension})"
                if location.size != 1:
                    return f"([{leaf.value}] * {location.size!r})"
            return self.time if leaf.op == "t" else unparse(leaf)

        return unparse(tree, show)

    def _reaction_text(self, channel: Channel, others: Collection[str]) -> str:
        """Write a channel as a reaction of a model file.

        `others` holds the species of the SBML reaction, including those that do not appear in the channel.
        """
        read = species_in(channel.rate) if isinstance(channel.rate, Node) else set()
        location = self.placement.reaction_location({*channel.reactants, *channel.products}, read, others)
        side_factors = "".join(f"{factor} * " for factor in location.side_factors)
        equation = f"{format_side(channel.reactants)} -> {format_side(channel.products)}"
        if location.surface:
            equation += f" on {location.surface}"
        if isinstance(channel.rate, Node):
            law = self._formula_text(scaled(channel.rate, 1 / (location.size * self.time_unit)))
            if self.has_units or side_factors:
                law = self._with_units(f"({law})", -location.dimension, -1)
            return f"{equation} @ {FLUX}({side_factors}{law})"
        reactants = [self.placement.locations[name] for name, count in channel.reactants.items() for _ in range(count)]
        factor = math.prod(one.size for one in reactants) / location.size / self.time_unit
        if isinstance(channel.rate, str):
            rate = f"{_TIME.sub(self.time, channel.rate)} * {factor!r}"
        else:
            rate = repr(channel.rate * factor)
        length_power = sum(one.dimension for one in reactants) - location.dimension
        return f"{equation} @ {side_factors}{self._with_units(rate, length_power, -1)}"

    def _reactions(self, channels: Mapping[str, Channel]) -> dict[str, str]:
        """Return the text of each channel, followed by the reactions of the base model."""
        _require_distinct(channels, self.base_model.reactions, "reaction")
        reactions = {}
        for name, channel in channels.items():
            source = name.partition(" ")[0]  # an identifier has no space, and the suffix of a channel begins with one
            with error_context(f"reaction '{source}'"):
                reactions[name] = self._reaction_text(channel, participating_species(self.symbols, source))
        return reactions | self.base_model.reactions

    def _outputs(self) -> dict[str, str]:
        """Return the formulas of the linear outputs.

        In space, an output with a constant term or a switch is listed as unreported instead, since a constant has no
        meaning in each of many compartments.
        """
        outputs = {}
        for name, terms in self.network.outputs.items():
            if self.spatial and () in terms:
                self.network.unreported.append(name)
                continue
            scale = self.placement.dilution(name)
            parts = (" * ".join([f"({value * scale!r})", *(f"[{a}]" for a in term)]) for term, value in terms.items())
            outputs[name] = " + ".join(parts) or "0"
        if self.spatial:
            self.network.unreported += self.network.switched_outputs
        else:
            outputs |= {name: unparse(tree) for name, tree in self.network.switched_outputs.items()}
        return outputs | self.base_model.outputs

    def build(self) -> Model:
        """Return the merged model, and add the notes on how it was read."""
        network, placement, base_model = self.network, self.placement, self.base_model
        placed = [name for name in network.counts if name in placement.locations]
        species = {name: self._species_table(name, network.counts[name]) for name in placed}
        for name in self.species_tables.keys() - species.keys():
            if not any(name in (reaction.reactants | reaction.products) for reaction in reactions_of(base_model)):
                require_known([name], species, "species")
        event_tables = EventTables(network, placement, self._formula_text)
        events = event_tables.tables()
        _require_distinct(events, base_model.events, "event")
        reactions = self._reactions(network.channels)  # This may add to the placement's surfaces.
        merged: Table = self.arguments | {
            "species": species | {name: table for name, table in self.species_tables.items() if name not in species},
            "reactions": reactions,
            "parameters": self.arguments["parameters"] | network.switches | event_tables.share_parameters,
            "zones": base_model.zones | placement.zones,
            "surfaces": base_model.surfaces | placement.surfaces,
            "outputs": self._outputs(),
            "events": events | base_model.events,
        }
        if self.has_units and not self.spatial:
            merged["volume"] = self._with_units(placement.locations[placed[0]].size, 3, 0)
        model = Model(**merged)
        # The rate equations get a second model, with the laws as they are written. On a grid they keep mass action,
        # because X (X - 1) would be negative in a nearly empty compartment.
        nonlinear = self._nonlinear_outputs(merged["outputs"])
        if base_model.grid is None and (nonlinear or network.channels_as_written != network.channels):
            merged["outputs"] = merged["outputs"] | dict.fromkeys(nonlinear, "0")
            merged["reactions"] = self._reactions(network.channels_as_written)
            origin_of(model).as_written = written = Model(**merged)
            origin_of(written).derived = nonlinear
        origin_of(model).labels = self._labels([*species, *merged["outputs"]])
        self._note_unreported(nonlinear)
        self._note_general_laws()
        self.notes += [*event_tables.notes(), *placement.notes()]
        return model

    def _nonlinear_outputs(self, taken: Collection[str]) -> dict[str, Node]:
        """Return the rules that only the rate equations can report, except those whose names are `taken`."""
        time = scaled(Node("t"), 1 / self.time_unit)
        rules = {} if self.spatial else self.network.nonlinear_outputs
        return {name: replace_leaves(tree, "t", lambda _: time) for name, tree in rules.items() if name not in taken}

    def _labels(self, names: list[str]) -> dict[str, str]:
        """Return the display names that the file gives to these identifiers, where they differ from them."""
        parts = {name: self.symbols.species.get(name) or self.symbols.model.getParameter(name) for name in names}
        labels = {name: " ".join(part.getName().split()) for name, part in parts.items() if part}
        return {name: label for name, label in labels.items() if label not in ("", name)}

    def _note_general_laws(self) -> None:
        laws = [name for name, channel in self.network.channels.items() if isinstance(channel.rate, Node)]
        if laws and self.base_model.grid is not None:
            self.notes.append(
                f"The law of '{laws[0]}' is not mass action, and acts on the counts of each compartment. Where those "
                "are low, its mean rate is not that in the SBML file, however fast the diffusion."
            )

    def _note_unreported(self, nonlinear: Collection[str]) -> None:
        others = [name for name in self.network.unreported if name not in nonlinear]
        for names, verdict in ((others, "Not reported"), (list(nonlinear), "Reported only by --method mak")):
            shown = ", ".join(f"'{name}'" for name in names[:10])
            if len(names) > 10:
                shown += ", ..."
            if names:
                self.notes.append(f"{verdict}, since only a fixed linear sum of species has a known mean: {shown}.")


def _require_distinct(in_sbml: Mapping[str, Any], in_model_file: Mapping[str, Any], kind: str) -> None:
    """Refuse a reaction or an event whose name is in both files."""
    if twice := in_sbml.keys() & in_model_file.keys():
        raise InputError(f"the {kind} '{twice.pop()}' is in both files. Rename the one in the model file.")
