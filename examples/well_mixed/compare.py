"""Sets the three models of this folder against the master equation.

python examples/well_mixed/compare.py [FOLDER]
"""

import sys
import warnings
from pathlib import Path

from matplotlib.figure import Figure

import rdsbr


def solve(model, method):
    try:
        return rdsbr.simulate(model, method=method)
    except rdsbr.RunError as failure:
        return failure.partial


def error(result, exact):
    if not result.complete:
        return f"goes negative after t = {float(result.time[-1]):.2g}"
    gap = abs(result.mean_count - exact.mean_count)[1:].mean("time") / exact.mean_count[1:].mean("time")
    return f"{float(gap.max()):.1%}"


warnings.simplefilter("ignore", rdsbr.RdsbrWarning)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)
figure = Figure(figsize=(12, 3.6), layout="constrained")
print("| Model | `mak` | `pair` | `sbr-m` | `kirkwood` |\n|---|---|---|---|---|")
for axes, (name, shown) in zip(
    figure.subplots(1, 3), {"enzyme": "S", "gene": "protein", "epidemic": "I"}.items(), strict=True
):
    model = rdsbr.load(Path(__file__).with_name(f"{name}.toml"))
    results = {method: solve(model, method) for method in ("cme", "mak", "pair", "sbr-m", "kirkwood")}
    print(f"| {name} | " + " | ".join(error(result, results["cme"]) for result in list(results.values())[1:]) + " |")
    del results["pair"]  # four curves can be told apart
    rdsbr.plot(results, species=shown, ax=axes)
    axes.set_title(name)
figure.savefig(folder / "well-mixed.png", dpi=100)
