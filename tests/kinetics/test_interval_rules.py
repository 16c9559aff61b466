"""These tests check the interval rule of every operation, both on arrays and compiled for the tape."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdsbr.kinetics.tape import assemble, run_tape, upper_bound
from rdsbr.model.intervals import enclose
from rdsbr.model.operations import OPERATIONS, arity, evaluate
from rdsbr.model.syntax import Node, number, operation_node

ENDS = st.integers(-8, 8).map(lambda n: n / 2) | st.floats(-9, 9).map(lambda x: round(x, 2) + 0.0)
INTERVALS = st.tuples(ENDS, ENDS).map(sorted) | ENDS.map(lambda x: [x, x])


@pytest.mark.parametrize("op", OPERATIONS)
@given(st.tuples(INTERVALS, INTERVALS, INTERVALS).map(np.array))
def test_bounds_hold_every_value_on_arrays_and_on_the_tape(op, box):
    samples = [np.clip([*np.linspace(*ends, 9), *range(-4, 5)], *ends) for ends in box]
    points = np.stack(np.meshgrid(*samples), axis=-1).reshape(-1, 3)
    tree = operation_node(op, *(Node("count", value=k) for k in range(arity(op))))
    values = evaluate(tree, 0.0, points)
    if op == "hill" and box[:2].min() < 0:
        values = values[points[:, 2] % 2 != 1]  # the rule leaves out the pole of an odd exponent
    with np.errstate(all="ignore"):
        low, high = enclose(tree, (0.0, 0.0), tuple(box.T))
    finite = values[np.isfinite(values)]
    slack = 1e-12 * (1 + abs(finite))
    assert ((low <= finite + slack) & (finite - slack <= high)).all()

    # Each argument is a count of 0 plus a field, so that the tape takes it for a coefficient with a range.
    arguments = [operation_node("+", Node("count", value=0), number(np.array([k]))) for k in range(arity(op))]
    tape = assemble([operation_node(op, *arguments)]).tape
    ends = np.zeros((len(tape.code), 2))
    assert (finite - slack <= upper_bound(tape, 0, np.zeros(1), box, ends)).all()
    assert (ends[-1, 0] <= finite + slack).all()
    at_corner = run_tape(tape, 0, np.zeros(1), points[0], np.zeros(len(ends)))
    assert at_corner == pytest.approx(
        evaluate(operation_node(op, *map(number, points[0, : arity(op)])), 0.0), nan_ok=True
    )
