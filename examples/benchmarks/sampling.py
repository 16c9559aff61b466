"""The sampler's speed, the gain and cost of `guided`, and `check` on the cell models.

python examples/benchmarks/sampling.py
"""

import sys
import time
from pathlib import Path
from unittest.mock import patch

from common import STRIPES, machine, table

import rdsbr
from rdsbr.solvers.sampling import walkers

EXAMPLES = Path(__file__).parents[1]
CHECKED = ("hes1", "mapk", "cylinder", "ip3r", "bimolecular")


def events_per_second(model, runs):
    seconds, result = timed(model, method="ssa", runs=runs)
    return result.events / seconds


def speed():
    row = table("Model", "Million events per CPU second", "The same without walkers")
    cells = {name: (EXAMPLES / "cells" / f"{name}.toml", 8) for name in ("hes1", "mapk")}
    for name, (path, runs) in {"stripes": (STRIPES, 128), **cells}.items():
        model = rdsbr.load(path)
        turns = []
        for _ in range(3):  # the first compiles
            with patch.object(walkers, "_WORTHWHILE", 0):
                without = events_per_second(model, runs)
            turns.append((events_per_second(model, runs), without))
        row(name, *(max(rates) / 1e6 for rates in zip(*turns, strict=True)))


def timed(model, **options):
    started = time.process_time()
    result = rdsbr.simulate(model, threads=1, seed=1, **options)
    return time.process_time() - started, result


def gains():
    stripes = rdsbr.load(STRIPES)
    cases = {
        "ring": (rdsbr.load(EXAMPLES / "ring.toml"), 20_000),
        "stripes": (stripes, 500),
        "stripes, diffusion × 20": (stripes.with_parameters({"D": 20}), 64),
        **{name: (rdsbr.load(EXAMPLES / "cells" / f"{name}.toml"), 64) for name in ("hes1", "mapk", "lotka")},
    }
    row = table("Model", "Runs", "Gain in a compartment", "Gain in a total", "Time over that of `ssa`")
    for name, (model, runs) in cases.items():
        timed(model, method="guided", runs=2)  # compiles
        turns = [[timed(model, method=method, runs=runs) for method in ("ssa", "guided")] for _ in range(2)]
        plain, guided = (min(repeats, key=lambda timing: timing[0]) for repeats in zip(*turns, strict=True))
        result = guided[1].sel(total=guided[1].species.values).isel(time=slice(1, None))
        totals = result.total_variance.sum("time") / (runs * result.total_standard_error**2).sum("time")
        row(name, f"{runs:,}", result.gain, float(totals.min()), f"{guided[0] / plain[0]:.1f}")


def checks():
    row = table("Model", "Seconds", "Runs", "Verdict", "Widest interval")
    for name in CHECKED:
        started = time.perf_counter()
        found = rdsbr.check(rdsbr.load(EXAMPLES / "cells" / f"{name}.toml"), seed=1)
        species, error = max(found.errors.items(), key=lambda item: item[1].high)
        row(name, f"{time.perf_counter() - started:.0f}", found.runs, found.verdict, f"`{species}`: {error}")
        print(found, file=sys.stderr)


if __name__ == "__main__":
    print(machine())
    speed()
    gains()
    checks()
