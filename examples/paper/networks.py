"""The three networks of Harsh and Sollich (2023), and their solutions in the paper's own scheme."""

import warnings
from functools import cache

import numpy as np

import rdsbr

STEPS = 1000
_BASELINE = ["0 <-> A @ 1, 1"]
NETWORKS = {  # initial means, reactions, duration
    "coagulation": ({"A": 4 / 3}, [*_BASELINE, "2 A -> A @ k3"], 2),
    "branching": ({"A": 4 / 3}, [*_BASELINE, "2 A <-> A @ k3, k3"], 4),
    "binding": (
        {"A": 4 / 3, "B": 2, "C": 1},
        ["0 <-> A @ 4, 3", "0 <-> B @ 4, 2", "0 <-> C @ 3, 3", "A + B -> C @ k3"],
        1,
    ),
}
warnings.simplefilter("ignore", rdsbr.RdsbrWarning)


def model(name, k3=1):
    initial, reactions, _ = NETWORKS[name]
    return rdsbr.Model({key: {"initial": value} for key, value in initial.items()}, reactions, parameters={"k3": k3})


@cache
def solve(name, method, k3=1, t_end=None, steps=STEPS, sources=()):
    """101 samples, NaN after a closure has broken down. With steps=None, by the adaptive scheme."""
    t_end = t_end or NETWORKS[name][2]
    scheme = {"scheme": "euler", "dt": t_end / steps} if steps and method != "cme" else {}
    try:
        return rdsbr.simulate(model(name, k3), method=method, t_end=t_end, samples=101, response_from=sources, **scheme)
    except rdsbr.RunError as failure:
        return failure.partial.reindex(time=np.linspace(0, t_end, 101))


def deviation(name, method, k3=1, t_end=None, steps=STEPS):
    """(estimate - exact) / exact, by time and species."""
    return solve(name, method, k3, t_end, steps).mean_count / solve(name, "cme", k3, t_end).mean_count - 1


def epsilon(*arguments):
    """The paper's error: the absolute deviation, averaged over time and species. NaN if the run broke down."""
    return float(abs(deviation(*arguments)).mean(skipna=False))
