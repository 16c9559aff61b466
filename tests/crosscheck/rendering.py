"""Writes a description as an rdsbr model, under any names, in any order and in any units."""

import random

import numpy as np
from crosscheck.compartments import Compartments
from crosscheck.description import END, SLOPE_LENGTH, TICK, Ball, Box, Cells, Dimension, Graph, Record, Slab, record

import rdsbr

LENGTH, TIME = Dimension(length=1), Dimension(time=1)
LENGTH_UNITS = {"um": 1.0, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "m": 1e6}  # in micrometres
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "min": 60.0}  # in seconds
MOLAR_UNITS = {"nM": 0.602214076, "uM": 602.214076}  # in molecules per cubic micrometre

# Some of these are also the names of units, or of a result's dimensions and variables.
NAMES = {
    "species": ["A", "B", "C", "D", "M", "L", "S", "E", "N", "Ca2", "Ab", "a_1", "e1", "Z9", "h"],
    "parameter": ["k", "q", "w", "K", "k_on", "lam", "gamma", "rate", "V"],
    "zone": ["left", "core", "nucleus", "Z", "zone_10", "zone_2", "a"],
    "surface": ["skin", "wall", "membrane", "envelope", "b"],
    "reaction": ["r1", "r2", "r3", "r4", "r5", "r6", "r10", "bind", "Make", "decay"],
    "event": ["first", "second", "third", "fourth", "fifth", "sixth", "wash", "Dose", "a0", "z0"],
    "output": ["out1", "out2", "AB", "variance", "Y"],
    "total": ["sum1", "sum2", "all", "time", "T"],
}


@record
class Spelling(Record):
    """How a description is written. None of this may change a result.

    Attributes:
        names, order: Seeds that pick the names and shuffle the tables. With 0, they stay in their first order.
        units: A seed that picks a unit for each quantity. With None, the model is in plain numbers.
        length, time: The units of those plain numbers, in micrometres and seconds.
    """

    names: int = 0
    order: int = 0
    units: int | None = None
    length: float = 1.0
    time: float = 1.0


def shuffled(items, seed):
    items = list(items)
    if seed:
        random.Random(seed).shuffle(items)
    return items


def without_none(**table):
    return {key: value for key, value in table.items() if value is not None}


def one_or_list(items):
    """Return a single item by itself, several as a list, and None for none."""
    items = list(items)
    return items[0] if len(items) == 1 else items or None


class Rendering:
    """Attributes:
    names: By kind of thing, the name of each.
    sites: For each site of the rendered graph, its number in the description.
    keywords: Those of `rdsbr.Model`, with the grid or the graph as a table of its own keywords.
    """

    def __init__(self, description, spelling):
        self.description, self.spelling = description, spelling
        self.compartments = Compartments(description.space)
        self.has_units = spelling.units is not None or any(change.is_density for change in description.changes)
        self._unit_choices = random.Random(spelling.units or 0)
        self.names = {kind: shuffled(names, spelling.names) for kind, names in NAMES.items()}
        self.sites = shuffled(range(self.compartments.size), spelling.order * isinstance(description.space, Graph))
        self.keywords = self._space(description.space) | {
            "parameters": self._table("parameter", description.parameters, self._parameter),
            "zones": self._table("zone", description.zones, self._region),
            "surfaces": self._table("surface", description.surfaces, self._surface),
            "species": self._table("species", description.species, self._species),
            "reactions": self._table("reaction", description.reactions, self._reaction),
            "events": self._events(description.events),
            "outputs": self._table("output", description.outputs, self._sum),
            "totals": self._table("total", description.totals, self._total),
            "run": {"t_end": self.time(END), "samples": description.samples},
        }
        self.response_from = [self.time(tick) for tick in description.response_from]

    @property
    def reported_names(self):
        """The names of the species and then of the outputs."""
        species, outputs = len(self.description.species), len(self.description.outputs)
        return self.names["species"][:species] + self.names["output"][:outputs]

    def time(self, ticks):
        return self._quantity(ticks * TICK, TIME)

    def _quantity(self, number, dimension, may_be_molar=False):
        """Return a number, or a text with units, rounded as a user would write it."""
        if not self.has_units or not any(dimension):
            size = self.spelling.length**dimension.length * self.spelling.time**dimension.time
            return float(f"{number / size:.15g}")
        factors = [(LENGTH_UNITS, dimension.length), (TIME_UNITS, dimension.time)]
        if may_be_molar and dimension.length % 3 == 0 and self._unit_choices.random() < 0.5:
            factors[0] = (MOLAR_UNITS, -dimension.length // 3)
        words = []
        for units, power in factors:
            if power:
                unit = self._unit_choices.choice(list(units))
                number /= units[unit] ** power
                words.append(unit if power == 1 else f"{unit}^{power}")
        return f"{number:.15g} {' '.join(words)}"

    def _length(self, micrometres):
        return self._quantity(micrometres, LENGTH)

    def _in_order(self, items):
        return shuffled(items, self.spelling.order)

    def _table(self, kind, items, write):
        return dict(self._in_order((self.names[kind][index], write(item)) for index, item in enumerate(items)))

    def _zones(self, zones):
        return one_or_list(self._in_order(self.names["zone"][zone] for zone in zones))

    def _space(self, space):
        if isinstance(space, Graph):
            return {"graph": self._graph(space)}
        if not isinstance(space, Box):
            return {"volume": self._quantity(space.volume, Dimension(length=3))}
        grid = without_none(
            shape=list(space.shape),
            spacing=[self._length(spacing) for spacing in space.spacing],
            boundary=[low if low == high else [low, high] for low, high in space.walls],
            thickness=self._length(space.thickness) if len(space.shape) < 3 else None,
            mask=None if space.mask is None else self._region(space.mask),
        )
        return {"grid": grid}

    def _graph(self, graph):
        unit = self._unit_choices.choice(list(LENGTH_UNITS)) if self.has_units else None
        length = LENGTH_UNITS[unit] if unit else self.spelling.length
        areas, couplings = np.zeros((2, len(self.sites), len(self.sites)))
        for link in graph.links:
            both_ways = [link.first, link.second], [link.second, link.first]
            areas[both_ways], couplings[both_ways] = link.area, link.area / link.distance

        def column(values, power):
            return np.array(values)[self.sites] / length**power if len(values) else None

        return without_none(
            couplings=couplings[np.ix_(self.sites, self.sites)] / length,
            areas=areas[np.ix_(self.sites, self.sites)] / length**2,
            volumes=column(graph.volumes, 3),
            positions=column(self.compartments.centres, 1),
            outside=column(graph.outside, 1),
            surface_areas=column(graph.surface_areas, 2),
            names=[f"site{site}" for site in self.sites],
            length_unit=unit,
        )

    def _region(self, region):
        match region:
            case Slab(axis, cut, above):
                return f"{'xyz'[axis]} {'>' if above else '<'} {self._length(cut * self.compartments.spacing[axis])}"
            case Ball(centre, radius):
                return f"ball({', '.join(str(self._length(length)) for length in (*centre, radius))})"
            case Cells(members) if isinstance(self.description.space, Graph):
                return np.isin(self.sites, members).astype(int)
            case Cells(members):
                shape = self.description.space.shape
                return np.isin(np.arange(np.prod(shape)), members).reshape(shape).astype(int)

    def _surface(self, zone):
        return {"around": "grid" if zone is None else self.names["zone"][zone]}

    def _parameter(self, parameter):
        return self._quantity(parameter.number, parameter.dimension, may_be_molar=True)

    def _value(self, value, dimension=Dimension()):  # noqa: B008
        if value is None:
            return None
        factors = []
        if value.parameter is not None:
            own = self.description.parameters[value.parameter].dimension
            dimension = Dimension(dimension.length - own.length, dimension.time - own.time)
            factors.append(self.names["parameter"][value.parameter])
        if value.zone is not None:
            zone = self.names["zone"][value.zone]
            factors.append(f"where({zone}, 1, {value.elsewhere})" if value.elsewhere else zone)
        if value.sloped:
            factors.append(f"(1 + x / ({self._length(SLOPE_LENGTH)}))")
        number = self._quantity(value.number, dimension, may_be_molar=True)
        return " * ".join([str(number), *self._in_order(factors)]) if factors else number

    def _density_dimension(self, species):
        return Dimension(length=-3 if species.on is None else -2)

    def _species(self, species):
        return without_none(
            on=None if species.on is None else self.names["surface"][species.on],
            constant=species.constant or None,
            confined_to=self._zones(species.confined_to),
            diffusion=self._diffusion(species.diffusion),
            permeability=dict(self._in_order(map(self._membrane, species.permeability))) or None,
            reservoir=self._value(species.reservoir, Dimension(length=-3)),
            initial=self._value(species.initial, self._density_dimension(species)),
            count=self._value(species.count),
            fractional=species.fractional or None,
            place=one_or_list(self._in_order(self._place(place, species) for place in species.place)),
            scatter=one_or_list(self._in_order(map(self._scatter, species.scatter))),
        )

    def _diffusion(self, values):
        dimension = Dimension(length=2, time=-1)
        if len(values) == 1 and values[0].zone is not None and values[0].parameter is None and not values[0].sloped:
            (value,) = values
            numbers = {self.names["zone"][value.zone]: value.number, "default": value.number * value.elsewhere}
            return {key: self._quantity(number, dimension) for key, number in self._in_order(numbers.items())}
        return one_or_list(self._value(value, dimension) for value in values)

    def _membrane(self, membrane):
        kind, index = ("zone", membrane.zone) if membrane.surface is None else ("surface", membrane.surface)
        return self.names[kind][index], self._quantity(membrane.speed, Dimension(length=1, time=-1))

    def _place(self, place, species):
        if isinstance(self.description.space, Graph) and species.on is None and place.compartment % 2:
            return {"count": place.count, "site": f"site{place.compartment}"}
        # The point is off centre, so that no two compartments are equally near.
        point = [centre + 0.01 * (axis + 1) for axis, centre in enumerate(self.compartments.centres[place.compartment])]
        return {"count": place.count, "at": [self._length(coordinate) for coordinate in point]}

    def _scatter(self, scatter):
        if scatter.zone is None:
            return scatter.count
        return {"count": scatter.count, "zone": self.names["zone"][scatter.zone]}

    def _term(self, term):
        return self.names["species"][term.species] + (f"[{term.side}]" if term.side else "")

    def _density(self, term):
        return self._term(term) if term.side else f"[{self._term(term)}]"

    def _law(self, law):
        density = self._density(law.term)
        dimension = self._density_dimension(self.description.species[law.term.species])
        scale = f"({self._quantity(1.0, dimension, may_be_molar=True)})"
        return {
            "proportional": f"{density} / {scale}",
            "saturating": f"{scale} / ({scale} + {density})",
            "hill": f"hill({density}, {scale}, 2)",
        }[law.kind]

    def _reaction(self, reaction):
        power = -3 if reaction.surface is None else -2
        power -= sum(
            self._density_dimension(self.description.species[one.species]).length for one in reaction.reactants
        )
        factors = [str(self._value(reaction.rate, Dimension(length=power, time=-1)))]
        if reaction.window:
            factors.append(f"({self.time(reaction.window[0])} <= t < {self.time(reaction.window[1])})")
        if reaction.oscillates:
            factors.append(f"(1 + sin(t / ({self._quantity(1.0, TIME)})) / 2)")
        if reaction.law:
            factors.append(self._law(reaction.law))
        rate = " * ".join(factors)
        if reaction.as_flux:
            rate = f"flux({' * '.join([rate, *map(self._density, reaction.reactants)])})"
        left, right = (
            " + ".join(self._in_order(map(self._term, terms))) or "0"
            for terms in (reaction.reactants, reaction.products)
        )
        where = "" if reaction.surface is None else f" on {self.names['surface'][reaction.surface]}"
        return f"{left} -> {right}{where} @ {rate}"

    def _events(self, events):
        """Return the table of events. Those that change the same thing keep their order, since it has a meaning."""
        targets = [{(change.species, change.parameter) for change in event.changes} for event in events]
        rivals = [index for index, own in enumerate(targets) if sum(bool(own & other) for other in targets) > 1]
        in_turn = iter(rivals)
        order = [next(in_turn) if index in rivals else index for index in self._in_order(range(len(events)))]
        return {self.names["event"][index]: self._event(events[index]) for index in order}

    def _event(self, event):
        table = without_none(
            zone=self._zones(event.zones),
            initially=event.initially or None,
            priority=event.priority,
            scatter=event.scatter or None,
            persistent=None if event.persistent else False,
            values_from_trigger_time=None if event.values_from_trigger_time else False,
        )
        if threshold := event.threshold:
            species = self.names["species"][threshold.species]
            table["when"] = f"{species} {'<' if threshold.below else '>'} {threshold.count}"
        elif event.written == "at":
            table["at"] = one_or_list(self._in_order(map(self.time, event.ticks)))
        else:
            table["when"] = f"t {event.written} {self.time(*event.ticks)}"
        for change in self._in_order(event.changes):
            name, value = self._change(change)
            table.setdefault("add" if change.adds else "set", {})[name] = value
        return table

    def _change(self, change):
        if change.parameter is not None:
            name = self.names["parameter"][change.parameter]
            dimension = self.description.parameters[change.parameter].dimension
        else:
            name = self.names["species"][change.species]
            species = self.description.species[change.species]
            dimension = self._density_dimension(species) if change.is_density else Dimension()
        value = self._value(change.value, dimension)
        if change.times_count_of is not None:
            value = f"{self.names['species'][change.times_count_of]} * {value}"
        return name, value

    def _sum(self, sum_):
        terms = [f"{self.reported_names[index]} * ({self._value(weight)})" for weight, index in sum_.terms]
        return " + ".join(self._in_order(terms))

    def _total(self, total):
        return without_none(of=self._sum(total), zone=self._zones(total.zones))


def build_model(keywords):
    """Return the model that the keywords of a `Rendering` stand for."""
    keywords = dict(keywords)
    if "grid" in keywords:
        keywords["grid"] = rdsbr.Grid(**keywords["grid"])
    if "graph" in keywords:
        keywords["grid"] = rdsbr.Graph(**keywords.pop("graph"))
    return rdsbr.Model(**keywords)
