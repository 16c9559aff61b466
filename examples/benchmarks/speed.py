"""Speed at equal accuracy, and the chart of error against CPU time.

    python examples/benchmarks/speed.py [--quick]

A method with the mean-square error e^2 is matched by N = variance / e^2 sampled runs. The ratio is N
times the CPU time of one run of the fastest sampler, over the method's CPU time as a whole process.
--quick leaves out the three-dimensional and fast-diffusion cases.
"""

import sys
import time

import numpy as np
import scaling
from common import OUTPUT, machine, run, stripes, table
from matplotlib.figure import Figure
from truth import Truth

import rdsbr


def our_sampler(path, runs, diffusion=1):
    """The CPU time of one run, and events per second: the best of four ensembles, after one that loads the kernel."""
    model, timings = rdsbr.load(path).with_parameters({"D": diffusion}), []
    for seed in range(5):
        started = time.process_time()
        result = rdsbr.simulate(model, method="ssa", runs=runs, seed=seed, threads=1)
        timings.append((time.process_time() - started) / runs)
    return min(timings[1:]), result.attrs["events"] / runs / min(timings[1:])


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
        timings.append((seconds, simulator.num_steps() / seconds))
    return min(timings)


def compare(row, case, truth, seconds_per_run, timing):
    """Print a row, and return the point for the chart. The last ratio is two standard errors lower."""
    accuracy, result = truth.accuracy(timing.result), timing.result
    needed = truth.variance / accuracy.square if accuracy.square > 2 * accuracy.noise else np.nan
    ratios = [f"{runs * seconds_per_run / timing.cpu:,.0f}" for runs in (needed, truth.variance / accuracy.at_most)]
    error, per_compartment = (np.sqrt(max(accuracy.square, 0)), timing.peak / result.mean_count[0, 0].size / 1e3)
    row(
        case,
        result.method,
        timing.cpu,
        f"{timing.peak / 1e6:.0f}",
        f"{per_compartment:.0f}",
        error,
        f"{needed:,.0f}",
        *ratios,
    )
    return timing.cpu, error


def chart(points, samplers, truth, measured):
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes, runs = figure.subplots(), np.logspace(0, 6.3, 50)
    for (name, seconds), colour in zip(samplers.items(), ("#000000", "#999999"), strict=False):
        axes.loglog(
            runs * seconds,
            np.sqrt(truth.variance / runs),
            "--",
            color=colour,
            label=f"{name}, extrapolated from one run's time",
        )
    axes.loglog(*np.transpose(measured), "o", color="#000000", label="ssa, measured")
    for (name, line), colour in zip(points.items(), ("#E69F00", "#009E73", "#CC79A7", "#0072B2"), strict=True):
        axes.loglog(
            *np.transpose(line),
            "s-",
            color=colour,
            label=f"{name}, measured" + " at three tolerances" * (len(line) > 1),
        )
    axes.set(
        xlabel="CPU time (s)",
        ylabel="root-mean-square error (molecules per compartment)",
        title="stripes, 64 × 64, one thread",
    )
    axes.set(xlim=(0.1, 1e5), ylim=(5e-4, 0.6))
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(OUTPUT / "speed.png", dpi=130)


def main():
    print(machine())
    flat, cube = stripes(64, 64), stripes(32, 32, 32)
    for method in ("sbr-m", "pair", "ssa"):  # compile
        run(stripes(16, 8), "--method", method, "--runs", 2)
    truth = Truth(flat, 16_000)
    # In turns, so that a busy spell of the machine cannot favour one side.
    ours, theirs, solves = zip(*((our_sampler(flat, 64), meso_sampler(), run(flat)) for _ in range(5)), strict=True)
    samplers = {"ssa": min(ours)} | ({"E-Cell4 meso": min(theirs)} if theirs[0] else {})
    best = min(solves, key=lambda timing: timing.cpu)
    row = table("Sampler", "Seconds for one run", "Events per second")
    for name, figures in samplers.items():
        row(name, *figures)
    seconds = min(figures[0] for figures in samplers.values())
    row = table("Case", "Method", "CPU s", "Peak MB", "kB each", "RMS error", "Runs to match", "Ratio", "At least")
    points = {
        method: [compare(row, "stripes", truth, seconds, run(flat, "--method", method))]
        for method in ("mak", "pair", "kirkwood")
    }
    points["sbr-m"] = [
        compare(row, "stripes, tol 1e-2", truth, seconds, run(flat, "--tol", 1e-2, repeats=3)),
        compare(row, "stripes", truth, seconds, best),
        compare(row, "stripes, tol 1e-4", truth, seconds, run(flat, "--tol", 1e-4)),
    ]
    if "--quick" not in sys.argv:
        compare(row, "32 x 32 x 32", Truth(cube, 1600), our_sampler(cube, 4)[0], run(cube))
        fast, each = Truth(flat, 4800, diffusion=20), our_sampler(flat, 16, diffusion=20)[0]
        for method in ("sbr-m", "kirkwood"):
            compare(row, "diffusion x 20", fast, each, run(flat, "--method", method, "--set", "D=20"))
    sampled = [run(flat, "--method", "ssa", "--runs", runs, "--seed", 99) for runs in (30, 300, 3000)]
    centre = np.tile(truth.means.mean(axis=0), (4, 8))
    measured = [(one.cpu, np.sqrt(((one.result.mean_count.values[1:] - centre) ** 2).mean())) for one in sampled]
    chart(points, {name: figures[0] for name, figures in samplers.items()}, truth, measured)
    scatter = truth.means.mean(axis=(3, 4)).var(axis=0, ddof=1).mean() * 16_000 / len(truth.means)
    needed = scatter / truth.total_square(best.result)
    print(f"\nFor whole-grid averages, {needed:.0f} runs ({needed * seconds:.2g} s) match SBR-M ({best.cpu:.2g} s).")
    scaling.main()


if __name__ == "__main__":
    main()
