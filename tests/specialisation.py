"""Forces runs to use the specialised kernels or the general ones, and reports which specialised kernels ran.

    with kernels(specialised=True) as usage:
        result = simulate(model, method="kirkwood")
    assert "pair_rhs" in usage.ran

It sees this process only, with its threads, and not the workers of a cluster.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from rdsbr.base.specialisation import kernels as traced_kernels
from rdsbr.base.specialisation.native import compile_cached
from rdsbr.solvers import new_problem
from rdsbr.solvers.catalogue import choose_settings
from rdsbr.solvers.moments.cost_model import MomentCostModel
from rdsbr.solvers.sbr import cost_model, specialised_pass
from rdsbr.workflows import quick_solve

SBR_PASS = "sbr_pass"  # the pass over the history, which is written directly and not traced


@dataclass
class Usage:
    """The names of the kernels that were asked for in their specialised form.

    Attributes:
        ran: Those whose machine code was called.
        declined: Those that the tracer gave up on, so that the general form ran instead.
    """

    ran: set[str] = field(default_factory=set)
    declined: set[str] = field(default_factory=set)

    def watched(self, name, machine_code):
        """Return a stand-in for the machine code that notes each call."""
        if machine_code is None:
            self.declined.add(name)
            return None

        def call(*addresses):
            self.ran.add(name)
            machine_code(*addresses)

        return call


@contextmanager
def kernels(specialised):
    """Within it, every run that has specialised kernels uses them, or none does. It yields a `Usage`.

    SBR has none for one compartment, Euler steps, `sbr-s` or the full self-energy, nor when it keeps no history.
    """
    usage = Usage()

    def of_traced(write, digest, module, name, *form):
        return usage.watched(name, compile_cached(write, digest, module, name, *form))

    def of_pass(*arguments):
        return usage.watched(SBR_PASS, compile_cached(*arguments))

    def general(*arguments, **keywords):
        return replace(choose_settings(*arguments, **keywords), specialised=False)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(MomentCostModel, "should_specialise", lambda costs, radius: specialised)
        for module in (new_problem, quick_solve):  # Their solves only serve the one that is tested.
            patch.setattr(module, "choose_settings", general)
        patch.setattr(cost_model, "_MIN_PAYBACK", 0 if specialised else np.inf)
        patch.setattr(traced_kernels, "compile_cached", of_traced)
        patch.setattr(specialised_pass, "compile_cached", of_pass)
        traced_kernels.specialise.cache_clear()  # it holds machine code that was loaded unwatched
        try:
            yield usage
        finally:
            traced_kernels.specialise.cache_clear()
