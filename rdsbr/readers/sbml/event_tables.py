"""This module writes the events of an SBML network as the event tables that a `Model` takes."""

from collections.abc import Callable
from typing import Any

from ...base.arrays import Array
from ...base.errors import InputError
from ...model.syntax import Node
from .directions import is_linear, species_in
from .events import SbmlEvent
from .network import SbmlNetwork
from .placement import Placement


class EventTables:
    """This class writes the events of `network`. The function `text` writes a tree in the syntax of a model file.

    Attributes:
        share_parameters: The parameters that the tables need beside those of the model. Each holds the share of an SBML
            compartment's amount that goes to each compartment of the grid.
    """

    def __init__(self, network: SbmlNetwork, placement: Placement, text: Callable[[Node], str]) -> None:
        self.network, self.placement = network, placement
        self._text = lambda tree: text(network.with_aliases(tree))
        self.share_parameters: dict[str, Array] = {}

    def _assignment_text(self, name: str, value: Node) -> str:
        """Return the formula that an event assigns to `name`. In space, an amount is shared out by volume."""
        text = self._text(value)
        if name in self.network.aliases or not self.placement.spatial:
            return text
        location = self.placement.locations[name]
        sources = {self.placement.locations[species].zone_and_surface for species in species_in(value)}
        if location.surface or sources - {location.zone_and_surface}:
            raise InputError(
                f"an event sets '{name}' on a surface, or from another compartment. Write it in the model file."
            )
        share = f"share_of_{self.network.symbols.compartment_of[name]}"
        self.share_parameters[share] = self.placement.volume_shares(location)
        return f"({text}) * {share}"

    def _table(self, event: SbmlEvent) -> dict[str, Any]:
        aliases = self.network.aliases
        when = self._text(event.condition)
        values = {aliases.get(name, name): self._assignment_text(name, tree) for name, tree in event.values.items()}
        priority = self._text(event.priority) if event.priority else 0
        return {"when": when, "set": values, "priority": priority, "scatter": self.placement.spatial, **event.flags}

    def tables(self) -> dict[str, Any]:
        """Return the table of each event, by its name."""
        return {event.name: self._table(event) for event in self.network.events}

    def notes(self) -> list[str]:
        """Return a note on each event that is not linear in the counts, and so acts differently on a grid."""
        if self.placement.base_model.grid is None:
            return []
        return [
            f"The event '{event.name}' is not linear in the counts, and acts on those of each compartment. Where they "
            "are low, its effect on the total is not that in the SBML file."
            for event in self.network.events
            if not all(map(is_linear, event.values.values()))
        ]
