"""A result does not depend on how its model is written, or on whether the run was stopped and resumed."""

import itertools
import re
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import replace

import pytest
from crosscheck.comparing import assert_samples_agree, assert_within_tolerance
from crosscheck.description import END
from crosscheck.generator import descriptions, some_of, spellings
from crosscheck.rendering import Rendering, Spelling, build_model
from crosscheck.running import (
    METHODS,
    TOLERANCE,
    arrays_of,
    default_options,
    is_resumable,
    is_sampler,
    run,
    run_unless_it_breaks_down,
)
from hypothesis import strategies as st

import rdsbr
from rdsbr.solvers.checkpoints import Checkpoints
from rdsbr.solvers.moments.lsoda import Lsoda
from rdsbr.solvers.sampling.tally import Tally

RESUMABLE = [method for method in METHODS if is_resumable(method)]
# Two solves may take different steps, and each may then be off by about --tol in the means, and by more otherwise.
OTHER_STEPS = 10 * TOLERANCE
SAME_STEPS = 1e-8


class Crash(BaseException):
    """Stands for the end of the process."""


@contextmanager
def crash_after(steps):
    """Within it, a run dies once it has taken so many steps, or has added so many batches of sampled runs."""
    taken = itertools.count(1)

    def dying(method):
        def counted(*arguments):
            method(*arguments)
            if next(taken) == steps:
                raise Crash

        return counted

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoints, "save_if_due", dying(Checkpoints.save_if_due))
        patch.setattr(Tally, "add", dying(Tally.add))
        yield


@contextmanager
def methods_that_use_lsoda():
    """Yield a set that collects them. LSODA's inner state cannot be saved, so it takes other steps when it resumes."""
    methods, initialise = set(), Lsoda.__init__

    def noted(stepper, *arguments):
        initialise(stepper, *arguments)
        methods.add(stepper.equations.settings.method)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Lsoda, "__init__", noted)
        yield methods


def assert_respelling_changes_nothing(description, spelling, method):
    """Return whether there were results to compare."""
    plain = run_unless_it_breaks_down(description, method)
    if plain is None:
        return False
    respelled = run(description, method, spelling)
    assert respelled is not None, f"{method} takes the model in one spelling only"
    if is_sampler(method):
        assert_samples_agree(respelled.arrays, plain.arrays, description, method)
    else:
        assert_within_tolerance(respelled.arrays, plain.arrays, plain.arrays, OTHER_STEPS, description, method)
    return True


def assert_resumes_after_a_crash(description, method, steps):
    """Return whether the run had got far enough to be resumed."""
    whole = run_unless_it_breaks_down(description, method)
    if whole is None:
        return False
    with tempfile.TemporaryDirectory() as folder, methods_that_use_lsoda() as restarted:
        with suppress(Crash), crash_after(steps):
            run(description, method, checkpoint=folder, checkpoint_every=0)
        resumed = run(description, method, checkpoint=folder)
    allowed = TOLERANCE if method in restarted else SAME_STEPS
    assert_within_tolerance(resumed.arrays, whole.arrays, whole.arrays, allowed, description, method)
    return bool(resumed.attributes.keys() & {"resumed_from", "resumed_runs"})


def is_linear(description):
    return not any(
        len(description.varying(reaction.reactants)) > 1 or (reaction.law and reaction.law.kind != "proportional")
        for reaction in description.reactions
    )


def assert_continues_to_a_later_end(description, method):
    """Return whether the second run went on from the end of the first."""
    whole = run_unless_it_breaks_down(description, method)
    if whole is None:
        return False
    half = {"t_end": Rendering(description, Spelling()).time(END // 2), "samples": description.samples // 2 + 1}
    with tempfile.TemporaryDirectory() as folder:
        first = run(description, method, checkpoint=folder, **half)
        continued = run(description, method, checkpoint=folder)
    names = set(whole.arrays)
    # SBR takes the variances of totals from another closure unless its windows cover the grid (docs/results.md). The
    # windows depend on the end time, and on a nonlinear network the two closures differ.
    borrows_totals = any("total_variance_method" in outcome.attributes for outcome in (whole, first, continued))
    if borrows_totals and not is_linear(description):
        names.remove("total_variance")
    assert_within_tolerance(continued.arrays, whole.arrays, names, OTHER_STEPS, description, method)
    return "resumed_from" in continued.attributes


def test_names_order_and_units_do_not_change_a_result(explore):
    compared = []

    def holds(description, spelling, methods):
        compared.extend(assert_respelling_changes_nothing(description, spelling, method) for method in methods)

    explore(holds, 8, description=descriptions(), spelling=spellings(), methods=some_of(METHODS, 3))
    assert sum(compared) > len(compared) / 4


def test_a_prepared_solver_agrees_with_simulate_at_other_parameter_values(explore):
    compared = []

    def holds(description, method):
        rendering = Rendering(description, Spelling())
        direct = run_unless_it_breaks_down(description, method)
        if direct is None:
            return
        # The solver is prepared with every reaction at half its speed, and then solves at the true speed.
        written = rendering.keywords["reactions"]
        reactions = {name: re.sub(r"@ (flux\()?", r"\g<0>speed * ", text) for name, text in written.items()}
        parameters = rendering.keywords["parameters"] | {"speed": 0.5}
        model = build_model(rendering.keywords | {"reactions": reactions, "parameters": parameters})
        solver = rdsbr.prepare(model, **default_options(rendering, method, runs=200))
        arrays = arrays_of(solver.solve(set={"speed": 1}), rendering)
        if is_sampler(method):
            assert_samples_agree(arrays, direct.arrays, description, method)
        else:
            assert_within_tolerance(arrays, direct.arrays, direct.arrays, OTHER_STEPS, description, method)
        compared.append(method)

    explore(holds, 8, description=descriptions(), method=st.sampled_from(METHODS))
    assert compared


def test_resuming_after_a_crash_gives_the_uninterrupted_result(explore):
    resumed = []

    def holds(description, method, steps):
        resumed.append(assert_resumes_after_a_crash(description, method, steps))

    steps = st.sampled_from([2, 3, 5, 12])
    explore(holds, 6, description=descriptions(), method=st.sampled_from(RESUMABLE), steps=steps)
    assert any(resumed)


def test_a_later_end_continues_a_finished_run(explore):
    continued = []

    def holds(description, method):
        early = tuple(tick for tick in description.response_from if tick <= END // 2)
        continued.append(assert_continues_to_a_later_end(replace(description, response_from=early), method))

    closures = st.sampled_from([method for method in RESUMABLE if not is_sampler(method)])
    explore(holds, 8, description=descriptions(), method=closures)
    assert any(continued)
