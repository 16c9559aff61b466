import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdsbr import InputError
from rdsbr.model.reactions import parse_reaction


def parse(text):
    return [(one.reactants, one.products, one.rate) for one in parse_reaction("r", text, ["A", "B", "ES", "e2"])]


COEFFICIENTS = st.dictionaries(st.sampled_from(["A", "ES", "e2"]), st.integers(1, 3), max_size=2)
SIDES = COEFFICIENTS.filter(lambda side: sum(side.values()) <= 3)


@given(SIDES, SIDES, st.data())
def test_every_spelling_means_the_same(left, right, data):
    def spell(side):
        if not side:
            return data.draw(st.sampled_from(["0", "∅", ""]))
        forms = [[f"{n} {name}", f"{n}{name}", f"{n}*{name}", " + ".join([name] * n)] for name, n in side.items()]
        return "+".join(data.draw(st.sampled_from(options)) for options in forms)

    forward = data.draw(st.sampled_from(["->", "-->", " → ", "=>"]))
    both = data.draw(st.sampled_from(["<->", " <=> ", "⇌", "<-->"]))
    assert parse(f"{spell(left)}{forward}{spell(right)} @ t<1") == [(left, right, "t<1")]
    assert parse(f"{spell(left)}{both}{spell(right)}@max(1, 2), 3") == [(left, right, "max(1, 2)"), (right, left, "3")]


@given(st.text("AB02 +-><=@,*→.", max_size=16))
def test_any_text_parses_or_is_refused(text):
    try:
        assert all(sum(reactants.values()) <= 3 for reactants, _, _ in parse(text))
    except InputError as error:
        assert str(error).endswith((".", "?"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A + es -> B @ 1", "Did you mean 'ES'"),
        ("A[up] -> B @ 1", "cannot read"),
        ("A -> B", "needs one rate"),
        ("A <-> B @ 1", "needs two rates"),
        ("A -> B @ 0,5", "decimals with a point"),
        ("A -> B -> ES @ 1", "one arrow"),
        ("1.5 A -> B @ 1", "whole number"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)
