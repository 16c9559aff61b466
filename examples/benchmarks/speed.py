"""Speed at equal accuracy, and the chart of error against CPU time.

    python examples/benchmarks/speed.py [--quick]

A method with the mean-square error e^2 is matched by N = variance / e^2 sampled runs. The ratio is N
times the CPU time of one run of the fastest sampler, over the method's CPU time as a whole process.
The ratio against guided sampling takes its variance and its time for a run in the same way.
--quick leaves out the three-dimensional and fast-diffusion cases.
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from common import OUTPUT, machine, run, stripes, table
from matplotlib.figure import Figure
from truth import Truth

import rdsbr

TRUTH_RUNS = 4096  # guided


class Sampler(NamedTuple):
    seconds: float  # of CPU time, for one run
    events_per_second: float
    gain: float = 1.0


def our_sampler(path, runs, method="ssa", diffusion=1):
    """What one more run costs, from ensembles of `runs` and of a quarter as many. A first one loads the kernels."""
    model = rdsbr.load(path).with_parameters({"D": diffusion})
    seconds = []
    for size in (2, runs // 4, runs):
        started = time.process_time()
        result = rdsbr.simulate(model, method=method, runs=size, seed=size, threads=1)
        seconds.append(time.process_time() - started)
    each = (seconds[2] - seconds[1]) / (runs - runs // 4)
    return Sampler(each, result.attrs["events"] / runs / each, mean_gain(result))


def mean_gain(result):
    """Over all species, as the error is."""
    return float(result.variance[1:].mean() / (result.standard_error[1:] ** 2).mean() / result.runs)


def both_samplers(path, runs, diffusion=1):
    return [our_sampler(path, runs, method, diffusion) for method in ("ssa", "guided")]


def meso_sampler():
    """The same for E-Cell4, or None. It takes no rates that vary in space, so its sources have their average."""
    try:
        from ecell4_base import core, meso
    except ImportError:
        return None
    network, species = core.NetworkModel(), {name: core.Species(name, 0, 1.0) for name in "ABC"}
    for one, made, lost in zip(species.values(), (4, 4, 3), (3, 2, 3), strict=True):
        network.add_species_attribute(one)
        network.add_reaction_rule(core.create_synthesis_reaction_rule(one, made))
        network.add_reaction_rule(core.create_degradation_reaction_rule(one, lost))
    network.add_reaction_rule(core.create_binding_reaction_rule(*species.values(), 10))
    timings = []
    for seed in range(4):
        world = meso.World(core.Real3(64, 64, 1), core.Integer3(64, 64, 1), core.GSLRandomNumberGenerator(seed))
        world.bind_to(network)
        for one, density in zip(species.values(), (4 / 3, 2, 1), strict=True):
            world.add_molecules(one, round(4096 * density))
        simulator, started = meso.Simulator(world, network), time.process_time()
        simulator.run(1.0)
        seconds = time.process_time() - started
        timings.append(Sampler(seconds, simulator.num_steps() / seconds))
    return min(timings)


def compare(row, case, truth, samplers, timing):
    """Print a row, and return the point for the chart. After each ratio comes one two standard errors lower."""
    accuracy = truth.accuracy(timing.result)
    result = timing.result
    needed = truth.variance / accuracy.square if accuracy.square > 2 * accuracy.noise else np.nan
    ratios = [
        f"{runs * sampler.seconds / sampler.gain / timing.cpu:,.3g}"
        for sampler in samplers
        for runs in (needed, truth.variance / accuracy.at_most)
    ]
    error = np.sqrt(max(accuracy.square, 0))
    row(case, result.method, timing.cpu, f"{timing.peak / 1e6:.0f}", error, f"{needed:,.0f}", *ratios)
    return timing.cpu, error


def chart(points, samplers, truth, measured):
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    axes = figure.subplots()
    runs = np.logspace(0, 6.3, 50)
    colours = {"ssa": "#000000", "guided": "#D55E00", "E-Cell4 meso": "#999999"}
    for name, sampler in samplers.items():
        errors = np.sqrt(truth.variance / sampler.gain / runs)
        axes.loglog(runs * sampler.seconds, errors, "--", color=colours[name], label=f"{name}, extrapolated")
    for name, line in measured.items():
        axes.loglog(*np.transpose(line), "o", color=colours[name], label=f"{name}, measured")
    for (name, line), colour in zip(points.items(), ("#E69F00", "#009E73", "#CC79A7", "#0072B2"), strict=True):
        label = f"{name}, measured" + " at three tolerances" * (len(line) > 1)
        axes.loglog(*np.transpose(line), "s-", color=colour, label=label)
    axes.set(
        xlabel="CPU time (s)",
        ylabel="root-mean-square error (molecules per compartment)",
        title="stripes, 64 × 64, one thread",
    )
    axes.set(xlim=(0.1, 1e5), ylim=(5e-4, 0.6))
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(OUTPUT / "speed.png", dpi=130)


def measured_errors(flat, truth, method, sizes):
    centre = np.tile(truth.means.mean(axis=0), (4, 8))
    sampled = [run(flat, "--method", method, "--runs", runs, "--seed", 99) for runs in sizes]
    return [(one.cpu, np.sqrt(((one.result.mean_count.values[1:] - centre) ** 2).mean())) for one in sampled]


def main():
    print(machine())
    flat = stripes(64, 64)
    for method in ("sbr-m", "pair", "guided"):  # compile
        run(flat, "--method", method, "--runs", 2)
    truth = Truth(flat, TRUTH_RUNS)
    # In turns, so that a busy spell of the machine cannot favour one side.
    turns = [(*both_samplers(flat, 512), meso_sampler(), run(flat)) for _ in range(3)]
    *columns, solves = zip(*turns, strict=True)
    samplers = {name: min(one) for name, one in zip(("ssa", "guided", "E-Cell4 meso"), columns, strict=True) if one[0]}
    best = min(solves, key=lambda timing: timing.cpu)
    row = table("Sampler", "Seconds for one run", "Events per second", "Gain")
    for name, figures in samplers.items():
        row(name, *figures)
    rivals = [min(one for name, one in samplers.items() if name != "guided"), samplers["guided"]]
    ratios = ("Against plain", "At least", "Against guided", "At least")
    row = table("Case", "Method", "CPU s", "Peak MB", "RMS error", "Runs to match", *ratios)
    points = {
        method: [compare(row, "stripes", truth, rivals, run(flat, "--method", method, repeats=2))]
        for method in ("mak", "pair", "kirkwood")
    }
    points["sbr-m"] = [
        compare(row, "stripes, tol 1e-2", truth, rivals, run(flat, "--tol", 1e-2, repeats=2)),
        compare(row, "stripes", truth, rivals, best),
        compare(row, "stripes, tol 1e-4", truth, rivals, run(flat, "--tol", 1e-4)),
    ]
    sizes = {"ssa": (30, 300, 1000), "guided": (30, 300, 1000)}
    chart(points, samplers, truth, {name: measured_errors(flat, truth, name, runs) for name, runs in sizes.items()})
    totals = rdsbr.simulate(rdsbr.load(flat), method="ssa", runs=400, seed=1).total_variance[1:].mean()
    needed = float(totals) / 64**4 / truth.total_square(best.result)
    print(f"\nFor whole-grid averages, {needed:.0f} plain runs ({needed * rivals[0].seconds:.2g} s) match SBR-M.")
    if "--quick" not in sys.argv:
        row = table("Case", "Method", "CPU s", "Peak MB", "RMS error", "Runs to match", *ratios)
        cube = stripes(32, 32, 32)
        compare(row, "32 x 32 x 32", Truth(cube, 256), both_samplers(cube, 64), run(cube))
        fast = Truth(flat, 512, diffusion=20)
        rivals = both_samplers(flat, 128, diffusion=20)
        for method in ("sbr-m", "kirkwood"):
            compare(row, "diffusion x 20", fast, rivals, run(flat, "--method", method, "--set", "D=20"))


if __name__ == "__main__":
    main()
