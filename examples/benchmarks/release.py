"""This tree against an earlier commit, in turns. Run it in a clone, with that commit's libraries installed too.

python examples/benchmarks/release.py [COMMIT] [grid] [well_mixed] [mass_action] [first_run] [client]
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import OUTPUT, command, dask_commands, machine, stripes, table

ROOT = Path(__file__).resolve().parents[2]


def exported(commit):
    folder = (OUTPUT / commit).resolve()
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit, "rdsbr"], cwd=ROOT, capture_output=True, check=True)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    return folder


def environment(tree):
    return os.environ | {"PYTHONPATH": str(tree)}


@contextmanager
def probe(tree):
    """A function that measures in a process with the rdsbr of this tree."""
    call = [sys.executable, Path(__file__).with_name("probes.py")]
    with subprocess.Popen(call, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment(tree)) as one:

        def measure(*request):
            print(json.dumps(request), file=one.stdin, flush=True)
            return json.loads(one.stdout.readline())

        yield measure


def compared(row, name, first, second, figure):
    """Each side has its figures from every turn. The ratio is the median of those within a turn."""
    values = np.array([list(map(figure, side)) for side in (first, second)])
    row(name, *np.median(values, axis=1).tolist(), float(np.median(values[0] / values[1])))


def scaled(key, factor=1):
    return lambda figures: factor * figures[key]


def without_totals(figures):
    return figures["seconds"] - figures["totals"]


def grid(trees):
    def fresh(tree, threads):
        with probe(tree) as measure:
            return measure("solve", threads)

    def half_of_two_at_once():
        with ThreadPoolExecutor(2) as pool:
            return {"seconds": max(one["seconds"] for one in pool.map(fresh, [ROOT] * 2, [1] * 2)) / 2}

    turns = [[fresh(tree, 1) for tree in trees] + [fresh(ROOT, 2), half_of_two_at_once()] for _ in range(5)]
    old, new, two, crowded = zip(*turns, strict=True)
    row = table("stripes, 128 × 128", "Before", "Now", "Ratio")
    compared(row, "The solve, s", old, new, scaled("seconds"))
    compared(row, "Without the variances of totals, s", old, new, without_totals)
    compared(row, "History, GB", old, new, scaled("history", 1e-9))
    compared(row, "Peak memory, GB", old, new, scaled("peak", 1e-9))
    row = table("Now", "One thread", "Two threads", "Ratio")
    compared(row, "The solve, s", new, two, scaled("seconds"))
    compared(row, "Without the variances of totals, s", new, two, without_totals)
    compared(row, "What the machine allows: half of two solves at once, s", new, crowded, scaled("seconds"))


def in_turns(trees, turns, *request):
    """The figures of each tree, without those of a first turn."""
    with probe(trees[0]) as before, probe(trees[1]) as now:
        return list(zip(*[(before(*request), now(*request)) for _ in range(turns + 1)][1:], strict=True))


def well_mixed(trees):
    sides = in_turns(trees, 150, "well_mixed")
    row = table("A + B -> C, well mixed", "Before", "Now", "Ratio")
    compared(row, "The solve, ms", *sides, scaled("solve", 1e3))
    compared(row, "All of `simulate`, ms", *sides, scaled("seconds", 1e3))


def mass_action(trees):
    row = table("Mass action on stripes, s", "Before", "Now", "Ratio")
    for method in ("mak", "pair", "ssa"):
        compared(row, method, *in_turns(trees, 5, "method", method), scaled("seconds"))


def first_run(trees):
    """With nothing compiled."""

    def seconds(tree):
        with TemporaryDirectory() as empty:
            settings = {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": empty}
            return command("run", stripes(16, 8), environment=settings).wall

    row = table("Whole process", "Before", "Now", "Ratio")
    compared(
        row,
        "The first run on a small grid, s",
        *zip(*[list(map(seconds, trees)) for _ in range(3)], strict=True),
        float,
    )


def client(trees):
    row = table("Eight workers, for a step", "Before", "Now", "Ratio")
    with ExitStack() as stack:
        addresses = [stack.enter_context(dask_commands([[]] * 8, environment=environment(tree))) for tree in trees]
        sides = list(zip([stack.enter_context(probe(tree)) for tree in trees], addresses, strict=True))
        for side in (32, 128):
            turns = [[measure("client", address, side) for measure, address in sides] for _ in range(3)]
            old, new = zip(*turns, strict=True)
            for name, key, scale in (
                ("time, ms", "seconds", 1e3),
                ("the client's CPU, ms", "cpu", 1e3),
                ("the same with its start and output, ms", "whole", 1e3),
                ("the client's traffic, kB", "bytes", 1e-3),  # a difference of two runs, so near 0 it is noise
            ):
                compared(row, f"{side} × {side}: {name}", old, new, scaled(key, scale))


if __name__ == "__main__":
    print(machine())
    commit, *names = sys.argv[1:] or ["73113f4"]
    for name in names or ["grid", "well_mixed", "mass_action", "first_run", "client"]:
        globals()[name]([exported(commit), ROOT])
