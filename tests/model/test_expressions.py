import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdsbr import InputError
from rdsbr.model.intervals import enclose, switch_times
from rdsbr.model.operations import evaluate, unparse
from rdsbr.model.scope import Scope


def number(text, **parameters):
    return Scope(parameters, set()).number(text, signed=True)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3", 7),
        ("-2^2", -4),
        ("2**-1 * 4", 2),
        ("2^3^2", 512),
        ("8 / 4 / 2", 1),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("(1 < 2) + (1 < 2)", 2),
        ("not 1 < 2 or 2 <= 2 and 1 != 1", 0),
        ("max(1, 5, 3) % 3", 2),
        ("3² × 2 − 1", 17),
        ("cos(π)", -1),
        ("lambda * 1e-1", 0.3),
    ],
)
def test_values(text, value):
    assert number(text, **{"lambda": 3}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "cannot read"),
        ("k.__class__", "cannot read"),
        ("[k for k in (1,)]", "cannot read"),
        ("open(1)", "unknown function 'open'"),
        ("sinn(1)", "Did you mean 'sin'"),
        ("kon", "Did you mean 'k_on'"),
        ("9**9**9**9", "infinite"),
        ("1 / 0", "infinite"),
        ("sqrt(-1) > 0", "NaN"),
        ("1,5", "decimals with a point"),
        ("2 k_on", r"put \* in front"),
        ("(" * 1000 + "1" + ")" * 1000, "nests deeper"),
        ("1" + "+1" * 10**5, "parts"),
        ("loop", "circle"),
        ("t", "only rates may"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        number(text, k_on=1, loop="loop + 1")


def test_definitions_cannot_blow_up():
    doubling = {"p0": "t"} | {f"p{n + 1}": f"p{n} + p{n}" for n in range(40)}
    with pytest.raises(InputError, match="too large"):
        Scope(doubling, set()).expression("p40")


@pytest.mark.slow
@given(st.text("0123456789.eE+-*/^()<>=,% tpi_sµM²", max_size=25) | st.text(max_size=10))
def test_any_text_gives_a_finite_number_or_an_input_error(text):
    try:
        assert math.isfinite(number(text))
    except InputError as error:
        assert str(error).endswith((".", "?"))


def trees(operators, functions, leaves):
    """Return a strategy for the text of expressions that are made of these parts."""

    def grow(children):
        pairs = st.tuples(children, st.sampled_from(operators), children).map(" ".join)
        return pairs | st.tuples(st.sampled_from(functions), children).map(lambda call: f"{call[0]}({call[1]})")

    return st.recursive(leaves, grow, max_leaves=8)


NUMBERS = st.floats(0.1, 9).map(repr)


@given(trees("+-*", ["", "-", "sin", "abs"], NUMBERS))
def test_precedence_is_pythons(text):
    assert number(text) == pytest.approx(eval(text, {"sin": math.sin}), abs=1e-9)


LEAVES = NUMBERS | st.just("t")
TIMED = trees(["+", "-", "*", "<", "%", "/"], ["", "sin", "cos", "abs", "floor", "tanh", "sign"], LEAVES)


@given(TIMED, st.floats(0, 5), st.floats(0, 3))
def test_enclosures_hold_every_value_and_text_round_trips(text, start, width):
    times = np.linspace(start, start + width, 50)
    try:
        tree = Scope({}, set()).expression(text)
    except InputError:  # a comparison with 0 / 0
        return
    values = evaluate(tree, times) + 0 * times
    with np.errstate(all="ignore"):
        low, high = enclose(tree, (times[0], times[-1]))
    assert not ((values < low - 1e-9) | (values > high + 1e-9)).any()
    if "inf" not in unparse(tree) and "nan" not in unparse(tree):
        np.testing.assert_array_equal(evaluate(Scope({}, set()).expression(unparse(tree)), times) + 0 * times, values)


def test_switches_are_found_to_round_off():
    found = switch_times(Scope({}, set()).expression("(sin(t) > 0.5) + (abs(t - 4) < 1e-7)"), 6)
    expected = [np.pi / 6, 5 * np.pi / 6, 4 - 1e-7, 4, 4 + 1e-7]
    np.testing.assert_allclose(np.unique(found.round(10)), expected, atol=1e-9)


@pytest.mark.parametrize("signs", ["+", "+-", "*/", "-+-"])
def test_long_chains_are_not_deep(signs):
    terms = [f"(1 + {n % 7} * t / 1000)" for n in range(900)]
    text = "2" + "".join(f" {signs[n % len(signs)]} {term}" for n, term in enumerate(terms))
    assert evaluate(Scope({}, set()).expression(text), 0.7) == pytest.approx(eval(text, {"t": 0.7}))


def test_where_ignores_the_branch_that_is_not_taken():
    tree = Scope({}, set()).expression("where(t > 1, sqrt(t - 1), 7)")
    np.testing.assert_array_equal(evaluate(tree, np.array([0.0, 5])), [7, 2])


def test_choices_are_listed_once():
    with pytest.raises(InputError, match=r"Choose from: first, pi, t\.$"):
        number("first * qqqq", first=1)
