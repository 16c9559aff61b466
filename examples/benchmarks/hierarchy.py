"""The block hierarchy: does --tol hold, how good is the estimate, and what does fast diffusion cost?

python examples/benchmarks/hierarchy.py
"""

from pathlib import Path

from common import STRIPES, machine, relative_error, run, table
from tolerance import ENZYME, mobile, model, still

import rdsbr
from rdsbr import Grid

EXAMPLES = Path(__file__).parents[1]
WHOLE = 1000  # a radius that covers these grids
FAST = {name: {"initial": value, "diffusion": 50} for name, value in {"A": 0.1, "B": 0.1, "C": 0}.items()}
MODELS = {
    "2 A -> 0, line": model(mobile(A=2), ["2 A -> 0 @ 1"], 200, Grid([256], boundary="periodic")),
    "A + B -> 0, line": model(mobile(A=1, B=1), ["A + B -> 0 @ 3"], 100, Grid([200])),
    "2 A -> 0, plane": model(mobile(A=2), ["2 A -> 0 @ 1"], 30, Grid([20, 20], boundary="periodic")),
    "A + B -> 0, plane": model(mobile(A=1, B=1), ["A + B -> 0 @ 3"], 20, Grid([17, 15])),
    "A + B -> 0, cube": model(mobile(A=1, B=1), ["A + B -> 0 @ 5"], 10, Grid([7, 7, 7])),
    "fast binding, ball": model(
        FAST, ["A + B <-> C @ 100, 2"], 3, Grid([8] * 3, mask="hypot(x - 4, y - 4, z - 4) < 4")
    ),
    "still enzyme, plane": model(
        still(E=0.3, ES=0) | mobile(S=0, P=0), ["0 -> S @ x < 3", *ENZYME], 15, Grid([16, 12])
    ),
    "gene in a nucleus": rdsbr.load(EXAMPLES / "gallery" / "nuclear_gene.toml"),
}


def measured(result, truth):
    """The error of the mean, and its estimate in brackets."""
    estimate = result.error_window + result.attrs.get("error_steps", 0)
    return f"{relative_error(result.mean_count, truth.mean_count):.2%} ({estimate:.2%})"


def accuracy():
    row = table("Model", "Default", "Radius 3", "Radius 1", "Radius 1: variance", "Radius 1: variance of totals")
    for name, case in MODELS.items():
        truth = rdsbr.simulate(case, method="kirkwood", radius=WHOLE, tol=1e-4)
        results = [rdsbr.simulate(case, method="kirkwood", radius=radius) for radius in (None, 3, 1)]
        variance = relative_error(results[-1].variance, truth.variance)
        totals = relative_error(*(one.total_variance.rename(total="species") for one in (results[-1], truth)))
        row(name, *(measured(result, truth) for result in results), f"{variance:.2%}", f"{totals:.2%}")


def cost():
    row = table("stripes", "Tolerance", "Radius", "Evaluations", "CPU s", "Wall s", "Peak MB")
    for diffusion, threads in ((1, 1), (20, 1), (400, 1), (400, 2)):
        timing = run(STRIPES, "--method", "kirkwood", "--set", f"D={diffusion}", threads=threads, repeats=2)
        result, case = timing.result, f"diffusion × {diffusion}" + ", two threads" * (threads > 1)
        row(
            case,
            result.tolerance,
            result.radius,
            result.evaluations,
            timing.cpu,
            timing.wall,
            f"{timing.peak / 1e6:.0f}",
        )


if __name__ == "__main__":
    print(machine())
    accuracy()
    cost()
