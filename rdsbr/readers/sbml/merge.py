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

from ...base.errors import InputError, place, require_known
from ...model.model import Model, origin_of, reactions_of, scope_of
from ...model.operations import map_leaves, unparse
from ...model.reactions import format_side
from ...model.scope import FLUX, RESERVED
from ...model.syntax import KEYWORDS, Node
from ...model.units import is_unit
from .amounts import declared_unit_size
from .directions import species_in
from .document import open_document
from .event_tables import EventTables
from .laws import Channel
from .network import SbmlNetwork
from .overrides import find_overrides
from .participants import participating_species
from .placement import Placement, SbmlLocation, TablePlacement
from .symbols import scaled

_TIME = re.compile(r"\bt\b")


def build_model(
    path: Path,
    nested: bool,
    settings: Mapping[str, Any],
    arguments: dict[str, Any],
    values: Mapping[str, Any],
    notes: list[str],
) -> Model:
    """Return the model of an SBML file, merged with what a TOML model file says.

    Args:
        settings: The [sbml] table.
        arguments: The arguments of `Model` that the TOML file gives. They are empty if there is no such file.
        values: The parameter values that the user has set.
        notes: A list that receives remarks on how the file was read.
    """
    if not isinstance(settings.get("poisson", False), bool):
        raise InputError("[sbml]: 'poisson' must be true or false.")
    own = arguments.get("parameters", {})
    arguments = arguments | {"parameters": own | {name: value for name, value in values.items() if name in own}}
    where = place(path.name) if nested else nullcontext()
    try:
        with where:
            document = open_document(path, notes)  # it owns the memory of all its parts
            return _ModelBuilder(document.getModel(), settings, arguments, values, notes).build()
    except RecursionError:
        raise InputError(f"{path.name}: its definitions go in a circle, or nest too deeply. Correct them.") from None


class _ModelBuilder:
    """A builder that writes an SBML network as the arguments of `Model`, and adds them to those of the base model.

    Attributes:
        species_tables: The entries that the TOML file has under [species].
        time_unit: The SBML file's unit of time in seconds, or 1 if the base model has no units.
    """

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
        self.species_tables = arguments.get("species", {})
        names: dict[str, Any] = {one.getId(): {} for one in sbml.getListOfSpecies()}
        self.base_model = Model(**arguments | {"species": names | self.species_tables})
        self.has_units = bool(scope_of(self.base_model).used_units)
        self.time_unit = (declared_unit_size(sbml, "time") or 1.0) if self.has_units else 1.0
        self.time = f"(t / ({self.time_unit!r} s))" if self.has_units else "t"
        taken = {
            *RESERVED,
            *KEYWORDS,
            *filter(is_unit, _identifiers(sbml)),
            *self.base_model.parameters,
            *self.base_model.zones,
        }
        if not (self.base_model.reactions or self.base_model.events):  # those may use a boundary species as a parameter
            taken |= names.keys()
        self.network = SbmlNetwork(sbml, settings.get("substance"), overrides, taken, notes)
        self.symbols = self.network.symbols
        table = settings.get("compartments")
        self.placement = (
            Placement(self.symbols, self.base_model)
            if table is None
            else TablePlacement(self.symbols, self.base_model, table)
        )
        self.spatial = self.placement.spatial
        self.event_tables = EventTables(self.network, self.placement, self.base_model, self._formula_text)

    def _location(self, species: str) -> SbmlLocation:
        location = self.placement.location(species)
        assert location
        return location

    def _with_units(self, value: Any, length: int, time: int) -> Any:
        """Attach the given powers of um and s to a value, if the model has units."""
        return f"{value} * um**{length} * s**{time}" if self.has_units else value

    def _species_table(self, name: str, count: float) -> dict[str, Any]:
        """Return the fields of a species that starts with `count` molecules. Those in the TOML file take precedence."""
        location = self._location(name)
        own = dict(self.species_tables.get(name, {}))
        held = name not in self.symbols.floating
        if held and own.keys() & {"initial", "count", "place", "scatter", "confined_to"}:
            raise InputError(
                f"'{name}' is a boundary species, whose amount is part of the rates. Change it in the SBML file."
            )
        own = {key: value for key, value in (("on", location.surface), ("confined_to", location.zone)) if value} | own
        if any(name in event.values for event in self.network.events):
            own = {"fractional": True} | own
        if own.keys() & {"initial", "count", "place", "scatter"}:
            return own
        density = count * self.placement.dilution(name) / location.size
        if self.poisson or (held and self.spatial):
            return {"initial": self._with_units(density, -location.dimension, 0), "constant": held} | own
        if self.placement.geometry is None or self.base_model.grid is None or own.get("on", "") != location.surface:
            return {"count": count * self.placement.volume_shares(location), "fractional": True, "constant": held} | own
        with place(f"species '{name}'"), place("confined_to"):
            size = self.placement.accessible_size(location, self.species_tables.get(name, {}).get("confined_to"))
        return {"scatter": density * size, "fractional": True} | own

    def _formula_text(self, tree: Node) -> str:
        """Write a tree as text, with each count replaced by the local density times its SBML compartment's size."""

        def show(leaf: Node) -> str:
            if leaf.op == "value" and not np.isfinite(leaf.value):
                return f"{np.sign(np.nan_to_num(leaf.value)):g} / 0"
            if leaf.op == "bracket" and ((location := self._location(leaf.value)).size != 1 or self.has_units):
                return f"([{leaf.value}] * {location.size!r}{f' um**{location.dimension}' * self.has_units})"
            return self.time if leaf.op == "t" else unparse(leaf)

        return unparse(tree, show)

    def _reaction_text(self, channel: Channel, others: Collection[str]) -> str:
        """Write a channel as a reaction of a model file.

        `others` holds the species of the SBML reaction, including those that do not appear in the channel.
        """
        named = species_in(channel.rate) if isinstance(channel.rate, Node) else set()
        stage = self.placement.reaction_location({*channel.reactants, *channel.products}, named, others)
        facing = "".join(f"{factor} * " for factor in stage.side_factors)
        equation = f"{format_side(channel.reactants)} -> {format_side(channel.products)}"
        equation += f" on {stage.surface}" if stage.surface else ""
        if isinstance(channel.rate, Node):
            law = self._formula_text(scaled(channel.rate, 1 / (stage.size * self.time_unit)))
            if self.has_units or facing:
                law = self._with_units(f"({law})", -stage.dimension, -1)
            return f"{equation} @ {FLUX}({facing}{law})"
        locations = [self._location(name) for name, count in channel.reactants.items() for _ in range(count)]
        factor = math.prod(location.size for location in locations) / stage.size / self.time_unit
        if isinstance(channel.rate, str):
            rate = f"{_TIME.sub(self.time, channel.rate)} * {factor!r}"
        else:
            rate = repr(channel.rate * factor)
        return f"{equation} @ {facing}{self._with_units(rate, sum(location.dimension for location in locations) - stage.dimension, -1)}"

    def _reactions(self, channels: Mapping[str, Channel]) -> dict[str, str]:
        """Return the text of each channel, followed by the reactions of the base model."""
        if twice := channels.keys() & self.base_model.reactions.keys():
            raise InputError(f"the reaction '{twice.pop()}' is in both files. Rename the one in the model file.")
        reactions = {}
        for name, channel in channels.items():
            source = name.partition(" ")[0]  # an identifier has no space, and the suffix of a channel begins with one
            with place(f"reaction '{source}'"):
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
        for name, tree in self.network.switched_outputs.items():
            if self.spatial:
                self.network.unreported.append(name)
            else:
                outputs[name] = unparse(tree)
        return outputs | self.base_model.outputs

    def build(self) -> Model:
        """Return the merged model, and add the notes on how it was read."""
        network = self.network
        species = {
            name: self._species_table(name, count)
            for name, count in network.counts.items()
            if self.placement.location(name)
        }
        for name in self.species_tables.keys() - species.keys():
            if not any(name in (reaction.reactants | reaction.products) for reaction in reactions_of(self.base_model)):
                require_known([name], species, "species")
        events, reactions = self.event_tables.tables(), self._reactions(network.channels)
        merged: dict[str, Any] = self.arguments | {
            "species": species | {name: table for name, table in self.species_tables.items() if name not in species},
            "parameters": self.arguments["parameters"] | network.switches | self.event_tables.share_parameters,
            "zones": self.base_model.zones | self.placement.zones,
            "surfaces": self.base_model.surfaces | self.placement.surfaces,
            "outputs": self._outputs(),
            "events": events,
        }
        merged.pop("reactions", None)
        if self.has_units and not self.spatial:
            merged["volume"] = self._with_units(self.placement.reaction_location().size, 3, 0)
        model = Model(**merged, reactions=reactions)
        # On a grid X (X - 1) would be negative in a nearly empty compartment, so there mass action stands.
        derived = self._nonlinear_outputs(merged["outputs"])
        if self.base_model.grid is None and (derived or network.channels_as_written != network.channels):
            merged["outputs"] = merged["outputs"] | dict.fromkeys(derived, "0")
            origin_of(model).as_written = written = Model(
                **merged, reactions=self._reactions(network.channels_as_written)
            )
            origin_of(written).derived = derived
        origin_of(model).labels = self._labels([*species, *merged["outputs"]])
        self._note_unreported(derived)
        self._note_general_laws()
        self.notes += self.event_tables.notes()
        self.notes += self.placement.notes()
        return model

    def _nonlinear_outputs(self, taken: Collection[str]) -> dict[str, Node]:
        """Return the rules that only the rate equations can report, except those whose names are `taken`."""

        def timed(leaf: Node) -> Node:
            return scaled(leaf, 1 / self.time_unit) if leaf.op == "t" else leaf

        rules = {} if self.spatial else self.network.nonlinear_outputs
        return {name: map_leaves(tree, timed) for name, tree in rules.items() if name not in taken}

    def _labels(self, names: list[str]) -> dict[str, str]:
        """Return the display names that the file gives to these identifiers, where they differ from them."""
        parts = {name: self.symbols.species.get(name) or self.sbml.getParameter(name) for name in names}
        labels = {name: " ".join(part.getName().split()) for name, part in parts.items() if part}
        return {name: label for name, label in labels.items() if label not in ("", name)}

    def _note_general_laws(self) -> None:
        laws = [name for name, channel in self.network.channels.items() if isinstance(channel.rate, Node)]
        if laws and self.base_model.grid is not None:
            self.notes.append(
                f"The law of '{laws[0]}' is not mass action, and acts on the counts of each compartment. Where those "
                "are low, its mean rate is not that in the SBML file, however fast the diffusion."
            )

    def _note_unreported(self, derived: Collection[str]) -> None:
        others = [name for name in self.network.unreported if name not in derived]
        for names, verdict in ((others, "Not reported"), (list(derived), "Reported only by --method mak")):
            shown = ", ".join(f"'{name}'" for name in names[:10]) + ", ..." * (len(names) > 10)
            if names:
                self.notes.append(f"{verdict}, since only a fixed linear sum of species has a known mean: {shown}.")


def _identifiers(sbml: Any) -> list[str]:
    return [one.getId() for part in (sbml.getListOfParameters(), sbml.getListOfSpecies()) for one in part]
