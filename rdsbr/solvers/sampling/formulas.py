"""This module evaluates general rate laws and the conditions of triggered events during exact runs.

A law that varies smoothly in time is sampled by thinning. It is drawn at an upper bound over the present interval,
found by interval arithmetic, and a draw is accepted with the probability propensity / bound.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.jit import inline_kernel, kernel
from ...kinetics.network import Network
from ...kinetics.propensities import format_counts
from ...kinetics.tape import Tape, condition_formula, propensity_formula, run_tape, upper_bound
from ...model.pulses import is_smooth_in_time
from ...system.system import System
from .channels import ChannelBuilder, chebyshev_value

_NO_FAULT = -1
_LAW, _VALUE, _COUNTS = range(3)  # These are the places in `FormulaState.fault`.


class FormulaState(NamedTuple):
    """The laws and trigger conditions of one batch, with their present values.

    Attributes:
        tape: The instructions of two formulas for each law, and then of the conditions.
        event: [law] the law's event among the channels.
        thinning_row: [law] the law's place among those that vary smoothly in time, or -1.
        stale: [event, end, law] whether the event changes the law's propensity, in its site or in its target.
        values, totals: [site, law] the propensities, or their bounds, in the present run, and [site] their sums.
        truths: [run, trigger] each condition when it was last checked.
        slack: A propensity that is negative by no more than this is round-off.
        fault: The first law whose propensity was negative or not finite, that value, and then its site's counts.
        registers, interval_registers, current_coefficients: Scratch for evaluating the tape.
        coefficients, ranges, series: [site, coefficient (, ...)] the coefficients' values in the middle of the present
            interval, their bounds, and their Chebyshev series.
    """

    tape: Tape
    event: Array
    thinning_row: Array
    stale: Array
    values: Array
    totals: Array
    truths: Array
    slack: float
    fault: Array
    registers: Array
    interval_registers: Array
    current_coefficients: Array
    coefficients: Array = np.zeros((0, 0))
    ranges: Array = np.zeros((0, 0, 0))
    series: Array = np.zeros((0, 0, 0))

    def raise_if_faulty(self, network: Network, start: float, end: float) -> None:
        """Raise a `RunError` if a law had an invalid propensity between these times."""
        if self.fault[_LAW] != _NO_FAULT:
            law = network.laws[int(self.fault[_LAW])]
            where = f"{format_counts(network, law, self.fault[_COUNTS:])}, between t = {start:.4g} and {end:.4g}"
            raise law.propensity_error(network.labels[law.reaction], self.fault[_VALUE], where)


def smooth_laws(system: System) -> Array:
    """Return whether each law varies smoothly in time."""
    program = system.program
    smooth = {slot for slot, tree in enumerate(program.coefficients) if is_smooth_in_time(tree)}
    used = [program.coefficients_used[propensity_formula(law)] for law in range(len(system.network.laws))]
    return np.array([bool(slots & smooth) for slots in used], bool)


def new_formulas(builder: ChannelBuilder, runs: int) -> FormulaState:
    """Return the formula state of a new batch. The arrays that belong to an interval are left empty."""
    system = builder.system
    network = system.network
    tape = system.program.tape
    smooth = smooth_laws(system)
    stale = (builder.steady_channels.change[..., : system.n_species] != 0) @ network.depends_on[network.law_reactions].T
    stale[-1] = True  # The idle event stands for any change from outside the kernel.
    return FormulaState(
        tape=tape,
        event=builder.event_of[network.law_reactions],
        thinning_row=np.where(smooth, smooth.cumsum() - 1, -1),
        stale=np.ascontiguousarray(stale),
        values=np.zeros((system.size, len(network.laws))),
        totals=np.zeros(system.size),
        truths=system.events.initial_trigger_states((runs,)),
        slack=1e-9 / builder.schedule.end,
        fault=np.full(_COUNTS + system.n_species, float(_NO_FAULT)),
        registers=np.zeros(tape.n_registers),
        interval_registers=np.zeros((tape.n_registers, 2)),
        current_coefficients=np.zeros(len(system.program.coefficients)),
    )


@inline_kernel
def has_fault(formulas: FormulaState) -> bool:
    return formulas.fault[_LAW] != _NO_FAULT


@inline_kernel
def _checked_propensity(formulas: FormulaState, law: int, value: float, size: float, counts: Array) -> float:
    """Return a propensity if it is valid, and otherwise 0. Store the first invalid one as the fault.

    `size` is the propensity's magnitude nearby, which sets the round-off that is allowed.
    """
    if 0 <= value < np.inf:
        return value
    if not -formulas.slack - 1e-12 * size <= value < 0 and not has_fault(formulas):
        formulas.fault[_LAW] = law
        formulas.fault[_VALUE] = value
        for a in range(len(formulas.fault) - _COUNTS):
            formulas.fault[_COUNTS + a] = counts[a]
    return 0.0


@kernel
def update_laws(formulas: FormulaState, counts: Array, site: int, event: int, end: int) -> float:
    """Evaluate the laws that an event has changed at one of its ends, and return the sum over the site's laws."""
    row = counts[site]
    total = 0.0
    for law in range(len(formulas.event)):
        if formulas.stale[event, end, law]:
            formula = propensity_formula(law)
            if formulas.thinning_row[law] >= 0:
                value = upper_bound(formulas.tape, formula, row, formulas.ranges[site], formulas.interval_registers)
            else:
                value = run_tape(formulas.tape, formula, row, formulas.coefficients[site], formulas.registers)
            formulas.values[site, law] = _checked_propensity(formulas, law, value, formulas.values[site, law], row)
        total += formulas.values[site, law]
    formulas.totals[site] = total
    return total


@kernel
def add_up_laws(formulas: FormulaState, runs: Array, sums: Array) -> None:
    """Add to sums[site, law] the propensities of runs[run, site, entry]."""
    for number in range(len(runs)):
        for site in range(len(sums)):
            update_laws(formulas, runs[number], site, len(formulas.stale) - 1, 0)
            for law in range(sums.shape[1]):
                sums[site, law] += formulas.values[site, law]


@inline_kernel
def choose_law(formulas: FormulaState, site: int, point: float) -> int:
    """Return the law at `point` of the summed propensity of a site's laws. Round-off can give -1."""
    for law in range(len(formulas.event)):
        point -= formulas.values[site, law]
        if point < 0:
            return law
    return -1


@kernel
def acceptance_probability(formulas: FormulaState, law: int, counts: Array, site: int, x: float) -> float:
    """Return a law's propensity over its bound, at the point x of the interval, from -1 to 1."""
    for slot in range(len(formulas.current_coefficients)):
        low, high = formulas.ranges[site, slot, 0], formulas.ranges[site, slot, 1]
        formulas.current_coefficients[slot] = min(max(chebyshev_value(formulas.series[site, slot], x), low), high)
    formula = propensity_formula(law)
    value = run_tape(formulas.tape, formula, counts[site], formulas.current_coefficients, formulas.registers)
    bound = formulas.values[site, law]
    return _checked_propensity(formulas, law, value, 1e4 * bound, counts[site]) / bound


@kernel
def any_trigger_fires(formulas: FormulaState, counts: Array, number: int) -> bool:
    """Return whether a condition has turned true in the run of this number, and store those that turned false."""
    fires = False
    for trigger in range(formulas.truths.shape[1]):
        formula = condition_formula(len(formulas.event), trigger)
        holds = run_tape(formulas.tape, formula, counts[0], formulas.coefficients[0], formulas.registers) != 0
        fires |= holds and not formulas.truths[number, trigger]
        formulas.truths[number, trigger] &= holds
    return fires
