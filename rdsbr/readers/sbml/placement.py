"""This module maps the compartments of an SBML file onto the zones and surfaces of a model's space.

The mapping keeps concentrations, not amounts. So each species has a *location*: a zone or a surface, together with the
size that its compartment has in the SBML file. That size converts its counts into densities.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, error_context, require_known
from ...model.model import scope_of
from ...model.scope import RESERVED
from ...model.surface import WHOLE_GRID
from ...model.syntax import INSIDE, KEYWORDS, OUTSIDE, unused_name
from ...model.units import is_unit
from ...space.faces import NO_INDEX
from ...system.geometry import Geometry
from ...system.layout import SideCondition, all_hold
from ...system.public_model import Model
from ...system.zones import zone_mask
from .amounts import declared_unit_size
from .symbols import SbmlSymbols

SpeciesNames = Collection[str]


class SbmlLocation(NamedTuple):
    """A location is the zone or surface in which a species lives, or in which a reaction takes place.

    Attributes:
        size: The volume in the SBML file, or the area if there is a `surface`. It is in um if the model has units.
        side_factors: Factors of the rate such as `bath[out]`, which keep a reaction to a part of its surface.
    """

    size: float
    zone: str = ""
    surface: str = ""
    side_factors: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return 2 if self.surface else 3

    @property
    def zone_and_surface(self) -> tuple[str, str]:
        return self.zone, self.surface


Locations = list[SbmlLocation]


class Placement:
    """In the default placement, the SBML file's one compartment fills the whole space.

    Attributes:
        spatial: Whether the base model has a grid or a volume.
        locations: The location of each species. A boundary species outside the space has none.
        zones, surfaces: The zones and surfaces that must be added to those of the base model.
    """

    def __init__(self, symbols: SbmlSymbols, base_model: Model) -> None:
        self.symbols, self.base_model = symbols, base_model
        self.has_units = bool(scope_of(base_model).used_units)
        self.spatial = base_model.grid is not None or base_model.volume is not None
        self.zones: dict[str, str] = {}
        self.surfaces: dict[str, Any] = {}
        self.geometry = Geometry(base_model) if self.spatial else None
        self._by_compartment = found = self._find_locations()
        self.locations = {name: found[home] for name, home in symbols.compartment_of.items() if home in found}

    def _find_locations(self) -> dict[str, SbmlLocation]:
        """Return the location of each SBML compartment that has one."""
        names = {self.symbols.compartment_of[name] for name in self.symbols.floating}
        if len(names) > 1 and (self.spatial or self.has_units):
            raise InputError(
                f"its species are in the compartments {', '.join(sorted(names))}. Say where each lies on a grid, "
                f'like [sbml] compartments = {{ {min(names)} = "grid", {max(names)} = "nucleus" }}.'
            )
        location = SbmlLocation(self._size_in_file(names.pop()) if self.spatial or self.has_units else 1.0)
        return {one.getId(): location for one in self.symbols.model.getListOfCompartments()}

    def _size_in_file(self, name: str, quantity: str = "volume") -> float:
        """Return the volume or the area of an SBML compartment. A volume without a unit is in litres."""
        sbml = self.symbols.model
        compartment = sbml.getCompartment(name)
        size = self.symbols.initial_value(name) if self.symbols.has_size(compartment) else 1.0
        if self.has_units:
            size *= declared_unit_size(sbml, quantity, compartment.getUnits()) or 1e15
        return size

    def reaction_location(self, changed: SpeciesNames, read: SpeciesNames, others: SpeciesNames) -> SbmlLocation:
        """Return where a reaction takes place.

        Args:
            changed: Its reactants and products, which keep it to where they can be.
            read: The other species whose counts its rate depends on.
            others: The further species that the file's reaction involves, such as boundary species.
        """
        return next(iter(self.locations.values()))

    def dilution(self, name: str) -> float:
        """Return the factor on the amount of a species from another compartment that keeps its concentration."""
        with suppress(InputError):  # A species on a membrane has no concentration by volume.
            if self.spatial and name in self.symbols.species:
                return self.locations[name].size / self._size_in_file(self.symbols.compartment_of[name])
        return 1.0

    def volume_shares(self, location: SbmlLocation) -> Array:
        """Return the volume of each compartment of the grid, divided by the location's size in the SBML file."""
        if self.geometry is None:
            return np.ones(())
        mesh = self.geometry.mesh
        if (mesh.volumes == mesh.volumes[0]).all():
            return mesh.volumes[0] / location.size
        return np.nan_to_num(mesh.on_full_grid(mesh.volumes)) / location.size

    def accessible_size(self, location: SbmlLocation, confined_to: Any) -> float:
        """Return the volume or the area in the model that is open to a species of this location.

        `confined_to` holds the zones that the model file gives the species, which replace the zone of its location.
        """
        assert self.geometry
        allowed = zone_mask(self.geometry.zones, confined_to, self.geometry.mesh.size)
        if location.surface:
            faces = self.geometry.faces(location.surface)
            inside = allowed[faces.inner]
            outside = allowed[faces.outer] & (faces.outer != NO_INDEX)
            return float(faces.area @ (inside if inside.any() else outside))
        return float(self.geometry.mesh.volumes @ allowed) if confined_to else self.size_in_model(location)

    def size_in_model(self, location: SbmlLocation) -> float:
        """Return the volume or the area that a location has in the model."""
        assert self.geometry
        return float(self.geometry.mesh.volumes.sum())

    def notes(self) -> Iterator[str]:
        """Return remarks on how the placement departs from the SBML file."""
        return iter(())


class TablePlacement(Placement):
    """This placement follows the [sbml] table `compartments`, which gives each a zone, a surface or the grid."""

    geometry: Geometry

    def __init__(self, symbols: SbmlSymbols, base_model: Model, table: Any) -> None:
        if base_model.grid is None or not isinstance(table, Mapping):
            raise InputError(
                '[sbml]: \'compartments\' needs a grid, and a table like { cytosol = "grid", nuc = "nucleus" }.'
            )
        self.table = dict(sorted(table.items()))
        self._out_of_reach: list[str] = []
        self._zone_masks: dict[str, Array] = {}
        super().__init__(symbols, base_model)

    def _find_locations(self) -> dict[str, SbmlLocation]:
        table, surfaces = self.table, self.base_model.surfaces
        with error_context("[sbml] compartments"):
            require_known(table, [one.getId() for one in self.symbols.model.getListOfCompartments()], "compartment")
            require_known(map(str, table.values()), [*self.base_model.zones, *surfaces, WHOLE_GRID], "zone or surface")
            for name in sorted(self.symbols.floating):
                home = self.symbols.compartment_of[name]
                if home not in table:
                    raise InputError(f"'{home}', which holds '{name}', has no place. Give it a zone or a surface.")
            targets = {name: target for name, target in table.items() if target not in surfaces}
            zones = {target: self._exclusive_zone(name, target, targets.values()) for name, target in targets.items()}
            self._volumes = {name: SbmlLocation(self._size_in_file(name), zones[targets[name]]) for name in targets}
            membranes = {name: self._surface_location(table[name], name) for name in table if name not in targets}
            return self._volumes | membranes

    def _exclusive_zone(self, compartment: str, target: str, others: Collection[str]) -> str:
        """Return the name of a zone that covers `target`, less those of the `others` that lie within it.

        A new zone is defined if necessary. The name is empty for the whole grid.
        """
        inside = self.geometry.inside(target)
        nested = []
        for other in sorted(set(others) - {target}):
            other_inside = self.geometry.inside(other)
            holds_other = (other_inside <= inside).all()
            is_held = (inside <= other_inside).all()
            if holds_other and not is_held:
                nested.append(other)
            elif (other_inside & inside).any() and holds_other == is_held:  # They are equal, or overlap in part.
                raise InputError(f"the zones '{target}' and '{other}' overlap. Let one hold the other, or part them.")
        name = target if target in self.base_model.zones else ""
        if nested or name in self.base_model.species:  # In a rate, such a name would stand for the species.
            parts = [name] if name else []
            if nested:
                parts.append(f"not ({' or '.join(nested)})")
            formula = " and ".join(parts)
            name = next((own for own, known in self.zones.items() if known == formula), self._unused_name(compartment))
            self.zones[name] = formula
        self._zone_masks[name] = inside & ~np.any([0 * inside, *map(self.geometry.inside, nested)], axis=0)
        return name

    def _unused_name(self, name: str) -> str:
        """Append underscores to a name until it means nothing else in the model."""
        model = self.base_model
        taken = {*model.parameters, *model.zones, *model.surfaces, *model.species, *self.zones}
        reserved = {*RESERVED, *KEYWORDS, WHOLE_GRID, *filter(is_unit, [name])}  # No unit ends in an underscore.
        return unused_name(name, taken | reserved)

    def _surface_location(self, surface: str, compartment: str = "") -> SbmlLocation:
        """Return the location on a surface. If the file gives no area, it is scaled like the volumes within it."""
        sbml = self.symbols.model
        own = sbml.getCompartment(compartment)
        is_flat = own is not None and own.getSpatialDimensionsAsDouble() == 2
        if is_flat and (not self.has_units or declared_unit_size(sbml, "area", own.getUnits())):
            return SbmlLocation(self._size_in_file(compartment, "area"), surface=surface)
        around = self.surfaces[surface]["around"] if surface in self.surfaces else surface
        volumes = list(self._volumes.values())
        inside = self.geometry.inside(around)
        within = [one for one in volumes if (self._zone_masks[one.zone] <= inside).all()] or volumes
        scale = sum(one.size for one in within) / sum(map(self.size_in_model, within)) if within else 1.0
        return SbmlLocation(scale * self.geometry.measure("area", around), surface=surface)

    def size_in_model(self, location: SbmlLocation) -> float:
        if location.surface:
            return self.geometry.measure("area", location.surface)
        return float(self.geometry.mesh.volumes @ self._zone_masks[location.zone])

    def reaction_location(self, changed: SpeciesNames, read: SpeciesNames, others: SpeciesNames) -> SbmlLocation:
        """Return where a reaction takes place, which is where the compartments of all its species touch.

        Its rate does not depend on the counts of the `others`, so they are left out if they are out of reach.
        """
        needed = self._locations_of([*changed, *read])
        for locations in (self._locations_of([*changed, *read, *others]), needed):
            if common := self._common_location(locations, changed, needed):
                reached = {location.zone_and_surface for location in locations}
                for name in sorted(others):
                    if name not in self.locations or self.locations[name].zone_and_surface not in reached:
                        self._out_of_reach.append(name)
                return common
        names = sorted({self.symbols.compartment_of[name] for name in (*changed, *read)})
        raise InputError(
            f"it joins the compartments {', '.join(names)}, which do not meet on one surface. A reaction can join two "
            "volumes that touch, and the membrane between them. Move the zones, or split it into steps."
        )

    def _locations_of(self, species: SpeciesNames) -> Locations:
        """Return the distinct locations of those species that have one, in a fixed order."""
        return sorted({self.locations[name] for name in species if name in self.locations})

    def _common_location(self, locations: Locations, changed: SpeciesNames, needed: Locations) -> SbmlLocation | None:
        """Return the place where all the `locations` meet, or None if there is none.

        `changed` names the reactants and products. `needed` holds their locations and those of the species in the rate.
        """
        zones = sorted({location.zone for location in locations if not location.surface})
        membranes = [location for location in locations if location.surface]
        if len(zones) > 2 or len({location.surface for location in membranes}) > 1:
            return None
        if not membranes and len(zones) == 1:
            return needed[0]
        around = membranes[0].surface if membranes else self._separating_surface(*zones)
        implied = {location.zone for location in self._locations_of(changed) if not location.surface}
        area, side_factors = self._contact(around, zones, implied)
        if not area:
            return None
        surface = self._surface_around(around)
        listed = membranes or [location for location in self._by_compartment.values() if location.surface == surface]
        if listed:
            scale = listed[0].size / self.size_in_model(listed[0])
        elif len({one.zone for one in needed}) == 1:  # The size of a boundary species' compartment is arbitrary.
            scale = needed[0].size / self.size_in_model(needed[0])
        else:
            scale = self._surface_location(surface).size / self.geometry.measure("area", around)
        return SbmlLocation(scale * area, surface=surface, side_factors=side_factors)

    def _contact(self, around: str, zones: list[str], implied: Collection[str]) -> tuple[float, tuple[str, ...]]:
        """Return the area of a surface that touches all the zones, and the factors that keep a reaction to it.

        The zones in `implied` need no factor, since the reaction's own species keep it to them.
        """
        faces = self.geometry.faces(around)
        touching = np.ones(len(faces.area), bool)
        side_factors = []
        for zone in sorted(zones, key=lambda zone: zone not in implied):
            side = INSIDE if self._zone_masks[zone][faces.inner].any() else OUTSIDE
            here = all_hold([SideCondition(side, self._zone_masks[zone])], faces.inner, faces.outer, faces.inner)
            if zone not in implied and not here[touching].all():
                side_factors.append(zone + side)
            touching &= here
        return float(faces.area[touching].sum()), tuple(side_factors)

    def _surface_around(self, name: str) -> str:
        """Return the name of a surface unchanged. For a zone, define a surface around it and return its name."""
        if name in self.base_model.surfaces:
            return name
        surface = self._unused_name(f"{name}_surface")
        self.surfaces[surface] = {"around": name}
        return surface

    def _separating_surface(self, first_zone: str, second_zone: str) -> str:
        """Return the smallest surface that separates two zones, or failing that the smallest zone that does."""
        first, second = self._zone_masks[first_zone], self._zone_masks[second_zone]

        def separates(name: str) -> bool:
            inside = self.geometry.inside(name)
            return any(inside[one].all() and not inside[other].any() for one, other in permutations((first, second)))

        def size(name: str) -> tuple[float, int]:
            return self.geometry.measure("volume", name), int(self.geometry.inside(name).argmax())

        surfaces = list(filter(separates, sorted(self.base_model.surfaces)))
        return min(surfaces or filter(separates, self.table.values()), key=size)

    def dilution(self, name: str) -> float:
        return 1.0

    def notes(self) -> Iterator[str]:
        ratios = {name: self.size_in_model(location) / location.size for name, location in self._by_compartment.items()}
        if changed := [f"'{name}' is {ratio:.3g} times" for name, ratio in ratios.items() if abs(ratio - 1) > 0.05]:
            yield f"On this grid, {', '.join(changed)} its size in the SBML file. Concentrations are kept, not amounts."
        if self._out_of_reach:
            names = ", ".join(f"'{name}'" for name in dict.fromkeys(self._out_of_reach))
            yield (
                f"The compartment of {names} has no place, or does not touch the other species of a reaction. "
                "Such a reaction takes place wherever those others are."
            )
