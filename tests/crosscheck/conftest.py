"""The three modes of the cross-check: quick, thorough (marked slow) and long (chosen by an option)."""

import math
import random
import shlex
import time

import hypothesis
import pytest

THOROUGH = 3  # times the examples of the quick mode
# After this many examples Hypothesis turns to small variations of them, so each round starts afresh from a new seed.
ROUND = 10


def pytest_generate_tests(metafunc):
    if "explore" in metafunc.fixturenames:
        options = metafunc.config.option
        is_long = options.crosscheck_minutes or options.crosscheck_examples
        modes = ["long"] if is_long else ["quick", pytest.param("thorough", marks=pytest.mark.slow)]
        metafunc.parametrize("explore", modes, indirect=True)


def rounds(mode, options, quick_examples):
    """Yield the seed and the number of examples of each run of Hypothesis. Each seed follows from the one before."""
    seed, minutes = options.crosscheck_seed, options.crosscheck_minutes
    if mode == "quick":
        left = quick_examples
    elif mode == "thorough":
        seed, left = seed + 1, THOROUGH * quick_examples
    else:
        left = options.crosscheck_examples or math.inf
    end = time.monotonic() + 60 * minutes if minutes else math.inf
    while left > 0 and time.monotonic() < end:
        yield seed, min(left, ROUND)
        seed, left = random.Random(seed).getrandbits(32), left - ROUND


@pytest.fixture
def explore(request):
    """Return a function that tries a property on generated arguments, as often as the mode asks.

    It takes the property, the number of examples in the quick mode, and a strategy for each argument by name.
    """

    def run(holds, quick_examples, **strategies):
        for seed, examples in rounds(request.param, request.config.option, quick_examples):

            @hypothesis.seed(seed)
            @hypothesis.settings(max_examples=examples, report_multiple_bugs=False)
            @hypothesis.given(**strategies)
            def attempt(**arguments):
                holds(**arguments)

            try:
                attempt()
            except Exception as failure:
                test = shlex.quote(request.node.nodeid.replace(f"[{request.param}", "[long"))
                failure.add_note(f"To repeat: pytest {test} --crosscheck-seed {seed} --crosscheck-examples {examples}")
                raise

    return run
