"""This module resolves the names in expressions, folds their constant parts, and checks their dimensions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, error_context, require_known, suggestion
from . import units
from .coarsening import Coarsening, SpeciesSupport
from .linear import is_zero
from .operations import FUNCTIONS, apply, arity, mentions, unparse, walk
from .raster import as_region
from .shapes import SHAPES, inside_shape
from .site_column import in_site_order
from .syntax import COMPARISONS, Node, normalise, number, operation_node, parse
from .units import AREA, LENGTH, NUMBER, TIME, VOLUME, Dimension

RESERVED = ("x", "y", "z", "t", "pi")
FLUX = "flux"  # the function that encloses a rate which is the whole law, with no mass-action term
MEASURES = {"volume": VOLUME, "area": AREA}


class Quantity(NamedTuple):
    """A quantity is a resolved tree with its dimension.

    All its parts are folded into values, except for those that depend on the time, on species, on parameters that
    events change, or on images that are still to be coarsened.
    """

    node: Node
    dimension: Dimension = NUMBER


def _constant(value: Any, dimension: Dimension = NUMBER) -> Quantity:
    return Quantity(number(value), dimension)


def as_text(value: Any) -> Any:
    """Return a pint quantity as the text that a model file would hold, and anything else as it is."""
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        if np.ndim(value.magnitude):
            raise InputError("give an array with units as a parameter, and use it like 'field * nM'.")
        return f"{float(value.magnitude)!r} * {value.units:C}".replace("dimensionless", "1")
    return value


def units_in(values: Iterable[Any], defined: Iterable[str]) -> set[str]:
    """Return the units that these values mention, as text or as trees. A name in `defined` hides a unit."""
    names = {normalise(name) for name in defined}
    found = set()
    for value in values:
        with suppress(InputError):  # it is reported, with its place, when the value is used
            text = as_text(value)
            tree = parse(text) if isinstance(text, str) else text
            leaves = walk(tree) if isinstance(tree, Node) else ()
            found |= {n.value for n in leaves if n.op == "unit" or (n.op == "name" and n.value not in names)}
    return set(filter(units.is_unit, found))


class Scope:
    """A scope gives their meaning to the names of parameters, zones, coordinates, species and units.

    Attributes:
        used_units: The units that the model writes. It is empty for a model in plain numbers.
        resolved: The quantities of the names that have been looked up.
        resolving: The names whose definitions are being resolved, which reveals a cycle.
        species: What a species' name stands for by itself, if nothing else has that name.
        bracketed: What a species' name stands for when it is written as [A].
        measure: A function that gives the "volume" or the "area" of what has a name, once the grid is laid out.
        coarsening: What brings images onto the grid, once that is laid out.
    """

    def __init__(self, definitions: Mapping[str, Any], used_units: set[str], zones: Iterable[str] = ()) -> None:
        self.definitions = {normalise(name): value for name, value in definitions.items()}
        self.used_units = used_units
        self.zones = set(map(normalise, zones))
        self.resolved = {"pi": _constant(np.pi), "t": Quantity(Node("t"), TIME if used_units else NUMBER)}
        self.resolving: list[str] = []
        self.shape: tuple[int, ...] = ()
        self.selection: Any = slice(None)
        self.sites: Sequence[str] = ()
        self.species: Mapping[str, Quantity] = {}
        self.bracketed: Mapping[str, Quantity] = {}
        self.measure: Callable[[str, str], float] | None = None
        self.coarsening = Coarsening()

    def on_compartments(
        self, coordinates: Mapping[str, Array], shape: tuple[int, ...], selection: Any, sites: Sequence[str] = ()
    ) -> "Scope":
        """Return this scope on the compartments at the flat indices `selection` of arrays of this shape.

        `coordinates` holds their centres by axis, and `sites` holds their names, if they have any.
        """
        scope = Scope(self.definitions, self.used_units, self.zones)
        scope.shape, scope.selection, scope.sites = shape, selection, sites
        scope.measure = self.measure
        if shape:
            scope.coarsening = self.coarsening
        for axis, centres in coordinates.items():
            scope.resolved[axis] = _constant(centres, LENGTH if self.used_units else NUMBER)
        return scope

    def with_symbols(
        self, species: Mapping[str, Quantity], bracketed: Mapping[str, Quantity], switches: Iterable[str] = ()
    ) -> "Scope":
        """Return a copy that knows these species, and keeps the parameters `switches` as "switch" leaves."""
        scope = copy(self)
        scope.species = {normalise(name): value for name, value in species.items()}
        scope.bracketed = {normalise(name): value for name, value in bracketed.items()}
        kept = {*RESERVED, *self.zones}
        scope.resolved = {name: value for name, value in self.resolved.items() if name in kept}
        for name in switches:
            dimension = self.lookup(normalise(name)).dimension
            scope.resolved[normalise(name)] = Quantity(Node("switch", value=name), dimension)
        return scope

    def expression(self, value: Any, dimension: Dimension = NUMBER, support: SpeciesSupport | None = None) -> Node:
        """Return the tree of a value that may vary in space and time, and with species if the scope has any.

        Give `support` if the value is a count or a density of molecules, which coarsening must conserve.
        """
        return self.coarsening.coarsen(self.uncoarsened(value, dimension), dimension, support)

    def region(self, value: Any) -> tuple[Array, Node]:
        """Return whether each compartment is inside a mask or a zone, and its formula with any images in it."""
        formula = self.uncoarsened(as_region(value))
        reduced = self.coarsening.coarsen_region(formula)
        return _constant_value(reduced, value, signed=True) != 0, formula

    def uncoarsened(self, value: Any, dimension: Dimension = NUMBER) -> Node:
        """Return the tree of a value, in which images that are finer than the grid are still leaves."""
        quantity = self._quantity(value)
        if not self.used_units or quantity.dimension == dimension or is_zero(quantity.node):
            return quantity.node
        if dimension == TIME and self._unit_is_implied(quantity, dimension):
            return quantity.node
        text = unparse(value) if isinstance(value, Node) else as_text(value)
        shown = f"'{text}'" if np.ndim(value) == 0 else "the array"
        has = f"has the units {quantity.dimension}"
        if quantity.dimension == NUMBER:
            has = f"has no units, in a model that uses units ({', '.join(sorted(self.used_units))})"
        raise InputError(f"{shown} {has}. It must be {units.describe_dimension(dimension)}.")

    def dimension_of(self, value: Any) -> Dimension:
        """Return the dimension that a value has."""
        return self._quantity(value).dimension

    def field(
        self, value: Any, dimension: Dimension = NUMBER, signed: bool = False, support: SpeciesSupport | None = None
    ) -> Array:
        """Return a finite value that may vary in space but not in time, as a scalar or one number for each compartment.

        It may be negative only if `signed` is true.
        """
        return _constant_value(self.expression(value, dimension, support), value, signed)

    def number(self, value: Any, dimension: Dimension = NUMBER, signed: bool = False) -> float:
        """Return a finite value that varies neither in space nor in time."""
        result = self.field(value, dimension, signed)
        if result.ndim:
            raise InputError("this must be one number, not a field. Remove x, y, z, zones and arrays from it.")
        return float(result)

    def positive_number(self, value: Any, dimension: Dimension) -> float:
        result = self.number(value, dimension)
        if result == 0:
            raise InputError("the value is zero. Give a positive one.")
        return result

    def lookup(self, name: str) -> Quantity:
        """Return what a name stands for. A parameter or a zone hides a unit, and either hides a species."""
        if name in self.resolved:
            return self.resolved[name]
        if name in self.resolving or len(self.resolving) > 50:
            chain = " -> ".join([*self.resolving[-8:], name])
            raise InputError(f"definitions go in a circle, or over 50 deep ({chain}). Give one of them a number.")
        if name in self.definitions:
            self.resolving.append(name)
            try:
                with error_context(f"in '{name}'"):
                    value = self.definitions[name]
                    if name in self.zones:  # a zone is 0 or 1, even from an image of 255s
                        inside, formula = self.region(value)
                        self.resolved[name] = Quantity(self.coarsening.zone_leaf(name, 1.0 * inside, formula))
                    else:
                        self.resolved[name] = self._quantity(value)
            finally:
                self.resolving.pop()
            return self.resolved[name]
        if name in self.species and not (self.used_units and units.is_unit(name)):
            return self.species[name]
        if name in RESERVED:
            raise InputError(f"there is no coordinate '{name}' here. Use only the axes that the grid has.")
        if name in ("nan", "inf"):
            raise InputError(f"'{name}' is not a finite number. Give a finite one.")
        if units.is_unit(name):
            return self._unit(name)
        known = [*self.definitions, *self.species, *self.resolved]
        raise InputError(f"unknown name '{name}'. {suggestion(name, known)}")

    def _unit(self, name: str) -> Quantity:
        if not units.is_unit(name):
            raise InputError(f"'{name}' is not a known unit. To multiply by it, put * in front of it.")
        if not self.used_units:
            raise InputError(f"'{name}' is a unit, but the model is in plain numbers. Give a plain number.")
        return _constant(*units.unit_value(name))

    def _quantity(self, value: Any) -> Quantity:
        """Return the quantity of a number, an array, a pint quantity, an expression or a parsed tree."""
        value = in_site_order(as_text(value), self.sites)
        if isinstance(value, str | Node):
            try:
                return self._resolve(parse(value) if isinstance(value, str) else value)
            except RecursionError:
                raise InputError("the definitions nest too deeply. Simplify them.") from None
        if self.shape and (image := self.coarsening.image_leaf(value)):
            return Quantity(image)
        try:
            array = np.asarray(value if isinstance(value, Real | np.generic | np.ndarray | list) else "", float)
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"{value!r:.60} is not a value. Give a number, an expression or an array.") from None
        if array.ndim == 0:
            return _constant(array)
        if array.shape != self.shape:
            wanted = f"an array of shape {self.shape}" if self.shape else "one number"
            raise InputError(f"the array has shape {array.shape}. Give {wanted}.")
        return _constant(array.reshape(-1)[self.selection])

    def _resolve(self, node: Node) -> Quantity:
        """Return the quantity of a parsed tree, with its names looked up and its function calls checked."""
        if node.op == "value":
            return Quantity(node)
        if node.op in ("name", "unit"):
            return self.lookup(node.value) if node.op == "name" else self._unit(node.value)
        if node.op == "species":
            return self.species[node.value]
        if node.op == "bracket":
            require_known([node.value], self.bracketed, "species")
            return self.bracketed[node.value]
        name = node.op.removesuffix("()")
        if name in MEASURES:
            return self._measure(name, node.args)
        args = [self._resolve(arg) for arg in node.args]
        if not node.op.endswith("()"):
            return self._combine(node.op, args)
        if name == FLUX:
            raise InputError("flux(...) must enclose the whole rate of a reaction. Move all factors inside it.")
        if name in SHAPES:
            return self._shape(name, args)
        if name not in FUNCTIONS:
            raise InputError(f"unknown function '{name}'. {suggestion(name, [*FUNCTIONS, *SHAPES, *MEASURES])}")
        op = FUNCTIONS[name]
        if op in ("min", "max", "hypot") and len(args) > 2:
            return reduce(lambda left, right: self._combine(op, [left, right]), args)
        if len(args) != arity(op):
            raise InputError(f"{name}() takes {arity(op)} argument(s), not {len(args)}.")
        return self._combine(op, args)

    def _measure(self, kind: str, args: Sequence[Node]) -> Quantity:
        """Return the value of a call of volume() or area()."""
        if len(args) != 1 or args[0].op != "name":
            raise InputError(f"{kind}() takes one name. Write it like {kind}(nucleus), or {kind}(grid).")
        if self.measure is None:
            raise InputError(f"{kind}() is known only once the grid is laid out. Give a number here.")
        return _constant(self.measure(kind, args[0].value), MEASURES[kind] if self.used_units else NUMBER)

    def _shape(self, name: str, args: list[Quantity]) -> Quantity:
        """Return the value of a call of a shape such as ball(), which is 1 inside it and 0 outside."""
        args = [arg._replace(node=self.coarsening.coarsen(arg.node, arg.dimension)) for arg in args]
        for arg in args:
            if arg.node.op != "value":
                raise InputError(f"{name}() cannot depend on the time or on species. Write it with x, y and z.")
            is_length = arg.dimension == LENGTH or is_zero(arg.node) or self._unit_is_implied(arg, LENGTH)
            if self.used_units and not is_length:
                raise InputError(f"each argument of {name}() must be {units.describe_dimension(LENGTH)}.")
        here = [self.resolved[axis].node.value for axis in "xyz" if axis in self.resolved]
        return _constant(inside_shape(name, here, [require_valid(np.asarray(arg.node.value), True) for arg in args]))

    def _combine(self, op: str, args: list[Quantity]) -> Quantity:
        """Return the quantity of an operation, which is carried out at once if all its arguments are values."""
        dimension = self._dimension(op, args)
        if all(arg.node.op == "value" for arg in args):
            values = [arg.node.value for arg in args]
            if op in COMPARISONS and any(np.isnan(value).any() for value in values):
                raise InputError(f"one side of '{op}' is not a number (NaN). Check its roots and logarithms.")
            return _constant(apply(op, *values), dimension)
        return Quantity(operation_node(op, *(arg.node for arg in args)), dimension)

    def _dimension(self, op: str, args: list[Quantity], shown: str = "") -> Dimension:
        """Return the dimension of an operation's result, or refuse its arguments. Errors call it `shown`."""
        name = shown or op
        if op == "hill":
            return self._dimension("exp", args[2:], op).times(self._dimension("<", args[:2], op))
        if op == "where":
            args = args[1:]
        first, last = args[0].dimension, args[-1].dimension
        if op in ("*", "/"):
            return first.times(last, 1 if op == "*" else -1)
        if op in ("neg", "abs", "sqrt"):
            return NUMBER.times(first, 0.5 if op == "sqrt" else 1)
        if op == "**" and last == NUMBER and args[1].node.op == "value" and not np.ndim(args[1].node.value):
            return NUMBER if first == NUMBER else NUMBER.times(first, float(args[1].node.value))
        if op in ("+", "-", "%", "min", "max", "hypot", "atan2", "where", *COMPARISONS):
            common = last if first == NUMBER else first
            others = [arg for arg in args if arg.dimension != common and not is_zero(arg.node)]
            if not all(self._unit_is_implied(arg, common) for arg in others):
                raise InputError(f"'{name}' mixes the units {first} and {last}. Give both sides the same kind of unit.")
            return NUMBER if op in ("atan2", *COMPARISONS) else common
        if op != "sign" and (first != NUMBER or last != NUMBER):
            raise InputError(f"'{name}' needs plain numbers, but was given units. Divide by a length or a time.")
        return NUMBER

    def _unit_is_implied(self, quantity: Quantity, dimension: Dimension) -> bool:
        """Return whether a number without units can safely be taken to have this dimension.

        That holds for a time in a model that writes only seconds, and for a length in one that writes only um.
        """
        if quantity.dimension != NUMBER or (dimension.length and dimension.time) or min(dimension) < 0:
            return False
        return self.unit_sizes(TIME if dimension.time else LENGTH) == {1.0}

    def unit_sizes(self, dimension: Dimension) -> set[float]:
        """Return the sizes, in micrometres and seconds, of the units of this dimension that the model writes."""
        return {size for size, kind in map(units.unit_value, self.used_units) if kind == dimension}


def _constant_value(node: Node, value: Any, signed: bool) -> Array:
    """Return the numbers of the tree that was made from `value`, which must not change during a run."""
    if mentions(node, "density", "count", "switch"):
        cause = "a parameter that an event changes" if mentions(node, "switch") else "a species"
        raise InputError(f"'{value}' depends on {cause}, but only rates and events may. Remove that.")
    if node.op != "value":
        raise InputError(f"'{value}' depends on the time t, but only rates may. Remove t.")
    return require_valid(np.asarray(node.value, float), signed)


def require_valid(values: Array, signed: bool = False) -> Array:
    """Return the values, after refusing any that is not finite, or that is negative unless `signed` is true."""
    if not np.isfinite(values).all():
        raise InputError("the value is infinite or not a number (NaN). Check for overflow and division by zero.")
    if not signed and (values < 0).any():
        raise InputError(f"the value is negative ({values.min():g}). It must be zero or more.")
    return values
