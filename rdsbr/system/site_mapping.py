"""This module maps arrays over a model's compartments and species onto the solvers' sites and slots.

`layout.py` defines sites, slots and regions, and `result_layout.py` undoes the mapping for results.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..model.operations import at_sites, replace_leaves
from ..model.reactions import Reaction
from ..model.syntax import Node, number
from ..space.blocks import merged_links
from ..space.faces import NO_INDEX
from ..space.mesh import Mesh
from .events import Change, Events
from .initial_distribution import InitialAmounts, Spaces
from .layout import Layout, Slot
from .readout import Readout
from .result_layout import ResultLayout
from .totals import Totals

_MAX_DROPPED_FRACTION = 0.2  # At most this part of the conductance across a surface may be lost between regions.

DiffusionLinks = tuple[Array, Array]  # These are the compartments [link, 2] and the conductance of each link.


class SiteMapping:
    """A site mapping converts each part of a system from compartments and species to sites and slots.

    Attributes:
        spaces: The allowed space of each species, also of those that are constant.
        used_names: The names that a new slot or a new row of the readout must not take.
        slot_species, slot_regions: The index of the species, and the region, of each slot.
        allowed, sizes: Whether each slot may be in each site, and its volume or area there, as [site, slot].
    """

    def __init__(self, layout: Layout, spaces: Spaces, solver_species: Sequence[str]) -> None:
        self.layout, self.spaces = layout, spaces
        self.used_names = [*spaces, *layout.geometry.model.outputs, *layout.geometry.model.totals]
        self.slots = slots = list(layout.slots({one: spaces[one].allowed for one in solver_species}, self.used_names))
        index = {name: a for a, name in enumerate(solver_species)}
        self.slot_species = np.array([index[slot.species] for slot in slots])
        self.slot_regions = np.array([slot.region for slot in slots])
        self.allowed = np.stack([layout.to_sites(spaces[one.species].allowed, one.region) for one in slots], axis=1)
        if layout.patches:
            self.sizes = np.stack([layout.to_sites(spaces[one.species].sizes, one.region, 1) for one in slots], axis=1)
        else:
            self.sizes = np.broadcast_to(layout.mesh.volumes[:, None], self.allowed.shape)

    def amounts(self, slot: Slot, amounts: InitialAmounts) -> InitialAmounts:
        """Return the part of a species' initial amounts that belongs to one of its slots."""
        to_sites = partial(self.layout.to_sites, region=slot.region)
        scattered = [(count, to_sites(probability)) for count, probability in amounts.scattered]
        return InitialAmounts(to_sites(amounts.poisson), to_sites(amounts.exact), scattered, amounts.is_rounded)

    def transport(self, diffusion_links: Mapping[str, DiffusionLinks]) -> tuple[Mesh, Array]:
        """Return the mesh of the sites with their links, and conductances[slot, link]."""
        layout = self.layout
        if layout.has_one_region and all(links is layout.mesh.links for links, _ in diffusion_links.values()):
            return layout.mesh, np.array([conductance for _, conductance in diffusion_links.values()])
        # Species that diffuse in the same volume or surface share one table of links, which is listed only once.
        tables = {id(links): links for links, _ in diffusion_links.values()}
        starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]).tolist(), strict=False))
        ends = np.concatenate(list(tables.values()))
        conductances = np.zeros((len(ends), len(self.slots)))
        for a, slot in enumerate(self.slots):
            links, conductance = diffusion_links[slot.species]
            within = (layout.region[links] == slot.region).all(axis=1)
            conductances[starts[id(links)] :][: len(links), a] = conductance * within
        links, conductances = merged_links(layout.site[ends], conductances, layout.size)
        return layout.site_mesh(links), conductances.T

    def crossing_hops(self, species: str, links: Array, conductance: Array) -> Iterator[tuple[Reaction, Array]]:
        """Yield a species' hops between regions, as reactions within the sites that have both, with their rates."""
        layout = self.layout
        crossing = (conductance > 0) & (layout.region[links[:, 0]] != layout.region[links[:, 1]])
        if not crossing.any():
            return
        links, conductance = links[crossing], conductance[crossing]
        slots = {slot.region: a for a, slot in enumerate(self.slots) if slot.species == species}
        sites = self._sites_of_faces(links)
        regions = np.sort(layout.region[links])
        kept = 0.0
        for pair in np.unique(regions, axis=0).tolist():
            chosen = (regions == pair).all(axis=1) & (sites != NO_INDEX)
            first, second = (slots[region] for region in pair)
            flow = np.bincount(sites[chosen], conductance[chosen], layout.size)
            flow = flow * (self.allowed[:, first] & self.allowed[:, second])
            kept += flow.sum()
            for a, b in ((first, second), (second, first)):
                yield Reaction("leak", {self.slots[a].name: 1}, {self.slots[b].name: 1}, ""), flow / self.sizes[:, a]
        if kept < (1 - _MAX_DROPPED_FRACTION) * conductance.sum():
            raise InputError(
                f"species '{species}' diffuses through a surface that reactions cross, at places where it cannot be "
                "followed. Confine it to one side."
            )

    def _sites_of_faces(self, links: Array) -> Array:
        """Return the site of the patch that each link crosses, or NO_INDEX."""
        layout = self.layout
        found: dict[frozenset[int], int] = {}
        for name in layout.crossed_surfaces:
            faces, patches = layout.geometry.faces(name), layout.patches[name]
            keys = map(frozenset, zip(faces.inner.tolist(), faces.outer.tolist(), strict=True))
            found |= dict(zip(keys, layout.site[patches.hosts[patches.of_face]].tolist(), strict=True))
        return np.array([found.get(frozenset(link), NO_INDEX) for link in links.tolist()])

    def events(self, events: Events) -> Events:
        """Return the events with each change of a species split into one for each of its slots."""
        if self.layout.has_one_region:
            return events
        jumps = (jump._replace(changes=tuple(self._changes(jump.changes))) for jump in events.jumps)
        exact = np.flatnonzero(np.isin(self.slot_species, events.exact_count_species)).tolist()
        return replace(events, jumps=tuple(jumps), exact_count_species=tuple(exact))

    def _changes(self, changes: Sequence[Change]) -> Iterator[Change]:
        for change in changes:
            slots = tuple(np.flatnonzero(self.slot_species == change.species).tolist())
            for a in slots:
                region = self.slots[a].region
                value = self._in_region(change.value, region)
                inside = self.layout.to_sites(change.inside, region)
                yield change._replace(species=a, value=value, inside=inside, scatter=slots if change.scatter else ())

    def _in_region(self, tree: Node, region: int) -> Node:
        """Return a tree with its fields and its counts taken from one region."""

        def count(species: int) -> Node:
            found = np.flatnonzero((self.slot_species == species) & (self.slot_regions == region))
            return Node("count", value=int(found[0])) if len(found) else number(0.0)

        return replace_leaves(at_sites(tree, self.layout.compartment_index(region)), "count", count)

    def readout(self, readout: Readout, result: ResultLayout) -> tuple[Readout, ResultLayout]:
        """Return the readout over slots, and the result layout that leads back from it to the compartments.

        A name that is in several regions gets a further row for each, from which results are put together.
        """
        layout, names = self.layout, readout.names
        if layout.has_one_region:
            return readout, result
        regions = range(len(layout.region_names))
        by_slot = readout.stage_weights[..., self.slot_species]
        # The weights are split by region, as [stage, name, region, slot].
        weights = np.stack([by_slot * (self.slot_regions == region) for region in regions], axis=2)
        may_have_offset = np.broadcast_to(result.offsets.may_be_nonzero, (len(names), layout.mesh.size))
        has_offsets = np.stack([layout.to_sites(may_have_offset, region).any(axis=1) for region in regions], axis=1)
        present = weights.any(axis=(0, 3)) | has_offsets
        parts = np.nonzero(present & (present.sum(axis=1, keepdims=True) > 1))
        rows = np.where(present, np.arange(len(names))[:, None], NO_INDEX)
        rows[parts] = len(names) + np.arange(len(parts[0]))
        part_names = [layout.part_name(names[row], region, self.used_names) for row, region in zip(*parts, strict=True)]
        weights = np.concatenate([weights.sum(axis=2), weights[:, parts[0], parts[1]]], axis=1)
        readout = replace(readout, names=(*names, *part_names), stage_weights=weights)
        result = replace(result, site=layout.site, region=layout.region, compartment_at=layout.compartment_at)
        return readout, replace(result, rows=rows)

    def totals(self, totals: Totals, readout: Readout, n_own: int) -> Totals:
        """Return the totals over sites and slots. The last `n_own` are the model's, and the rest are the readout's."""
        layout = self.layout
        if layout.has_one_region:
            return totals
        kept = slice(len(totals.names) - n_own, None)
        # A total has weights only for the slots of the regions that its zone meets.
        meets = np.array([np.bincount(layout.region, zone) > 0 for zone in totals.zone_masks])
        stages = totals.stage_weights[:, kept][..., self.slot_species] * meets[totals.zone[kept]][:, self.slot_regions]
        names = (*readout.names, *totals.names[kept])
        weights = np.concatenate([readout.stage_weights, stages], axis=1)
        zones = np.concatenate([np.zeros(len(readout.names), int), totals.zone[kept]])
        masks = np.array([1.0 * (np.bincount(layout.site, zone) > 0) for zone in totals.zone_masks])
        return replace(totals, names=names, stage_weights=weights, zone=zones, zone_masks=masks)
