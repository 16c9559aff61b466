"""This module chooses the `Layout` of a model, from the sides of each surface that its reactions and totals use."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context
from ..model.operations import leaf_values
from ..model.species import density_dimension
from ..model.syntax import INSIDE, bracket_names, normalise, parse
from .geometry import Geometry
from .layout import Layout, SideCondition, SidesUsed
from .resolved_reactions import SideResolver
from .zones import zone_mask


def choose_layout(geometry: Geometry, sides: SideResolver) -> Layout:
    """Return the layout for the reactions of a model."""
    model = geometry.model
    used: dict[str, set[str | None]] = {name: set() for name in model.surfaces}
    conditions: dict[str, list[list[SideCondition]]] = {name: [] for name in model.surfaces}
    for resolved, sides_by_term in zip(sides.reactions, sides.term_sides, strict=True):
        if resolved.surface:
            used[resolved.surface].update(sides_by_term.values(), (side for _, side in resolved.facing_zones))
            conditions[resolved.surface].append(sides.conditions(resolved))
    zones = _zones_of_totals(geometry) if model.surfaces else {}
    for surface, own in used.items():
        if sides.sides_used(surface, own) is SidesUsed.OUTER and _must_be_counted_inside(surface, geometry, zones):
            own.add(INSIDE)
    sides_used = {surface: sides.sides_used(surface, own) for surface, own in used.items()}
    layout = Layout(geometry, sides_used, list(zones.values()), conditions)
    layout.warnings += _empty_surface_warnings(layout)
    return layout


def _zones_of_totals(geometry: Geometry) -> dict[str, Array]:
    """Return the mask of compartments of each total that has a zone."""
    zones = {}
    for name, table in geometry.model.totals.items():
        if isinstance(table, Mapping) and "zone" in table:
            with error_context(f"total '{name}'"):
                zones[name] = zone_mask(geometry.zones, table["zone"], geometry.mesh.size)
    return zones


def _must_be_counted_inside(surface: str, geometry: Geometry, zones: Mapping[str, Array]) -> bool:
    """Tell whether a total sums species of this surface over a zone that ends at the surface.

    A surface belongs to the zone that it is around. Such a total would miss species that are counted outside.
    """
    model, faces = geometry.model, geometry.faces(surface)
    residents = {name for name, species in model.species.items() if species.on == surface}
    for name, inside in zones.items():
        if (inside[faces.inner] != inside[faces.outer]).any():
            summed = _names_in(model.totals[name].get("of"), [*model.species, *model.outputs])
            for output in summed & model.outputs.keys():
                summed |= _names_in(model.outputs[output], model.species)
            if summed & residents:
                return True
    return False


def _names_in(formula: object, names: Collection[str]) -> set[str]:
    """Return those of the names that a linear formula sums. A formula that cannot be parsed may sum any of them."""
    if isinstance(formula, str):
        with suppress(InputError):  # The error is reported, with its place, when the totals are built.
            spelled = {normalise(name): name for name in names}
            tree = parse(bracket_names(formula, spelled))
            return {spelled[name] for name in leaf_values(tree, "bracket") if name in spelled}
    return set(names)


def _empty_surface_warnings(layout: Layout) -> Iterator[str]:
    """Yield a warning for each surface species whose density is given only on the side where it is not counted."""
    geometry = layout.geometry
    for name, species in geometry.model.species.items():
        if species.on is None or species.initial is None:
            continue
        density = np.zeros(geometry.mesh.size + 1)  # The last entry stands for no compartment.
        with suppress(InputError):  # The error is reported, with its place, when the amounts are read.
            density[:-1] = geometry.located_scope.field(species.initial, density_dimension(species))
        faces = geometry.faces(species.on)
        counted, other = "inside", faces.outer
        if layout.sides_used[species.on] is SidesUsed.OUTER:
            counted, other = "outside", faces.inner
        if density[other].any() and not density[layout.patches[species.on].hosts].any():
            yield (
                f"Empty surface: '{name}' is counted along the {counted} of '{species.on}', where its 'initial' is 0. "
                "Leave the zone out of 'initial'."
            )
