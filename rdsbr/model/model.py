"""This module describes a model, which is a reaction network with an optional space, and reads its parts."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from ..base import limits
from ..base.errors import InputError, error_context, require_known
from .events import Event, assignments
from .graph import Graph
from .grid import Grid
from .operations import leaf_values
from .reactions import Reaction, parse_reaction
from .scope import RESERVED, Scope, units_in
from .species import Record, Species, from_table, non_default_fields
from .surface import WHOLE_GRID, Surface
from .syntax import NAME, Node, normalise, parse
from .unit_ambiguity import mark_species
from .units import is_unit


@dataclass
class Origin:
    """An origin records the file that a model came from, and what its reader has to say about it.

    Attributes:
        file: The file's name, for messages.
        notes: Remarks to the user on how the file was read.
        reload: A function that reads the file again with other parameters, for a format that folds them in.
        labels: Names for display, by species or output.
        as_written: The same model for the rate equations, where those would otherwise differ from the file's.
        derived: The outputs of that model that are not linear, as trees over the time and "bracket" counts.
    """

    file: str = ""
    notes: list[str] = field(default_factory=list)
    reload: Callable[[Mapping[str, Any]], Any] | None = None
    labels: dict[str, str] = field(default_factory=dict)
    as_written: "ModelDescription | None" = None
    derived: dict[str, Node] = field(default_factory=dict)


class ModelDescription:
    """A description holds a model's checked tables. The public `Model` documents them, and adds `flatten`."""

    def __init__(
        self,
        species: Mapping[str, Species | Mapping[str, Any]],
        reactions: Mapping[str, str] | Sequence[str] = (),
        *,
        parameters: Mapping[str, Any] | None = None,
        grid: Grid | Graph | None = None,
        zones: Mapping[str, Any] | None = None,
        surfaces: Mapping[str, Any] | None = None,
        volume: Any = None,
        outputs: Mapping[str, str] | None = None,
        totals: Mapping[str, Any] | None = None,
        events: Mapping[str, Any] | None = None,
        run: Mapping[str, Any] | None = None,
    ) -> None:
        self.species = _records(Species, species, "species")
        if not 0 < len(self.species) <= limits.SPECIES:
            raise InputError(f"the model has {len(self.species)} species. List 1 to {limits.SPECIES} under [species].")
        if isinstance(reactions, list | tuple):
            reactions = {f"r{index}": text for index, text in enumerate(reactions, 1)}
        if not isinstance(reactions, Mapping):
            raise InputError('reactions must be a table or a list. Write bind = "A + B -> C @ 1".')
        self.reactions = dict(reactions)
        self.parameters = _named_table(parameters, "parameters")
        self.zones = _named_table(zones, "zones")
        self.surfaces = _records(Surface, surfaces, "surfaces")
        self.outputs = _named_table(outputs, "outputs")
        self.totals = _named_table(totals, "totals")
        self.events = _records(Event, events, "events")
        self.run = _named_table(run, "run")
        self.grid, self.volume = grid, volume
        self._origin = Origin()
        self._check()
        self._check_surfaces()

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        """Return a copy of the model in which the named parameters have these values."""
        if self._origin.reload:
            return self._origin.reload(values)
        require_known(values, self.parameters, "parameter")
        arguments: dict[str, Any] = arguments_of(self) | {"parameters": self.parameters | dict(values)}
        model = type(self)(**arguments)
        model._origin = self._origin
        return model

    def __repr__(self) -> str:
        names = ", ".join(list(self.species)[:8]) + (", ..." if len(self.species) > 8 else "")
        space = "well mixed" if self.grid is None else f"on {self.grid!r}"
        return f"<Model: {len(self.species)} species ({names}), {len(reactions_of(self))} reactions, {space}>"

    def _check(self) -> None:
        """Refuse a grid of the wrong type, a grid beside a volume, and names that clash."""
        if self.grid is not None and not isinstance(self.grid, Grid | Graph):
            raise InputError("'grid' must be an rdsbr.Grid or an rdsbr.Graph.")
        if self.grid is not None and self.volume is not None:
            raise InputError("a model has a grid or a [compartment] volume, not both. Remove one.")
        seen = set(RESERVED)
        for name in [*self.parameters, *self.zones]:
            if normalise(name) in seen:
                raise InputError(f"the name '{name}' is taken by a coordinate, parameter or zone. Rename it.")
            seen.add(normalise(name))
        for name in self.outputs:
            if name in self.species:
                raise InputError(f"the output '{name}' has the name of a species. Rename it.")
        for name in self.totals:
            if name in self.species or name in self.outputs:
                raise InputError(f"the total '{name}' has the name of a species or an output. Rename it.")

    def _check_surfaces(self) -> None:
        """Refuse a surface that lies around no zone, and any use of a surface that is not defined."""
        for name, surface in self.surfaces.items():
            with error_context(f"surface '{name}'"):
                if self.grid is None:
                    raise InputError("a surface needs a [grid] or a [graph]. Add one, and run it with --well-mixed.")
                if name in self.zones or name == WHOLE_GRID:
                    raise InputError("a zone or the grid has this name too. Rename it.")
                require_known([surface.around], [*self.zones, WHOLE_GRID], "zone")
        surface_of = {f"species '{name}'": one.on for name, one in self.species.items() if one.on is not None}
        surface_of |= {f"reaction '{one.name}'": one.surface for one in reactions_of(self) if one.surface}
        for owner, on in surface_of.items():
            with error_context(owner):
                if not self.surfaces:
                    raise InputError(f"there is no surface '{on}'. Add [surfaces] {on} = {{ around = \"grid\" }}.")
                require_known([on], self.surfaces, "surface")


# These serve the other packages. They are not methods, since every method of `Model` is a promise to users.


def origin_of(model: ModelDescription) -> Origin:
    return model._origin


def arguments_of(model: ModelDescription) -> dict[str, Any]:
    """Return the keyword arguments that build the same model."""
    return {name: value for name, value in vars(model).items() if not name.startswith("_")}


def reactions_of(model: ModelDescription) -> list[Reaction]:
    """Return the parsed reactions of a model, with one for each direction of a reversible arrow."""
    result = []
    for name, text in model.reactions.items():
        with error_context(f"reaction '{name}'"):
            result += parse_reaction(name, text, model.species)
    return result


def scope_of(model: ModelDescription) -> Scope:
    """Return the scope of a model's parameters and zones, which also knows the units that the model uses."""
    definitions = model.parameters | model.zones
    defined = [*definitions, *model.surfaces]
    fixed = [model.zones, model.volume, model.grid._quantities() if model.grid else None]
    ignored = dict.fromkeys(("confined_to", "scatter", "on"))  # the names of zones and surfaces are not units
    fixed += [non_default_fields(species) | ignored for species in model.species.values()]
    formulas = [reaction.rate for reaction in reactions_of(model)]
    for event in model.events.values():
        formulas += [event.when, event.priority, *(value for _, _, value in assignments(event))]
    found = units_in(_leaves(fixed), defined)
    if found or units_in(_leaves([model.parameters, formulas]), [*defined, *model.species]):
        found |= units_in(_leaves(model.parameters), defined)
        for formula in formulas:
            with suppress(InputError):  # it is reported, with its place, when the formula is used
                found |= units_in(_leaves(formula_of(model, formula, has_units=True)), defined)
    return Scope(definitions, found, model.zones)


def parameters_in(model: ModelDescription, values: Any) -> set[str]:
    """Return the parameters that these values use, directly or through other parameters and zones."""
    definitions = model.parameters | model.zones
    spelled = {normalise(name): name for name in definitions}
    found: set[str] = set()
    pending = list(_leaves(values))
    while pending:
        value = pending.pop()
        with suppress(InputError):  # it is reported, with its place, when the value is used
            written = leaf_values(parse(value), "name") if isinstance(value, str) else ()
            names = {spelled[name] for name in written if name in spelled}
            pending += [definitions[name] for name in names - found]
            found |= names
    return found & model.parameters.keys()


def formula_of(model: ModelDescription, value: Any, has_units: bool, species_leaf: str = "bracket") -> Any:
    """Return a rate, or a formula of an event, in the form that a scope takes.

    A species that is named like a unit becomes a leaf of the kind `species_leaf`. A "bracket" means the same as [A],
    and a "species" means the same as any other species' plain name.
    """
    if not isinstance(value, str):
        return value
    defined = {normalise(name) for name in (*model.parameters, *model.zones)}
    ambiguous = set(filter(is_unit, map(normalise, model.species))) - defined if has_units else set()
    return mark_species(parse(value), ambiguous, defined, species_leaf)


def _named_table(table: Any, section: str) -> dict[str, Any]:
    """Return a section of a model as a dict, after checking that its keys are valid names."""
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError(f"'{section}' must be a table of names and values. Write it under [{section}].")
    for name in table:
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            raise InputError(
                f"[{section}]: '{name}' is not a valid name. Use letters, digits and _, starting with a letter."
            )
    return dict(table)


def _records(kind: type[Record], table: Any, section: str) -> dict[str, Record]:
    """Return a section of a model with each entry converted to the dataclass `kind`."""
    records = {}
    for name, entry in _named_table(table, section).items():
        with error_context(f"{kind.__name__.lower()} '{name}'"):
            records[name] = from_table(kind, entry)
    return records


def _leaves(value: Any) -> Iterator[Any]:
    """Yield every value inside nested tables and lists."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value
