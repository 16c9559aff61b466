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


def medians(turns):
    return {key: float(np.median([turn[key] for turn in turns])) for key in turns[0]}


def compared(row, name, old, new):
    row(name, old, new, old / new)


def grid(trees):
    def fresh(tree, threads):
        with probe(tree) as measure:
            return measure("solve", threads)

    def two_at_once():
        with ThreadPoolExecutor(2) as pool:
            return medians(list(pool.map(fresh, [ROOT] * 2, [1] * 2)))

    turns = [[fresh(tree, 1) for tree in trees] + [fresh(ROOT, 2), two_at_once()] for _ in range(3)]
    old, new, two, crowded = map(medians, zip(*turns, strict=True))
    row = table("stripes, 128 × 128", "Before", "Now", "Ratio")
    compared(row, "The solve, s", old["seconds"], new["seconds"])
    compared(row, "Without the variances of totals, s", *(one["seconds"] - one["totals"] for one in (old, new)))
    compared(row, "History, GB", old["history"] / 1e9, new["history"] / 1e9)
    compared(row, "Peak memory, GB", old["peak"] / 1e9, new["peak"] / 1e9)
    row = table("Now", "One thread", "Two threads", "Ratio")
    compared(row, "The solve, s", new["seconds"], two["seconds"])
    compared(row, "Without the variances of totals, s", *(one["seconds"] - one["totals"] for one in (new, two)))
    compared(row, "What the machine allows: half of two solves at once, s", new["seconds"], crowded["seconds"] / 2)


def well_mixed(trees):
    with probe(trees[0]) as before, probe(trees[1]) as now:
        old, new = map(medians, zip(*((before("well_mixed"), now("well_mixed")) for _ in range(60)), strict=True))
    row = table("A + B -> C, well mixed", "Before", "Now", "Ratio")
    compared(row, "The solve, ms", 1e3 * old["solve"], 1e3 * new["solve"])
    compared(row, "All of `simulate`, ms", 1e3 * old["seconds"], 1e3 * new["seconds"])


def mass_action(trees):
    row = table("Mass action on stripes, s", "Before", "Now", "Ratio")
    with probe(trees[0]) as before, probe(trees[1]) as now:
        for method in ("mak", "pair", "ssa"):
            turns = [(before("method", method), now("method", method)) for _ in range(6)]
            compared(row, method, *(medians(side[1:])["seconds"] for side in zip(*turns, strict=True)))


def first_run(trees):
    """With nothing compiled."""

    def seconds(tree):
        with TemporaryDirectory() as empty:
            settings = {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": empty}
            return command("run", stripes(16, 8), environment=settings).wall

    row = table("Whole process", "Before", "Now", "Ratio")
    compared(row, "The first run on a small grid, s", *np.min([list(map(seconds, trees)) for _ in range(2)], axis=0))


def client(trees):
    row = table("Eight workers, for a step", "Before", "Now", "Ratio")
    with ExitStack() as stack:
        addresses = [stack.enter_context(dask_commands([[]] * 8, environment=environment(tree))) for tree in trees]
        sides = list(zip([stack.enter_context(probe(tree)) for tree in trees], addresses, strict=True))
        for side in (32, 128):
            turns = [[measure("client", address, side) for measure, address in sides] for _ in range(2)]
            old, new = map(medians, zip(*turns, strict=True))
            for name, key, scale in (
                ("time, ms", "seconds", 1e3),
                ("the client's CPU, ms", "cpu", 1e3),
                ("the same with its start and output, ms", "whole", 1e3),
                ("the client's traffic, kB", "bytes", 1e-3),  # a difference of two runs, so near 0 it is noise
            ):
                compared(row, f"{side} × {side}: {name}", scale * old[key], scale * new[key])


if __name__ == "__main__":
    print(machine())
    commit, *names = sys.argv[1:] or ["73113f4"]
    for name in names or ["grid", "well_mixed", "mass_action", "first_run", "client"]:
        globals()[name]([exported(commit), ROOT])
