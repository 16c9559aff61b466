"""Sets each model of this folder against sampling and mass action, and draws the README's picture.

python examples/gallery/draw.py [FOLDER] [RUNS]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rdsbr

HERE = Path(__file__).parent
# For each model: the arguments of plot for the comparison, and for the closure's own picture.
PICTURES = {
    "fisher_wave": ({"kind": "profile"}, {"kind": "kymograph"}),
    "segregation": ({"kind": "course", "species": "A"}, {"kind": "course", "species": "A", "quantity": "fano"}),
    "anomalous_decay": ({"kind": "course"}, {"kind": "course", "quantity": "fano"}),
    "morphogen": ({"kind": "profile", "quantity": "concentration"}, {"kind": "kymograph", "quantity": "fano"}),
    "readout": ({"kind": "profile", "species": "target"}, {"kind": "profile", "species": "morphogen"}),
    "nuclear_gene": ({"kind": "course", "species": "protein"}, {"kind": "map", "species": "mRNA"}),
    "rod_enzyme": ({"kind": "profile", "species": "S"}, {"kind": "map", "species": "ES"}),
}


def solve(path, runs):
    model = rdsbr.load(path)
    chosen = rdsbr.simulate(model)
    sampled = rdsbr.simulate(model, method="ssa", runs=runs, seed=1)
    return {"ssa": sampled, chosen.method: chosen, "mak": rdsbr.simulate(model, method="mak")}


def share(difference, sampled):
    """Of the sampled mean, for the worst species."""
    others = [dim for dim in difference.dims if dim != "species"]
    return f"{float((abs(difference)[1:].mean(others) / sampled.mean_count[1:].mean(others)).max()):.1%}"


def gallery(folder, runs):
    print("| Model | Method | Its error | Error of `mak` | Sampling noise | Warnings |\n|---|---|---|---|---|---|")
    for name, (comparison, own) in PICTURES.items():
        results = solve(HERE / f"{name}.toml", runs)
        sampled, chosen, mass_action = results.values()
        figure = Figure(figsize=(10, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        rdsbr.plot(results, ax=left, **comparison)
        rdsbr.plot(results if own["kind"] == "course" else chosen, ax=right, **own)
        if name in ("segregation", "anomalous_decay"):
            left.set(xscale="log", yscale="log", xlim=sampled.time[[1, -1]].values, ylim=(0.008, 2))
        figure.savefig(folder / f"{name}.png", dpi=90)
        errors = [share(result.mean_count - sampled.mean_count, sampled) for result in (chosen, mass_action)]
        noise = share(np.sqrt(2 / np.pi) * sampled.standard_error, sampled)
        kinds = ", ".join(dict.fromkeys(line.split(":")[0].lower() for line in chosen.warnings.splitlines()))
        print(f"| {name} | `{chosen.method}` | {' | '.join(errors)} | {noise} | {kinds or 'none'} |", flush=True)


def headline(folder, runs):
    results = solve(HERE.parent / "ring.toml", runs)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), "AB", strict=True):
        sampled, chosen, mass_action = (result.mean_count.sel(species=name)[-1] for result in results.values())
        axes.plot(sampled.x, mass_action, "--", color="#D55E00", label="mass action")
        axes.plot(sampled.x, chosen, color="#0072B2", label=f"{list(results)[1]}, one solve")
        axes.plot(sampled.x, sampled, "o", color="black", ms=3, label=f"{runs:,} Gillespie runs")
        axes.set(xlabel="position on the ring", ylabel=f"molecules of {name} per compartment", ylim=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(folder / "headline.png", dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rdsbr.RdsbrWarning)
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (headline, gallery):
        draw(folder, int(sys.argv[2]) if len(sys.argv) > 2 else 100_000)
