"""The exact moments of a linear network, written from the manual with nothing of rdsbr.

The state is the count of each species in each compartment, followed by the number 1. Channel c fires at the rate
`rates[c] @ state` and adds `jumps[c]`. With A = jumpsᵀ rates, the mean m and the covariance C obey

    dm/dt = A m,    dC/dt = A C + C Aᵀ + jumpsᵀ diag(rates m) jumps,

and a response or a two-time covariance X obeys dX/dt = A X. A is constant during a tick, so each is solved by a
dense matrix exponential.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from crosscheck.compartments import Layout
from crosscheck.description import END, TICK
from scipy.linalg import expm

ONE = -1  # the place of the number 1 in the state
NODES, WEIGHTS = np.polynomial.legendre.leggauss(14)  # for the integral of the noise over a tick


class Channel(NamedTuple):
    """It fires at `rate` times the entry `source` of the state, takes one of each of `taken`, and makes `made`."""

    rate: float
    source: int
    taken: list[int]
    made: list[int]


class Moments(NamedTuple):
    """Of the state at one time. The last two have a matrix for each source time, which is zero before that time."""

    mean: np.ndarray
    covariance: np.ndarray
    responses: np.ndarray
    two_time_covariances: np.ndarray

    def mapped(self, matrix, noise):
        """Return the moments after a linear map of the state, to which independent noise is added."""
        covariance = matrix @ self.covariance @ matrix.T + noise
        return Moments(matrix @ self.mean, covariance, matrix @ self.responses, matrix @ self.two_time_covariances)


def rounding_variance(counts):
    """Return the variance of counts that are rounded up or down at random, so as to keep their means."""
    fraction = counts % 1
    return fraction * (1 - fraction)


def scattering_covariance(counts):
    """Return the covariance of counts whose fractions are pooled, rounded once, and placed at random."""
    fractions = counts.round(12) % 1
    total = fractions.sum()
    chances = fractions / (total or 1)
    return np.diag(fractions) + (rounding_variance(total) - total) * np.outer(chances, chances)


class LinearNetwork:
    """A description as matrices. `parameters` holds the present values, which events change."""

    def __init__(self, description):
        self.description = description
        self.layout = Layout(description)
        self.size = self.layout.size
        self.length = len(description.species) * self.size + 1
        self.entries = np.arange(self.length - 1).reshape(-1, self.size)  # [species, compartment]
        self.room = [self.layout.room(species) for species in range(len(description.species))]
        self.parameters = [parameter.number for parameter in description.parameters]
        self._propagators = {}

    def field(self, value):
        return np.zeros(self.size) if value is None else self.layout.field(value, self.parameters)

    def exact_counts(self, index):
        species = self.description.species[index]
        counts = self.field(species.count) * (self.room[index] > 0)
        for place in species.place:
            counts[place.compartment] += place.count
        return counts

    def poisson_means(self, index):
        return self.field(self.description.species[index].initial) * self.room[index]

    def counts_of(self, index):
        """Return the matrix that takes the state to the count of a species in each compartment."""
        matrix = np.zeros((self.size, self.length))
        if self.description.species[index].constant:
            matrix[:, ONE] = self.poisson_means(index) + self.exact_counts(index)
        else:
            matrix[np.arange(self.size), self.entries[index]] = 1
        return matrix

    def start(self):
        mean, covariance = np.zeros(self.length), np.zeros((self.length, self.length))
        mean[ONE] = 1
        for index in self.description.moving:
            own = self.entries[index]
            mean[own] = self.poisson_means(index) + self.exact_counts(index)
            covariance[own, own] = self.poisson_means(index) + rounding_variance(self.exact_counts(index))
            for scatter in self.description.species[index].scatter:
                chance = self.room[index] * self.layout.union(() if scatter.zone is None else (scatter.zone,))
                chance /= chance.sum()
                mean[own] += scatter.count * chance
                covariance[np.ix_(own, own)] += scatter.count * (np.diag(chance) - np.outer(chance, chance))
        no_sources = np.zeros((len(self.description.response_from), self.length, self.length))
        return Moments(mean, covariance, no_sources, no_sources.copy())

    def diffusivity(self, index, axis):
        values = self.description.species[index].diffusion
        return self.field(values[axis % len(values)]) * (self.room[index] > 0)

    def membranes(self, index):
        """Return the permeability of the edge of each zone at which a species meets a membrane."""
        surfaces = self.description.surfaces
        speeds = {}
        for surface, zone in enumerate(surfaces):
            if any(term.species == index and term.side for term in self.layout.terms_on(surface)):
                speeds[zone] = 0.0
        for membrane in self.description.species[index].permeability:
            speeds[membrane.zone if membrane.surface is None else surfaces[membrane.surface]] = membrane.speed
        return {zone: speed for zone, speed in speeds.items() if zone is not None}

    def hops(self, index):
        """Yield the hops over each link. Two half compartments and any membranes between them resist in series."""
        room, own = self.room[index], self.entries[index]
        surface = self.description.species[index].on
        on_surface = surface is not None
        normal = self.description.zones[self.description.surfaces[surface]].axis if on_surface else None
        membranes = self.membranes(index)
        for link in self.layout.compartments.links:
            ends = [link.first, link.second]
            diffusivities = self.diffusivity(index, link.axis)[ends]
            speeds = [speed for zone, speed in membranes.items() if self.layout.zones[zone][ends].sum() == 1]
            if link.axis == normal or not all([*diffusivities, *speeds]):
                continue
            # The patches of a flat surface are rectangles, which touch along a line.
            contact = room[link.first] / link.distance if on_surface else link.area
            resistance = sum(link.distance / 2 / diffusivities) + sum(1 / speed for speed in speeds)
            for here, there in (ends, ends[::-1]):
                yield Channel(contact / resistance / room[here], own[here], [own[here]], [own[there]])

    def wall_flows(self, index):
        species, inlets = self.description.species[index], self.layout.inlets()
        for wall in self.layout.compartments.walls:
            entry = self.entries[index, wall.compartment]
            conductance = wall.coupling * self.diffusivity(index, wall.axis)[wall.compartment]
            is_inlet = species.reservoir is not None and wall in inlets
            if is_inlet or wall.kind == "absorbing":
                yield Channel(conductance / self.layout.compartments.volumes[wall.compartment], entry, [entry], [])
            if is_inlet:
                yield Channel(conductance * self.field(species.reservoir)[wall.compartment], ONE, [], [entry])

    def firings(self, reaction):
        """Yield a channel for each compartment, or each face, in which a reaction takes place."""
        if reaction.surface is None:
            sites = [(volume, {None: here}) for here, volume in enumerate(self.layout.compartments.volumes)]
        else:
            faces = zip(self.layout.faces[reaction.surface], self.layout.holders(reaction.surface), strict=True)
            sites = [(face.area, {None: holder, "in": face.inner, "out": face.outer}) for face, holder in faces]
        factors = [*reaction.reactants, *([reaction.law.term] if reaction.law else [])]
        for extent, by_side in sites:
            where = {}
            for term in (*factors, *reaction.products):
                side = None if reaction.surface is None else self.layout.side_of(term, reaction.surface)
                where[term] = (term.species, by_side[side])
            if not all(self.room[species][here] for species, here in where.values()):
                continue
            rate, source = extent * self.field(reaction.rate)[by_side[None]], ONE
            for species, here in map(where.get, factors):
                rate /= self.room[species][here]
                if self.description.species[species].constant:
                    rate *= self.counts_of(species)[here, ONE]
                else:
                    assert source == ONE, "the network is not linear"
                    source = self.entries[species, here]
            taken = [self.entries[where[term]] for term in self.description.varying(reaction.reactants)]
            made = [self.entries[where[term]] for term in self.description.varying(reaction.products)]
            yield Channel(rate, source, taken, made)

    def channels(self, reactions):
        for index in self.description.moving:
            species = self.description.species[index]
            if species.diffusion:
                yield from self.hops(index)
            if species.diffusion and species.on is None:
                yield from self.wall_flows(index)
        for reaction in reactions:
            yield from self.firings(reaction)

    def _matrices(self, reactions):
        """Return the rates, the jumps, and the propagators to the end of a tick and to each of its nodes."""
        channels = list(self.channels(reactions))
        rates, jumps = np.zeros((2, len(channels), self.length))
        for row, channel in enumerate(channels):
            rates[row, channel.source] = channel.rate
            np.subtract.at(jumps[row], channel.taken, 1)
            np.add.at(jumps[row], channel.made, 1)
        generator = TICK * jumps.T @ rates
        return rates, jumps, expm(generator), [expm(generator * (1 + node) / 2) for node in NODES]

    def advanced(self, moments, tick):
        """Return the moments one tick later."""
        reactions = tuple(
            reaction
            for reaction in self.description.reactions
            if reaction.window is None or reaction.window[0] <= tick < reaction.window[1]
        )
        key = (reactions, tuple(self.parameters))
        if key not in self._propagators:
            self._propagators[key] = self._matrices(reactions)
        rates, jumps, whole, partial = self._propagators[key]
        noise = np.zeros_like(whole)
        for weight, before, after in zip(WEIGHTS, partial, reversed(partial), strict=True):
            source = (jumps.T * (rates @ (before @ moments.mean))) @ jumps
            noise += TICK / 2 * weight * after @ source @ after.T
        return moments.mapped(whole, noise)

    def after_events(self, moments, events):
        """Return the moments after events that fire together, and change the parameters that they set."""
        if not events:
            return moments
        matrix, amounts = np.eye(self.length), np.zeros(self.length)
        scattered = set()
        parameters = list(self.parameters)
        for event in sorted(events, key=lambda event: -(event.priority or 0)):
            for change in event.changes:
                value = self.field(change.value)
                if change.parameter is not None:
                    parameters[change.parameter] = value[0] + (parameters[change.parameter] if change.adds else 0)
                    continue
                room = self.room[change.species]
                inside = (room > 0) & self.layout.union(event.zones)
                changed = self.entries[change.species, inside]
                if not change.adds:
                    matrix[changed], amounts[changed] = 0, 0
                if change.times_count_of is None:
                    counts = value * room if change.is_density else value
                    matrix[changed, ONE] += counts[inside]
                    amounts[changed] += counts[inside]
                    if event.scatter and (counts[inside].round(9) % 1).any():
                        scattered.add(change.species)
                else:
                    matrix[changed] += (value[:, None] * self.counts_of(change.times_count_of))[inside]
        self.parameters = parameters
        noise = np.diag(rounding_variance(amounts))
        for own in self.entries[sorted(scattered)]:
            noise[np.ix_(own, own)] = scattering_covariance(amounts[own])
        return moments.mapped(matrix, noise)

    def readouts(self):
        """Return the matrices that take the state to each [name, compartment] of a result, and to each total."""
        fields = [self.counts_of(index) for index in range(len(self.description.species))]

        def summed(terms):
            return sum(self.field(weight)[:, None] * fields[index] for weight, index in terms)

        for output in self.description.outputs:
            fields.append(summed(output.terms))
        totals = [field.sum(axis=0) for field in fields]
        totals += [summed(total.terms)[self.layout.union(total.zones)].sum(axis=0) for total in self.description.totals]
        return np.array(fields), np.array(totals)


def exact_result(description):
    """Return the variables of a result as arrays, with the compartments along one axis.

    `poisson_variance` and `poisson_total_variance` are what the variances would be for independent Poisson counts.
    `total_weights` is [time, total, species, compartment].
    """
    network = LinearNetwork(description)
    moments = network.start()
    moving = network.entries[description.moving]
    result = defaultdict(list)
    for tick in range(END + 1):
        due = [event for event in description.events if tick in event.ticks]
        moments = network.after_events(moments, [event for event in due if event.written != ">"])
        if tick in description.response_from:
            source = description.response_from.index(tick)
            moments.responses[source] = np.eye(network.length)
            moments.two_time_covariances[source] = moments.covariance
        if tick in description.sample_ticks:
            fields, totals = network.readouts()
            poisson = np.append(moments.mean[:ONE], 0)
            result["mean_count"].append(fields @ moments.mean)
            result["variance"].append((fields @ moments.covariance * fields).sum(axis=-1))
            result["poisson_variance"].append(fields**2 @ poisson)
            result["total_mean"].append(totals @ moments.mean)
            result["total_variance"].append((totals @ moments.covariance * totals).sum(axis=-1))
            result["poisson_total_variance"].append(totals**2 @ poisson)
            result["total_weights"].append(totals[:, network.entries])
            if description.response_from:
                for name, matrices in (
                    ("response", moments.responses),
                    ("two_time_covariance", moments.two_time_covariances),
                ):
                    result[name].append(np.moveaxis(matrices[:, moving][..., moving], 0, 2))
        moments = network.after_events(moments, [event for event in due if event.written == ">"])
        moments = network.advanced(moments, tick)
    return {name: np.array(values) for name, values in result.items()}
