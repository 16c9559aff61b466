"""The three modes of the cross-check: quick, thorough (marked slow) and long (chosen by an option)."""

import itertools
import time

import hypothesis
import pytest

THOROUGH = 3  # times the examples of the quick mode
ROUND = 100  # examples from each seed, when the long mode runs for a given time


def pytest_generate_tests(metafunc):
    if "explore" in metafunc.fixturenames:
        options = metafunc.config.option
        is_long = options.crosscheck_minutes or options.crosscheck_examples
        modes = ["long"] if is_long else ["quick", pytest.param("thorough", marks=pytest.mark.slow)]
        metafunc.parametrize("explore", modes, indirect=True)


def rounds(mode, options, quick_examples):
    """Yield the seed and the number of examples of each run of Hypothesis."""
    seed = options.crosscheck_seed
    if mode == "quick":
        yield seed, quick_examples
    elif mode == "thorough":
        yield seed + 1, THOROUGH * quick_examples
    elif options.crosscheck_examples:
        yield seed, options.crosscheck_examples
    else:
        end = time.monotonic() + 60 * options.crosscheck_minutes
        for number in itertools.count():
            yield seed + number, ROUND
            if time.monotonic() > end:
                return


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
                test = request.node.nodeid.partition("[")[0]
                failure.add_note(f"To repeat: pytest {test} --crosscheck-seed {seed} --crosscheck-examples {examples}")
                raise

    return run
