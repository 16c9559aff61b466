"""The published cell models at default settings: method, time, memory, and error against sampling.

    python examples/benchmarks/cells.py [SECONDS] [NAME ...]

Guided sampling gets about SECONDS of CPU time for each model (120). The
errors are those of totals, for the worst total among those that sampling resolves to 5%.
"""

import sys
from pathlib import Path

import numpy as np
from common import OUTPUT, machine, run, table
from matplotlib.figure import Figure

import rdsbr
from rdsbr.solvers import catalogue
from rdsbr.solvers.sampling.cost_model import SamplingCostModel
from rdsbr.workflows.planning import plan
from rdsbr.workflows.request import read_request

CELLS = Path(__file__).parents[1] / "cells"
RESOLVED = 0.05
# Each model, and the total in its picture.
SHOWN = {
    "hes1": "nuclear_protein",
    "mapk": "doubly_phosphorylated",
    "cylinder": "A_past_the_middle",
    "bimolecular": "C",
    "ip3r": "cytosolic_Ca",
    "lotka": "fox",
    "polarisome": "Spa2_at_the_pole",
}


def planned(model, method):
    request = read_request(model, {"method": method})
    return request.problem, plan(request, method)


def sampled(path, seconds):
    """Kept on disk, since it takes minutes."""
    file = OUTPUT / f"guided-{path.stem}-{seconds:g}.nc"
    if not file.exists():
        model = rdsbr.load(path)
        each = SamplingCostModel(*planned(model, "guided")).run_seconds
        result = rdsbr.simulate(model, method="guided", runs=max(int(seconds / each), 16), seed=1)
        rdsbr.save_result(result.drop_vars(["concentration", "standard_error"], errors="ignore"), file)
    return rdsbr.open_result(file)


def worst(values, exact, standard_error):
    """The name, error and expected noise of the total with the largest error."""
    size = exact[1:].mean("time").where(lambda mean: mean > 1e-3)
    error = abs(values - exact)[1:].mean("time") / size
    noise = np.sqrt(2 / np.pi) * standard_error[1:].mean("time") / size
    name = error.idxmax().item()
    return name, float(error.sel(total=name)), float(noise.sel(total=name))


def errors(result, truth):
    """Of the mean and of the standard deviation, as text."""
    spread = truth.total_standard_error[1:].mean("time")
    resolved = truth.total[spread < RESOLVED * truth.total_mean[1:].mean("time")]
    result, truth = result.sel(total=resolved), truth.sel(total=resolved)
    deviation = np.sqrt(truth.total_variance.clip(0))
    runs = 1 / (1 / truth.runs + 1 / result.attrs.get("runs", np.inf))
    noise = np.hypot(truth.total_standard_error, result.get("total_standard_error", 0))
    means = worst(result.total_mean, truth.total_mean, noise)
    deviations = worst(np.sqrt(result.total_variance.clip(0)), deviation, deviation / np.sqrt(2 * runs))
    return [f"{error:.1%} of `{name}` ({noise:.1%})" for name, error, noise in (means, deviations)]


def estimate(path, result):
    """What the solver expected to take."""
    if "runs" in result.attrs:
        return f"{SamplingCostModel(*planned(rdsbr.load(path), result.method)).seconds(result.runs):.0f}"
    return f"{catalogue.estimate(*planned(rdsbr.load(path), result.method)).seconds:.0f}"


def main(seconds, names):
    print(machine())
    row = table(
        "Model",
        "Method",
        "Estimate, s",
        "CPU s",
        "Times `mak`",
        "Peak MB",
        "Runs",
        "Mean",
        "Standard deviation",
        "Mean of `mak`",
    )
    figure = Figure(figsize=(12, 3 * -(-len(names) // 4)), layout="constrained")
    for index, name in enumerate(names, 1):
        path = CELLS / f"{name}.toml"
        truth = sampled(path, seconds)
        plain, chosen = run(path, "--method", "mak"), run(path, "--seed", 2)
        method = chosen.result.method + (f", {chosen.result.runs} runs" if "runs" in chosen.result.attrs else "")
        cost = (
            estimate(path, chosen.result),
            f"{chosen.cpu:.0f}",
            f"{chosen.cpu / plain.cpu:.0f}",
            f"{chosen.peak / 1e6:.0f}",
        )
        row(name, method, *cost, truth.runs, *errors(chosen.result, truth), errors(plain.result, truth)[0])
        print(chosen.result.method_reason, chosen.result.warnings, sep="\n", file=sys.stderr)
        axes = figure.add_subplot(-(-len(names) // 4), 4, index)
        results = {"sampled": truth, "default": chosen.result, "mak": plain.result}
        rdsbr.plot(results, kind="totals", species=SHOWN[name], ax=axes)
        axes.set_title(f"{name}: {SHOWN[name].replace('_', ' ')}")
        axes.get_legend().remove()
    figure.legend(axes.lines, results, loc="lower right", bbox_to_anchor=(0.93, 0.2), frameon=False)
    figure.savefig(OUTPUT / "cells.png", dpi=90)


if __name__ == "__main__":
    OUTPUT.mkdir(parents=True, exist_ok=True)
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 120, sys.argv[2:] or list(SHOWN))
