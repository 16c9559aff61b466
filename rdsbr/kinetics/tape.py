"""This module turns formulas over counts into a tape of instructions, which kernels interpret.

So a new law needs no compiling. The same tape gives values, gradients by reverse-mode automatic differentiation, and
upper bounds by interval arithmetic. Each instruction has a register of its own. A part of a formula that has no counts
but varies in space or time is a *coefficient*, which the caller evaluates.

A model's tape holds the propensity and the rate equation of each law in turn, and then the conditions of its events.
Only `assemble_laws` and the three functions that follow it know that order.
"""

from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..base.arrays import Array
from ..base.jit import inline_kernel, kernel
from ..model.opcodes import ADD, COEFFICIENT, COUNT, DIVIDE, MULTIPLY, NAMES, SUBTRACT, VALUE
from ..model.syntax import Node
from .instructions import bound, operate, partials
from .laws import Law

Instruction = tuple[int, int, int, int, float]  # a row of `Tape.code`, and then an entry of `Tape.values`


class Tape(NamedTuple):
    """A tape holds the instructions of several formulas, one formula after another.

    Attributes:
        start: Each formula's first instruction, followed by the number of instructions. A formula's last instruction
            gives its value.
        code: An array [instruction, 4] of the opcode and the registers of its arguments. For a leaf, the opcode is
            followed by its species or its coefficient.
        values: For each instruction that is a number, that number.
    """

    start: Array
    code: Array
    values: Array

    @property
    def n_registers(self) -> int:
        """Return the number of registers that the longest formula needs."""
        return int(np.diff(self.start).max(initial=1))


class Program(NamedTuple):
    """A program is a tape with the trees of its coefficients, and the set of those that each formula uses."""

    tape: Tape
    coefficients: list[Node]
    coefficients_used: list[set[int]]


def assemble_laws(laws: Sequence[Law], conditions: Sequence[Node]) -> Program:
    """Return the program of a model's laws and of the conditions of its events."""
    return assemble([tree for law in laws for tree in (law.propensity, law.rate_equation)] + list(conditions))


@register_jitable
def propensity_formula(law: Any) -> Any:
    """Return the number of a law's propensity on the tape. Python may pass an array of laws."""
    return 2 * law


@register_jitable
def rate_equation_formula(law: Any) -> Any:
    """Return the number of a law's rate equation on the tape. Python may pass an array of laws."""
    return 2 * law + 1


@register_jitable
def condition_formula(n_laws: int, condition: int) -> int:
    """Return the number of an event's condition on a tape that holds so many laws."""
    return 2 * n_laws + condition


def assemble(formulas: Sequence[Node]) -> Program:
    """Return the program of these formulas. Equal parts of a formula are computed only once."""
    coefficients: dict[Any, tuple[int, Node]] = {}
    listings = [_instructions(formula, coefficients) for formula in formulas]
    uses = [{slot for op, slot, *_ in listing if op == COEFFICIENT} for listing in listings]
    table = np.array(list(chain(*listings)), float).reshape(-1, 5)
    tape = Tape(np.cumsum([0, *map(len, listings)]), table[:, :4].astype(np.int64, "C"), table[:, 4].copy())
    return Program(tape, [node for _, node in coefficients.values()], uses)


def _key(node: Node) -> Any:
    """Return a hashable key that is the same for equal trees."""
    return node.op, np.asarray(node.value, float).tobytes(), *map(_key, node.args)


def _instructions(formula: Node, coefficients: dict[Any, tuple[int, Node]]) -> list[Instruction]:
    """Return the instructions of one formula, and add its coefficients to those that all formulas share."""
    registers: dict[Instruction, int] = {}

    @cache
    def has_counts(node: Node) -> bool:
        return node.op == "count" or any(map(has_counts, node.args))

    @cache
    def register(node: Node) -> int:
        return registers.setdefault(instruction(node), len(registers))

    def instruction(node: Node) -> Instruction:
        if node.op == "count":
            return COUNT, node.value, 0, 0, 0.0
        if node.op == "value" and not np.ndim(node.value):
            return VALUE, 0, 0, 0, float(node.value)
        if not has_counts(node):
            return COEFFICIENT, coefficients.setdefault(_key(node), (len(coefficients), node))[0], 0, 0, 0.0
        first, *others = map(register, node.args)
        second, third, *_ = *others, first, first  # an argument that the operation does not take repeats the first
        return NAMES.index(node.op), first, second, third, 0.0

    register(formula)
    return list(registers)


@inline_kernel
def _leaf_value(tape: Tape, k: int, counts: Array, coefficients: Array) -> float:
    """Return the value of instruction k, which is a count, a number or a coefficient."""
    if tape.code[k, 0] == COUNT:
        return counts[tape.code[k, 1]]
    return tape.values[k] if tape.code[k, 0] == VALUE else coefficients[tape.code[k, 1]]


@kernel
def run_tape(tape: Tape, formula: int, counts: Array, coefficients: Array, registers: Array) -> float:
    """Return the value of a formula at counts[species], and leave the value of each instruction in `registers`."""
    code = tape.code
    first = tape.start[formula]
    value = 0.0
    for k in range(first, tape.start[formula + 1]):
        op = code[k, 0]
        if op > VALUE:
            value = operate(op, registers[code[k, 1]], registers[code[k, 2]], registers[code[k, 3]])
        else:
            value = _leaf_value(tape, k, counts, coefficients)
        registers[k - first] = value
    return value


@kernel
def denominator_signs(
    tape: Tape, formulas: Array, counts: Array, coefficients: Array, registers: Array, signs: Array
) -> None:
    """Fill signs[site, instruction] with the sign of each denominator in these formulas, at counts[site, species]."""
    for site in range(len(counts)):
        for formula in formulas:
            run_tape(tape, formula, counts[site], coefficients[site], registers)
            for k in range(tape.start[formula], tape.start[formula + 1]):
                if tape.code[k, 0] == DIVIDE:
                    signs[site, k] = np.sign(registers[tape.code[k, 2]])


@kernel
def add_gradient(tape: Tape, formula: int, registers: Array, adjoints: Array, gradient: Array) -> None:
    """Add a formula's gradient to gradient[species], by a reverse sweep over the registers that `run_tape` filled."""
    code = tape.code
    first = tape.start[formula]
    last = tape.start[formula + 1] - first - 1
    adjoints[:last] = 0.0
    adjoints[last] = 1.0
    for k in range(last, -1, -1):
        op, a, b, c = code[first + k, 0], code[first + k, 1], code[first + k, 2], code[first + k, 3]
        if op == COUNT:
            gradient[a] += adjoints[k]
        elif op > VALUE and adjoints[k] != 0:
            derivatives = partials(op, registers[a], registers[b], registers[c], registers[k])
            adjoints[a] += adjoints[k] * derivatives[0]
            adjoints[b] += adjoints[k] * derivatives[1] if derivatives[1] else 0.0
            adjoints[c] += adjoints[k] * derivatives[2] if derivatives[2] else 0.0


@kernel
def run_tape_along(
    tape: Tape, formula: int, counts: Array, coefficients: Array, species: int, nodes: Array, rows: Array
) -> int:
    """Evaluate a formula with one species at each of `nodes`, in rows[register, node], and return the result's row."""
    code = tape.code
    first = tape.start[formula]
    size = len(nodes)
    for k in range(first, tape.start[formula + 1]):
        op, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
        row = k - first
        if op == COUNT and a == species:
            for m in range(size):
                rows[row, m] = nodes[m]
        elif op <= VALUE:
            value = _leaf_value(tape, k, counts, coefficients)
            for m in range(size):
                rows[row, m] = value
        elif op == MULTIPLY:
            for m in range(size):
                rows[row, m] = rows[a, m] * rows[b, m]
        elif op == DIVIDE:
            for m in range(size):
                rows[row, m] = rows[a, m] / rows[b, m]
        elif op in (ADD, SUBTRACT):
            sign = 1.0 if op == ADD else -1.0
            for m in range(size):
                rows[row, m] = rows[a, m] + sign * rows[b, m]
        else:
            for m in range(size):
                rows[row, m] = operate(op, rows[a, m], rows[b, m], rows[c, m])
    return tape.start[formula + 1] - first - 1


@kernel
def upper_bound(tape: Tape, formula: int, counts: Array, ranges: Array, ends: Array) -> float:
    """Return an upper bound of a formula at these counts, for coefficients within ranges[coefficient, 2].

    ends[register, 2] is scratch for the bounds of each instruction.
    """
    code = tape.code
    first = tape.start[formula]
    high = 0.0
    for k in range(first, tape.start[formula + 1]):
        op, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
        if op == COEFFICIENT:
            low, high = ranges[a, 0], ranges[a, 1]
        elif op <= VALUE:
            low = high = counts[a] if op == COUNT else tape.values[k]
        elif ends[a, 0] == ends[a, 1] and ends[b, 0] == ends[b, 1] and ends[c, 0] == ends[c, 1]:
            low = high = operate(op, ends[a, 0], ends[b, 0], ends[c, 0])
        else:
            low, high = bound(op, (ends[a, 0], ends[a, 1]), (ends[b, 0], ends[b, 1]), (ends[c, 0], ends[c, 1]))
        ends[k - first, 0] = low
        ends[k - first, 1] = high
    return high
