"""The Hypothesis strategies for descriptions and their spellings.

A description is valid by construction, so that a refusal is a finding unless the manual gives its reason. In every
choice the first option is the simplest, and Hypothesis shrinks a failing example towards it.
"""

import math
from dataclasses import replace

import numpy as np
from crosscheck.compartments import Compartments, Layout
from crosscheck.description import (
    END,
    Ball,
    Box,
    Cells,
    Change,
    Description,
    Dimension,
    Event,
    Graph,
    Law,
    Link,
    Membrane,
    Parameter,
    Place,
    Reaction,
    Scatter,
    Slab,
    Species,
    Sum,
    Term,
    Threshold,
    Value,
    WellMixed,
)
from crosscheck.rendering import Spelling
from hypothesis import strategies as st

SHAPES = [(2,), (1,), (3,), (4,), (7,), (24,), (2, 2), (3, 1), (2, 3), (4, 3), (6, 5), (2, 1, 2), (3, 2, 2), (3, 3, 3)]
WALLS = ["reflecting", "periodic", "absorbing", "reservoir"]
SIZES = [1.0, 0.5, 0.8, 1.5]
TICKS = [3, 6, 0, 4, 7, END, 9, END + 1]  # at output times, between them, at both ends, and after the run


class Builder:
    """Draws a description part by part. Each `add_` method may use what those before it have drawn.

    With `linear`, it keeps to what `reference.py` solves: rates that are linear in the counts and constant between
    ticks, events at known times, and surfaces whose areas are known exactly.
    """

    def __init__(self, draw, linear, space):
        self.draw, self.linear = draw, linear
        self.compartments = Compartments(space)
        self.is_spatial = not isinstance(space, WellMixed)
        self.description = Description(species=(), space=space)
        self.switches = []  # the parameters that events may change

    def build(self):
        self.add_zones()
        self.add_surfaces()
        self.add_parameters()
        self.add_species()
        self.add_reactions()
        self.add_sums()
        self.add_starts()
        self.add_events()
        self.add_output_times()
        return self.description

    def update(self, **fields):
        self.description = replace(self.description, **fields)

    def pick(self, options):
        return self.draw(st.sampled_from(list(options)))

    def one_in(self, number):
        return self.pick([False] * (number - 1) + [True])

    def perhaps(self, options, one_in):
        """Return one of the options, or more often None."""
        options = list(options)
        return self.pick(options) if options and self.one_in(one_in) else None

    def several(self, draw_one, counts):
        return tuple(draw_one() for _ in range(self.pick(counts)))

    @property
    def zones(self):
        return range(len(self.description.zones))

    def some_zones(self, one_in):
        if not self.zones or not self.one_in(one_in):
            return ()
        return tuple(sorted(set(self.several(lambda: self.pick(self.zones), [1, 1, 2]))))

    def parameter(self, may_switch):
        usable = [
            index for index in range(len(self.description.parameters)) if may_switch or index not in self.switches
        ]
        return self.perhaps(usable, 2 if may_switch else 4)

    def value(self, numbers, may_switch=True, elsewhere=(0.0, 0.5)):
        value = Value(self.pick(numbers), self.parameter(may_switch), sloped=self.is_spatial and self.one_in(4))
        zone = self.perhaps(self.zones, 3)
        return value if zone is None else replace(value, zone=zone, elsewhere=self.pick(elsewhere))

    def count(self, fractional):
        if fractional:
            return self.value([0.5, 1.3, 2.0])
        return Value(self.pick([1, 0, 2, 3]), zone=self.perhaps(self.zones, 3))

    def add_zones(self):
        if self.is_spatial:
            zones = self.several(lambda: self.draw(regions(self.description.space)), [0, 1, 1, 2, 2])
            self.update(zones=tuple(zone for zone in zones if self.compartments.inside(zone).any()))

    def can_have_membrane(self, zone):
        region = None if zone is None else self.description.zones[zone]
        return self.compartments.faces_around(region) and (self.compartments.has_exact_area(region) or not self.linear)

    def add_surfaces(self):
        if not self.is_spatial:
            return
        surfaces, touched = [], []
        for zone in [*self.zones, None]:
            if not self.can_have_membrane(zone) or not self.one_in(3 if zone is None else 2):
                continue
            if self.linear and zone is not None:
                # A compartment at two faces hands one of them to a neighbour (docs/theory.md), which is not exact.
                faces = self.compartments.faces_around(self.description.zones[zone])
                ends = [end for face in faces for end in (face.inner, face.outer)]
                if len({*touched, *ends}) < len(touched) + len(ends):
                    continue
                touched += ends
            surfaces.append(zone)
        self.update(surfaces=tuple(surfaces))

    def add_parameters(self):
        dimensions = [Dimension(), Dimension(time=-1), Dimension(length=-3)]
        parameters = self.several(lambda: Parameter(self.pick([0.5, 1.2, 1.0]), self.pick(dimensions)), [0, 1, 2, 2])
        self.update(parameters=parameters)
        self.switches = [index for index in range(len(parameters)) if self.one_in(2)]

    def add_species(self):
        species = self.several(self.moving_species, [1, 2, 2, 3, 3])
        if self.one_in(3):
            species += (replace(self.habitat(), constant=True),)
        self.update(species=species)

    def habitat(self):
        surface = self.perhaps(range(len(self.description.surfaces)), 3)
        return Species(confined_to=self.some_zones(4)) if surface is None else Species(on=surface)

    def moving_species(self):
        species = self.habitat()
        if not self.is_spatial or self.one_in(6):
            return species
        if species.on is not None:
            if self.linear and not self.is_flat(species.on):
                return species
            return replace(species, diffusion=(self.diffusivity(),))
        axes = len(self.compartments.spacing)
        diffusion = self.several(self.diffusivity, [1, 1, axes])
        species = replace(species, diffusion=diffusion, permeability=self.membranes())
        layout = Layout(self.description)
        reaches = layout.union(species.confined_to)
        for value in diffusion:
            reaches &= layout.field(replace(value, parameter=None), ()) > 0
        if any(reaches[wall.compartment] for wall in layout.inlets()) and self.one_in(2):
            return replace(species, reservoir=Value(self.pick([1.0, 0.3]), self.parameter(may_switch=False)))
        return species

    def is_flat(self, surface):
        zone = self.description.surfaces[surface]
        is_box = isinstance(self.description.space, Box)
        return is_box and zone is not None and isinstance(self.description.zones[zone], Slab)

    def diffusivity(self):
        return self.value([1.0, 0.2, 2.0], may_switch=False, elsewhere=[0.25, 0.25, 0.0])

    def membranes(self):
        zone = self.perhaps(filter(self.can_have_membrane, self.zones), 3)
        if zone is None:
            return ()
        speed = self.pick([0.5, 0.0, 3.0])
        if zone in self.description.surfaces and self.one_in(2):
            return (Membrane(speed, surface=self.description.surfaces.index(zone)),)
        return (Membrane(speed, zone=zone),)

    def add_reactions(self):
        layout = Layout(self.description)
        places = [None, *range(len(self.description.surfaces))]
        terms = {surface: self.terms_for(surface, layout) for surface in places}
        places = [surface for surface in places if self.description.varying(terms[surface])]
        if places:
            surfaces = self.several(lambda: self.pick(places), [0, 1, 2, 3, 3, 4, 5])
            self.update(reactions=tuple(self.reaction(surface, terms[surface]) for surface in surfaces))

    def terms_for(self, surface, layout):
        """Return the terms that reactions on a surface may use, or those of the volume for None."""
        terms = []
        for index, species in enumerate(self.description.species):
            if species.on == surface:
                terms.append(Term(index))
            elif species.on is None:
                sides = layout.sides_reached(index, surface)
                zone = self.description.surfaces[surface]
                is_held = any(
                    one.surface == surface or (one.surface is None and one.zone == zone) for one in species.permeability
                )
                if sides and (len(sides) == 1 or not is_held) and self.one_in(3):
                    terms.append(Term(index))
                else:
                    terms += [Term(index, side) for side in sides]
        return terms

    def reaction(self, surface, terms):
        varying = self.description.varying(terms)
        reactants = self.several(lambda: self.pick(varying), [1, 0, 1] if self.linear else [1, 0, 1, 2, 2, 2, 3, 4])
        # Only the first order may multiply molecules, since a higher one would explode.
        products = self.several(lambda: self.pick(varying), [0, 1, 1, 2])
        multiplies = len(reactants) == 1 and len(products) == 2
        rate = self.value([0.5, 0.2] if multiplies or len(reactants) > 2 else [1.0, 0.3, 2.0])
        constant = self.perhaps([term for term in terms if term not in varying], 2)
        reaction = Reaction(reactants if constant is None else (*reactants, constant), products, rate, surface)
        if self.one_in(5):
            reaction = replace(reaction, window=self.pick([(0, 6), (4, 7), (3, END + 1)]))
        if not self.linear and self.one_in(12):
            reaction = replace(reaction, oscillates=True)
        kinds = [] if self.linear else ["saturating", "hill"]
        if not reactants:
            kinds.insert(0, "proportional")
        if kind := self.perhaps(kinds, 5):
            reaction = replace(reaction, law=Law(kind, self.pick(terms)))
        if len(set(reactants)) == len(reactants) and self.one_in(8):
            reaction = replace(reaction, as_flux=True)
        return reaction

    def add_starts(self):
        layout = Layout(self.description)
        species = self.description.species
        self.update(species=tuple(self.started(one, layout.room(index), layout) for index, one in enumerate(species)))

    def started(self, species, room, layout):
        if species.constant:
            if self.one_in(3):
                return replace(species, count=Value(self.pick([1, 2])))
            return replace(species, initial=self.value([1.0, 0.4]))
        fractional = self.one_in(4)
        species = replace(species, fractional=fractional)
        kind = self.pick(["initial", "count", "initial", "empty"])
        if kind == "initial":
            species = replace(species, initial=self.value([1.0, 0.3, 2.0]))
        elif kind == "count":
            species = replace(species, count=self.count(fractional))
        if self.is_spatial and self.one_in(4):
            places = np.flatnonzero(room).tolist()
            species = replace(species, place=self.several(lambda: Place(self.pick([1, 3]), self.pick(places)), [1, 2]))
        if self.one_in(6):
            zones = [zone for zone in self.zones if species.on is None and room[layout.zones[zone]].any()]
            groups = self.several(lambda: Scatter(self.pick([2, 1, 5]), self.perhaps(zones, 2)), [1, 1, 2])
            species = replace(species, scatter=groups)
        return species

    def add_events(self):
        events = list(self.several(self.event, [0, 0, 1, 2, 3]))
        if self.one_in(8):
            events += self.removal()
        self.update(events=tuple(events))

    def event(self):
        changes = {(change.species, change.parameter): change for change in self.several(self.change, [1, 1, 2])}
        event = Event(tuple(changes.values()))
        if all(change.parameter is None for change in event.changes):
            event = replace(event, zones=self.some_zones(3))
        if self.one_in(3):
            event = replace(event, priority=self.pick([1, 2, -1]))
        if not self.linear and not self.is_spatial and self.one_in(2):
            threshold = Threshold(self.pick(self.description.moving), self.pick([1.45, 0.55, 2.65]), self.one_in(2))
            event = replace(event, threshold=threshold, initially=self.one_in(3))
            return replace(event, persistent=not self.one_in(3), values_from_trigger_time=not self.one_in(3))
        if all(change.times_count_of is None for change in event.changes):
            event = replace(event, scatter=self.one_in(3))
        written = self.pick(["at", "at", "at", ">=", ">"])
        ticks = self.several(lambda: self.pick(TICKS), [1, 1, 2] if written == "at" else [1])
        return replace(event, ticks=tuple(sorted(set(ticks))), written=written)

    def change(self):
        adds = self.one_in(2)
        parameter = self.perhaps(self.switches, 2)
        if parameter is not None:
            value = Value(self.pick([0.2, 0.0, 1.0]), self.perhaps(self.switches, 4))
            counted = None if self.linear or self.is_spatial else self.perhaps(self.description.moving, 6)
            if counted is not None:
                value = Value(0.1)
            return Change(value, parameter=parameter, adds=adds, times_count_of=counted)
        species = self.pick(self.description.moving)
        counted = self.perhaps(self.description.moving, 6)
        if counted is not None:
            return Change(Value(self.pick([1, 2])), species, adds=adds, times_count_of=counted)
        if self.one_in(5):
            return Change(self.value([1.5, 0.4]), species, adds=adds, is_density=True)
        return Change(self.count(self.description.species[species].fractional), species, adds=adds)

    def removal(self):
        """Return an event that takes molecules away, and one that goes before it so that there are enough."""
        species, ticks = self.pick(self.description.moving), (self.pick(TICKS),)
        take = Event((Change(Value(-2), species, adds=True),), ticks, priority=3)
        supply = Event((Change(Value(3), species, adds=self.one_in(2)),), ticks, priority=4)
        return [take, supply]

    def add_sums(self):
        species = len(self.description.species)
        outputs = self.several(lambda: Sum(self.weighted(species)), [0, 0, 1, 2])
        totals = self.several(lambda: Sum(self.weighted(species + len(outputs)), self.some_zones(2)), [0, 1, 2])
        self.update(outputs=outputs, totals=totals)

    def weighted(self, names):
        def term():
            weight = Value(self.pick([1.0, 2.0, -1.0, 0.5]), self.parameter(may_switch=True))
            return weight, self.pick(range(names))

        return self.several(term, [1, 2, 2, 3])

    def add_output_times(self):
        sources = self.several(lambda: self.pick([0, 3, 4, 6, END]), [0, 0, 1, 2])
        self.update(samples=self.pick([3, 5, 7]), response_from=tuple(sorted(set(sources))))


@st.composite
def regions(draw, space):
    """Draw a part of a box or of a graph. It may turn out to be empty."""
    is_box = isinstance(space, Box)
    shape = space.shape if is_box else (len(space.volumes),)
    long_axes = [axis for axis, layers in enumerate(shape) if layers > 1]
    kind = draw(st.sampled_from(["slab", "slab", "cells", "ball"]))
    if kind == "slab" and long_axes:
        axis = draw(st.sampled_from(long_axes))
        return Slab(axis, draw(st.integers(1, shape[axis] - 1)), draw(st.booleans()))
    if kind == "ball" and is_box:
        # The odd fractions keep the compartments' centres off the sphere, where round-off would decide.
        extent = np.multiply(shape, space.spacing)
        centre = extent * draw(st.sampled_from([0.4871, 0.2113]))
        radius = extent.max() * draw(st.sampled_from([0.3719, 0.2531, 0.5347]))
        return Ball(tuple(centre.round(4).tolist()), round(float(radius), 4))
    size = math.prod(shape)
    members = draw(st.sets(st.integers(0, size - 1), min_size=max(size // 2, 1), max_size=max(size - 1, 1)))
    return Cells(tuple(sorted(members)))


@st.composite
def boxes(draw):
    shape = draw(st.sampled_from(SHAPES))
    walls = []
    for _ in shape:
        low = draw(st.sampled_from(WALLS))
        others = [low] if low == "periodic" else [low, *(kind for kind in WALLS if kind != "periodic")]
        walls.append((low, draw(st.sampled_from(others))))
    size = st.sampled_from(SIZES)
    box = Box(shape, tuple(draw(size) for _ in shape), tuple(walls), draw(size) if len(shape) < 3 else 1.0)
    if draw(st.sampled_from([False, False, True])):
        mask = draw(regions(box))
        if Compartments(box).inside(mask).any():
            return replace(box, mask=mask)
    return box


@st.composite
def graphs(draw):
    """Draw a tree, with a few more links."""
    sites = draw(st.sampled_from([2, 3, 4, 6, 12]))
    pairs = {(draw(st.integers(max(site - 3, 0), site - 1)), site) for site in range(1, sites)}
    pairs |= draw(st.sets(st.sampled_from([(a, b) for b in range(sites) for a in range(b)]), max_size=2))
    size = st.sampled_from(SIZES)
    links = tuple(Link(*pair, draw(size), draw(size)) for pair in sorted(pairs))
    column = st.just(()) | st.tuples(*[st.sampled_from([1.0, 0.0, 0.4])] * sites)
    return Graph(tuple(draw(size) for _ in range(sites)), links, draw(column), draw(column))


WELL_MIXED = st.builds(WellMixed, st.sampled_from([1.0, 0.5, 3.0]))
SPACES = st.sampled_from([WELL_MIXED, boxes(), boxes(), boxes(), graphs()]).flatmap(lambda spaces: spaces)


@st.composite
def descriptions(draw, linear=False, spaces=SPACES):
    return Builder(draw, linear, draw(spaces)).build()


def some_of(methods, number):
    """Return a strategy for a few of the methods. More models find more faults than more methods on each."""
    return st.lists(st.sampled_from(methods), min_size=number, max_size=number, unique=True)


@st.composite
def spellings(draw):
    seed = st.sampled_from(range(100))
    spelling = Spelling(names=draw(seed), order=draw(seed))
    if draw(st.booleans()):
        return replace(spelling, units=draw(seed))
    length, time = draw(st.sampled_from([1.0, 1e-3, 1e6, 7.0])), draw(st.sampled_from([1.0, 1e-3, 60.0]))
    return replace(spelling, length=length, time=time)
