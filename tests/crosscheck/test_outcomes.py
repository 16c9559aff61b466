"""A run ends in a result, an InputError or a RunError, whatever its options, and also if its model has a mistake."""

import copy
import math
import tempfile
from collections import Counter
from pathlib import Path
from pprint import pformat

import numpy as np
from crosscheck.generator import descriptions, some_of, spellings
from crosscheck.rendering import Rendering, build_model
from crosscheck.running import METHODS, is_affordable
from hypothesis import assume, note
from hypothesis import strategies as st

import rdsbr

DELETED = "(deleted)"
REQUIRED = ("couplings", "shape")  # Python itself refuses a call that lacks one of these arguments
WRONG_VALUES = [DELETED, 0, -1, 0.5, 1e-300, math.nan, math.inf, True, "", "t", "x", "1 um", "1 / 0", [], [1, 2], {}]


@st.composite
def options(draw, rendering):
    """Draw options in any combination, with no regard for whether the method takes them."""
    choices = [
        {"response_from": rendering.response_from or [0]},
        {"well_mixed": True},
        {"scheme": "euler", "dt": rendering.time(0.25)},
        {"radius": draw(st.sampled_from([0, 1, 100]))},
        {"regions": draw(st.sampled_from([2, 3, 50]))},
        {"threads": 2},
        {"self_energy": "full"},
        {"trajectories": 2},
        {"tol": 0.1},
        {"max_steps": 3},
        {"max_memory": "1MB"},
        {"checkpoint": "saved"},
        {"output": draw(st.sampled_from(["result.nc", "result.csv", "result.zarr", "result.pvd"]))},
    ]
    result = {"threads": 1, "tol": 1e-2, "runs": 20, "seed": 1}
    for choice in draw(st.lists(st.sampled_from(choices), max_size=3)):
        result |= choice
    return result


def paths_in(table):
    """Yield the keys that lead to each entry of nested tables and lists."""
    for key in table if isinstance(table, dict) else range(len(table)):
        if isinstance(table[key], dict | list):
            yield from ((key, *path) for path in paths_in(table[key]))
        yield (key,)


@st.composite
def with_a_mistake(draw, rendering):
    """Draw the keywords of a model with one entry left out, or with a wrong value or a name in its place."""
    keywords = copy.deepcopy(rendering.keywords)
    *parents, key = draw(st.sampled_from([path for path in paths_in(keywords) if len(path) > 1]))
    table = keywords
    for parent in parents:
        table = table[parent]
    names = [names[0] for names in rendering.names.values()]
    table[key] = draw(st.sampled_from([*WRONG_VALUES, *names]))
    if table[key] is DELETED:
        assume(key not in REQUIRED)
        del table[key]
    return keywords


def outcome_of(keywords, options):
    """Return how a run ended. Any other exception than rdsbr's two is passed on."""
    with tempfile.TemporaryDirectory() as folder:
        options = options | {key: Path(folder) / options[key] for key in options.keys() & {"checkpoint", "output"}}
        try:
            model = build_model(keywords)
            if not is_affordable(model, {key: value for key, value in options.items() if key != "output"}):
                return "too dear"
            result = rdsbr.simulate(model, **options)
        except (rdsbr.InputError, rdsbr.RunError) as error:
            return type(error).__name__
        assert result.complete
        assert np.isfinite(result.total_mean).all()
    return "result"


def test_any_options_end_in_a_result_or_a_clear_error(explore):
    outcomes = Counter()

    def holds(description, spelling, methods, data):
        rendering = Rendering(description, spelling)
        note(pformat(rendering.keywords, width=120, sort_dicts=False))
        for method in methods:
            chosen = data.draw(options(rendering), label=method)
            outcomes[outcome_of(rendering.keywords, chosen | {"method": method})] += 1

    methods = some_of(["auto", *METHODS], 4)
    explore(holds, 12, description=descriptions(), spelling=spellings(), methods=methods, data=st.data())
    assert outcomes["result"] > outcomes.total() / 4


def test_a_model_with_a_mistake_ends_in_a_result_or_a_clear_error(explore):
    outcomes = Counter()

    def holds(description, spelling, method, data):
        rendering = Rendering(description, spelling)
        for _ in range(5):
            keywords = data.draw(with_a_mistake(rendering))
            outcomes[outcome_of(keywords, {"method": method, "threads": 1, "tol": 1e-2, "runs": 20, "seed": 1})] += 1

    method = st.sampled_from(METHODS)
    explore(holds, 12, description=descriptions(), spelling=spellings(), method=method, data=st.data())
    assert outcomes["result"] and outcomes["InputError"]
