"""An SBML network as a `Model`: on its own, or in the space that a model file adds."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError, place, require_known
from ...model.model import Model, reactions_of, scope_of
from ...model.reactions import format_side
from ...model.scope import Scope
from ...system.build import lay_out
from .amounts import declared_size
from .document import open_document
from .network import SbmlNetwork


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
            document = open_document(path)  # it owns the memory of all its parts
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
        ruled = {rule.getVariable() for rule in sbml.getListOfRules()}
        free = [parameter.getId() for parameter in sbml.getListOfParameters() if parameter.getId() not in ruled]
        require_known(values, [*free, *arguments["parameters"]], "parameter")
        overrides = {}
        for name, value in (arguments["parameters"] | dict(values)).items():
            if name in free:
                with place(f"the SBML parameter '{name}', a plain number in that file's units"):
                    overrides[name] = Scope({}, set()).number(value, signed=True)
        self.tables = arguments.get("species", {})
        names: dict[str, Any] = {one.getId(): {} for one in sbml.getListOfSpecies()}
        self.frame = Model(**arguments | {"species": names | self.tables})
        self.has_units = bool(scope_of(self.frame).used_units)
        self.second = (declared_size(sbml, "time") or 1.0) if self.has_units else 1.0
        time = f"(t / ({self.second!r} s))" if self.has_units else "t"
        self.network = SbmlNetwork(sbml, settings.get("substance"), overrides, time, notes)
        self.spatial = self.frame.grid is not None or self.frame.volume is not None
        self.volume = self._volume() if self.spatial or self.has_units else 1.0

    def _volume(self) -> float:
        homes = {
            species.getCompartment()
            for species in self.sbml.getListOfSpecies()
            if species.getId() not in self.network.held
        }
        if len(homes) != 1:
            raise InputError(
                f"its species are in the compartments {', '.join(sorted(homes))}, and only a network of one can be "
                "given a space. Write it in the model file, with zones."
            )
        home = self.sbml.getCompartment(homes.pop())
        size = (
            self.network.number(home.getId()) if home.isSetSize() or home.getId() in self.network.assignments else 1.0
        )
        return size * ((declared_size(self.sbml, "volume", home.getUnits()) or 1e15) if self.has_units else 1.0)

    def _with_units(self, value: Any, length: int, time: int) -> Any:
        return f"{value} * um**{length} * s**{time}" if self.has_units else value

    def _species(self, name: str, count: float, shares: Any) -> dict[str, Any]:
        own = dict(self.tables.get(name, {}))
        held = name in self.network.held
        if held and own.keys() & {"initial", "count", "place", "scatter", "confined_to"}:
            raise InputError(
                f"'{name}' is a boundary species, whose amount is part of the rates. Change it in the SBML file."
            )
        if own.keys() & {"initial", "count", "place", "scatter"}:
            return own
        if self.poisson or held and self.spatial:
            return {"initial": self._with_units(count / self.volume, -3, 0), "constant": held} | own
        return {"count": count * shares, "fractional": True, "constant": held} | own

    def model(self) -> Model:
        network = self.network
        arguments = self.arguments
        shares = np.ones(())
        if self.spatial:
            mesh = lay_out(self.frame, scope_of(self.frame))
            uniform = (mesh.volumes == mesh.volumes[0]).all()
            shares = (mesh.volumes[0] if uniform else mesh.spread(mesh.volumes)) / self.volume
        elif self.has_units:
            arguments = arguments | {"volume": self._with_units(self.volume, 3, 0)}
        species = {name: self._species(name, count, shares) for name, count in network.counts.items()}
        for name in self.tables.keys() - species.keys():
            if not any(name in (reaction.reactants | reaction.products) for reaction in reactions_of(self.frame)):
                require_known([name], species, "species")
        reactions = {}
        for name, channel in network.channels.items():
            order = sum(channel.reactants.values())
            factor = self.volume ** (order - 1) / self.second
            rate = f"{channel.rate} * {factor!r}" if isinstance(channel.rate, str) else repr(channel.rate * factor)
            equation = f"{format_side(channel.reactants)} -> {format_side(channel.products)}"
            reactions[name] = f"{equation} @ {self._with_units(rate, 3 * (order - 1), -1)}"
        if twice := reactions.keys() & self.frame.reactions.keys():
            raise InputError(f"the reaction '{twice.pop()}' is in both files. Rename the one in the model file.")
        outputs = {}
        for name, terms in network.outputs.items():
            if self.spatial and () in terms:
                raise InputError(
                    f"the rule for '{name}' adds a constant, which has no meaning in each compartment. Remove it."
                )
            outputs[name] = " + ".join(" * ".join([f"({value!r})", *term]) for term, value in terms.items()) or "0"
        merged: dict[str, Any] = {
            "species": species | {name: table for name, table in self.tables.items() if name not in species},
            "reactions": reactions | self.frame.reactions,
            "outputs": outputs | self.frame.outputs,
        }
        return Model(**arguments | merged)
