"""This module defines the `System`: a model discretised on its compartments, with all that a solver needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..kinetics.law_fluxes import law_table
from ..kinetics.network import Network
from ..kinetics.reaction_tables import ReactionTables, reaction_tables
from ..kinetics.tape import Program, assemble_laws
from ..space.mesh import Mesh
from ..space.windows import NO_LINK
from .events import Events
from .initial_distribution import InitialDistribution
from .law_rates import LawRates, coefficient_rates, well_mixed_law
from .rates import Rates, TimedRate
from .readout import Readout
from .result_layout import ResultLayout
from .totals import Totals
from .transport import Hops, build_hops


@dataclass(frozen=True)
class System:
    """A system holds the arrays that define the reaction-diffusion master equation of a model.

    Its compartments and species are the sites and slots of `layout.py`.

    Attributes:
        allowed: Whether each species may be in each compartment, as [compartment, species].
        sizes: The volume or the area of each species there, in the same shape.
        model_species: For each species, the name of the model's species that it is a part of.
        warnings: The warnings about how the model is written.
    """

    mesh: Mesh
    network: Network
    rates: Rates
    hops: Hops
    initial: InitialDistribution
    readout: Readout
    totals: Totals
    has_units: bool
    allowed: Array
    sizes: Array
    events: Events
    result_layout: ResultLayout
    model_species: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """Return the number of compartments."""
        return self.mesh.size

    @property
    def n_species(self) -> int:
        """Return the number of species."""
        return len(self.network.species)

    @property
    def outflow(self) -> Array:
        """Return the rate at which a molecule hops to each neighbour, as [compartment, link, species]."""
        return self.hops.inflow * (self.sizes[self.hops.neighbours] / self.sizes[:, None])

    @cached_property
    def mobile(self) -> Array:
        """Return whether each species hops anywhere."""
        return self.hops.loss.max(axis=0) > 0

    @cached_property
    def exact_count_species(self) -> list[int]:
        """List the species that start with exact counts in given compartments, or get them in an event."""
        initially = np.flatnonzero(self.initial.variance_minus_mean.any(axis=0)).tolist()
        return sorted({*initially, *self.events.exact_count_species})

    @property
    def n_scatterings(self) -> int:
        """Count the groups of molecules that are placed at random, at the start and by events."""
        return len(self.initial.scattered) + self.events.n_scatterings

    @cached_property
    def exact_count_reactants(self) -> list[int]:
        """List the species with exact or scattered counts that can reach a reaction that is not linear."""
        binding = {a for pair in self.network.flux_pairs for a in pair}
        exact = sorted({*self.exact_count_species, *(group.species for group in self.initial.scattered)})
        return [a for a in exact if self.network.reachable([a]) & binding]

    @cached_property
    def can_fire(self) -> Array:
        """Return whether each reaction may ever fire."""
        active = self.rates.can_fire
        active[self.network.law_reactions] = True
        return active

    @cached_property
    def program(self) -> Program:
        """Return the program of each law's propensity and rate equation, and then of each trigger's condition."""
        return assemble_laws(self.network.laws, [trigger.condition for trigger in self.events.triggers])

    @cached_property
    def law_coefficients(self) -> Rates:
        """Return the coefficients of `program` in space and time."""
        owners = [self.network.labels[reaction] for reaction in np.repeat(self.network.law_reactions, 2)]
        owners += [trigger.rule.label for trigger in self.events.triggers]
        used = zip(owners, self.program.coefficients_used, strict=True)
        labels = {slot: owner for owner, slots in used for slot in slots}
        return coefficient_rates(self.program.coefficients, [labels[slot] for slot in sorted(labels)], self.size)

    @cached_property
    def laws(self) -> LawRates | None:
        """Return the table of the general laws with their coefficients, or None if all reactions are mass action."""
        if not self.network.laws:
            return None
        return LawRates(law_table(self.network, self.reaction_tables, self.program.tape), self.law_coefficients)

    @property
    def timed_rates(self) -> tuple[TimedRate, ...]:
        """Return all rates and coefficients that depend on time."""
        return self.rates.timed + self.law_coefficients.timed

    @cached_property
    def can_be_present(self) -> Array:
        """Return whether each species is present at time 0, or can ever be made."""
        network = self.network
        present = self.initial.mean.max(axis=0) > 0
        present[list(self.events.exact_count_species)] = True
        for _ in range(self.n_species):
            firing = self.can_fire & ~network.consumed[:, ~present].any(axis=1)
            more = present | (network.change[firing] > 0).any(axis=0)
            if (more == present).all():
                break
            present = more
        return present

    @cached_property
    def reaction_tables(self) -> ReactionTables:
        """Return the index tables from which the closures compute their reaction terms."""
        return reaction_tables(self.network, self.readout.pairs, self.exact_count_species)

    def restricted_to(self, sites: Array, neighbours: Array) -> "System":
        """Return what the equations of these compartments need, once they have started.

        `neighbours` uses the new numbering, and has rows for the first compartments only. The others are halo copies,
        and count in no total.
        """
        own = np.arange(len(sites)) < len(neighbours)
        table = np.pad(neighbours, ((0, len(sites) - len(neighbours)), (0, 0)), constant_values=NO_LINK)
        mesh = Mesh(self.mesh.volumes[sites])
        part = replace(
            self,
            mesh=mesh,
            network=replace(self.network, laws=()),
            rates=self.rates.restricted_to(sites),
            hops=Hops(table, self.hops.inflow[sites], self.hops.loss[sites]),
            initial=InitialDistribution(*np.zeros((3, len(sites), self.n_species))),
            totals=replace(self.totals, zone_masks=self.totals.zone_masks[:, sites] * own),
            allowed=self.allowed[sites],
            sizes=self.sizes[sites],
            events=Events(),
            result_layout=ResultLayout(mesh, self.result_layout.names),
        )
        # These cached properties are filled in, because the part lacks what they are computed from.
        laws = self.laws.restricted_to(sites) if self.laws else None
        vars(part).update({"reaction_tables": self.reaction_tables, "mobile": self.mobile, "laws": laws})
        return part

    def well_mixed(self) -> "System":
        """Return the system in one compartment of the same total volume, which is the limit of fast diffusion.

        Each molecule is then distributed evenly over the space in which it may be.
        """
        network = self.network
        open_sizes = self.sizes * self.allowed
        probabilities = open_sizes / open_sizes.sum(axis=0)
        meeting = np.ones(self.rates.constant.shape)  # It is the probability that all reactants are in a compartment.
        for reactants in network.reactants.T:
            meeting *= np.where(reactants < 0, 1.0, probabilities[:, reactants])
        timed = [r._replace(factor=r.factor * meeting[:, r.reaction], is_well_mixed=True) for r in self.rates.timed]
        laws = tuple(well_mixed_law(law, network.labels[law.reaction], self.allowed) for law in network.laws)
        sizes = open_sizes.sum(axis=0, keepdims=True)
        mesh = Mesh(self.mesh.volumes.sum(keepdims=True))
        offsets = replace(self.result_layout.offsets, is_well_mixed=True)
        return replace(
            self,
            mesh=mesh,
            network=replace(network, laws=laws),
            events=self.events.well_mixed(self.allowed),
            rates=Rates((self.rates.constant * meeting).sum(axis=0, keepdims=True), tuple(timed)),
            hops=build_hops(mesh, np.zeros((self.n_species, 0)), sizes),
            sizes=sizes,
            result_layout=ResultLayout(mesh, self.result_layout.names, offsets),
            initial=self.initial.well_mixed(),
            totals=self.totals.well_mixed(probabilities),
            allowed=np.ones((1, self.n_species), bool),
        )
