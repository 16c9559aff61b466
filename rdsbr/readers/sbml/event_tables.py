"""This module writes the events of an SBML network as the event tables that a `Model` takes."""

from collections.abc import Callable
from typing import Any

from ...base.arrays import Array
from ...base.errors import InputError
from ...model.model import Model
from ...model.syntax import Node
from .directions import is_linear, species_in
from .events import SbmlEvent
from .network import SbmlNetwork
from .placement import Placement, SbmlLocation

_SHARE = "share_of"


class EventTables:
    """A writer of the events of `network`. The function `text` writes a tree in the syntax of a model file.

    Attributes:
        share_parameters: The parameters that the tables need beside those of the model. Each holds the share of an SBML
            compartment's amount that goes to each compartment of the grid.
    """

    def __init__(
        self, network: SbmlNetwork, placement: Placement, base_model: Model, text: Callable[[Node], str]
    ) -> None:
        self.network, self.placement, self.base_model = network, placement, base_model
        self.symbols = network.symbols
        self.spatial = placement.spatial
        self._text = text
        self.share_parameters: dict[str, Array] = {}

    def _location(self, species: str) -> SbmlLocation:
        location = self.placement.location(species)
        assert location
        return location

    def _assignment_text(self, name: str, value: Node) -> str:
        """Return the formula that an event assigns to `name`. In space, an amount is shared out by volume."""
        text = self._text(self.network.with_aliases(value))
        if name in self.network.aliases or not self.spatial:
            return text
        location = self._location(name)
        named = {self._location(one)._replace(size=0) for one in species_in(value)}
        if location.surface or named - {location._replace(size=0)}:
            raise InputError(
                f"an event sets '{name}' on a surface, or from another compartment. Write it in the model file."
            )
        share = f"{_SHARE}_{self.symbols.species[name].getCompartment()}"
        self.share_parameters[share] = self.placement.volume_shares(location)
        return f"({text}) * {share}"

    def _table(self, event: SbmlEvent) -> dict[str, Any]:
        network = self.network
        table = {
            "when": self._text(network.with_aliases(event.condition)),
            "initially": event.initially,
            "persistent": event.persistent,
            "values_from_trigger_time": event.values_from_trigger_time,
            "set": {
                network.aliases.get(name, name): self._assignment_text(name, tree)
                for name, tree in event.values.items()
            },
            "scatter": self.spatial,
        }
        if event.priority:
            table["priority"] = self._text(network.with_aliases(event.priority))
        return table

    def tables(self) -> dict[str, Any]:
        """Return the events of the SBML file, and then those of the model file."""
        events = {event.name: self._table(event) for event in self.network.events}
        if twice := events.keys() & self.base_model.events.keys():
            raise InputError(f"the event '{twice.pop()}' is in both files. Rename the one in the model file.")
        return events | self.base_model.events

    def notes(self) -> list[str]:
        """Return a note on each event that is not linear in the counts, and so acts differently on a grid."""
        if self.base_model.grid is None:
            return []
        return [
            f"The event '{event.name}' is not linear in the counts, and acts on those of each compartment. Where they "
            "are low, its effect on the total is not that in the SBML file."
            for event in self.network.events
            if not all(map(is_linear, event.values.values()))
        ]
