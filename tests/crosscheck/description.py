"""A plain description of a small model, which knows nothing of rdsbr.

Lengths are in micrometres, rates are per second, and times are whole ticks. Things refer to each other by their
index, so a description has no names. Every field's default means that the feature is absent.
"""

from dataclasses import dataclass, fields
from typing import Literal, NamedTuple

TICK = 0.1  # seconds; most of its multiples are not exact in binary, as a user's times are not
END = 12  # ticks


class Dimension(NamedTuple):
    """The powers of length and of time."""

    length: int = 0
    time: int = 0


class Record:
    """Prints as the call that builds it, without its defaults, so that a failing example is short."""

    def __repr__(self):
        values = ((field, getattr(self, field.name)) for field in fields(self))
        arguments = [f"{field.name}={value!r}" for field, value in values if value != field.default]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _repr_pretty_(self, printer, cycle):
        printer.text(repr(self))


record = dataclass(frozen=True, repr=False)


@record
class Slab(Record):
    """The compartments on one side of a plane, written as a formula. The plane lies below the layer `cut`."""

    axis: int
    cut: int
    above: bool = False


@record
class Ball(Record):
    centre: tuple[float, ...]
    radius: float


@record
class Cells(Record):
    """Any compartments, written as an array. They are numbered through the whole box, with the last axis fastest."""

    members: tuple[int, ...]


Region = Slab | Ball | Cells


@record
class WellMixed(Record):
    volume: float = 1.0


@record
class Box(Record):
    """A Cartesian grid. `walls` has the low and the high boundary of each axis."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    walls: tuple[tuple[str, str], ...]
    thickness: float = 1.0
    mask: Region | None = None


@record
class Link(Record):
    first: int
    second: int
    area: float = 1.0
    distance: float = 1.0
    axis: int = 0


@record
class Graph(Record):
    """Site i lies at x = i + 1/2."""

    volumes: tuple[float, ...]
    links: tuple[Link, ...]
    outside: tuple[float, ...] = ()
    surface_areas: tuple[float, ...] = ()


@record
class Parameter(Record):
    number: float
    dimension: Dimension = Dimension()


@record
class Value(Record):
    """A number times a parameter, times `elsewhere` outside a zone, and times 1 + x / (10 µm) if it is sloped."""

    number: float
    parameter: int | None = None
    zone: int | None = None
    elsewhere: float = 0.0
    sloped: bool = False


SLOPE_LENGTH = 10.0


@record
class Place(Record):
    count: float
    compartment: int


@record
class Scatter(Record):
    count: int
    zone: int | None = None


@record
class Membrane(Record):
    """A permeability, at a surface or else around a zone."""

    speed: float
    surface: int | None = None
    zone: int | None = None


@record
class Species(Record):
    """The fields are those of the manual. `diffusion` has no value, one value, or one for each axis."""

    on: int | None = None
    constant: bool = False
    confined_to: tuple[int, ...] = ()
    diffusion: tuple[Value, ...] = ()
    permeability: tuple[Membrane, ...] = ()
    reservoir: Value | None = None
    initial: Value | None = None
    count: Value | None = None
    fractional: bool = False
    place: tuple[Place, ...] = ()
    scatter: tuple[Scatter, ...] = ()


@record
class Term(Record):
    species: int
    side: Literal["in", "out"] | None = None


@record
class Law(Record):
    """A factor of a rate, which depends on the density of `term` in molecules per µm³ or µm²."""

    kind: Literal["proportional", "saturating", "hill"]
    term: Term


@record
class Reaction(Record):
    """Attributes:
    window: The ticks between which the reaction is on.
    oscillates: The rate has the factor 1 + sin(t / 1 s) / 2.
    as_flux: The whole law is written out inside `flux()`.
    """

    reactants: tuple[Term, ...]
    products: tuple[Term, ...]
    rate: Value
    surface: int | None = None
    window: tuple[int, int] | None = None
    oscillates: bool = False
    law: Law | None = None
    as_flux: bool = False


@record
class Change(Record):
    """An assignment to a species or a parameter.

    Attributes:
        times_count_of: A species whose count multiplies the value.
        is_density: The value is a concentration, and not a count.
    """

    value: Value
    species: int | None = None
    parameter: int | None = None
    adds: bool = False
    times_count_of: int | None = None
    is_density: bool = False


@record
class Threshold(Record):
    species: int
    count: float
    below: bool = False


@record
class Event(Record):
    """It fires at its ticks, or when a count passes its threshold.

    `written` says whether the ticks are given by `at`, or by a condition such as `t >= tick` or `t > tick`.
    """

    changes: tuple[Change, ...]
    ticks: tuple[int, ...] = ()
    written: Literal["at", ">=", ">"] = "at"
    threshold: Threshold | None = None
    zones: tuple[int, ...] = ()
    initially: bool = False
    priority: int | None = None
    persistent: bool = True
    values_from_trigger_time: bool = True
    scatter: bool = False


@record
class Sum(Record):
    """An output or a total. Each term is a weight and an index into the species followed by the outputs."""

    terms: tuple[tuple[Value, int], ...]
    zones: tuple[int, ...] = ()


@record
class Description(Record):
    """A model and its output times. Each surface is the index of its zone, or None for one around the grid."""

    species: tuple[Species, ...]
    space: WellMixed | Box | Graph = WellMixed()
    zones: tuple[Region, ...] = ()
    surfaces: tuple[int | None, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    reactions: tuple[Reaction, ...] = ()
    events: tuple[Event, ...] = ()
    outputs: tuple[Sum, ...] = ()
    totals: tuple[Sum, ...] = ()
    samples: int = 3
    response_from: tuple[int, ...] = ()

    @property
    def sample_ticks(self):
        return range(0, END + 1, END // (self.samples - 1))

    @property
    def changes(self):
        return [change for event in self.events for change in event.changes]

    @property
    def moving(self):
        """The indices of the species that are not constant."""
        return [index for index, species in enumerate(self.species) if not species.constant]

    def varying(self, terms):
        """Those of the terms whose species are not constant."""
        return [term for term in terms if not self.species[term.species].constant]


def terms_of(reaction):
    """Every species that a reaction names, with its side."""
    in_law = [reaction.law.term] if reaction.law else []
    return [*reaction.reactants, *reaction.products, *in_law]
