"""Does --tol hold? Default SBR-M solves against converged ones, on models of many kinds.

python examples/benchmarks/tolerance.py
"""

from common import relative_error, table

import rdsbr
from rdsbr import Grid, Model


def model(species, reactions, t_end, grid=None):
    return Model(species, reactions, grid=grid, run={"t_end": t_end, "samples": 6})


def mobile(**initial):
    return {name: {"initial": value, "diffusion": 1} for name, value in initial.items()}


def still(**initial):
    return {name: {"initial": value} for name, value in initial.items()}


BINDING = ["0 <-> A @ 4 * (1 + 0.8 * sin(2 * pi * x / 8)), 3", "0 <-> B @ 4, 2", "A + B -> C @ 10", "C -> 0 @ 1"]
ENZYME = ["E + S <-> ES @ 3, 1", "ES -> E + P @ 2"]
BRUSSELATOR = ["0 <-> X @ 100, 1", "X -> Y @ 2.1", "2 X + Y -> 3 X @ 1e-4"]
MODELS = {
    "binding, ring": model(mobile(A=1, B=2, C=0), BINDING, 2, Grid([16], boundary="periodic")),
    "binding, torus": model(mobile(A=1, B=2, C=0), BINDING, 1, Grid([8, 6], boundary="periodic")),
    "annihilation, line": model(mobile(A=2), ["2 A -> 0 @ 1"], 20, Grid([40], boundary="periodic")),
    "annihilation, torus": model(
        mobile(A="1 + (x < 4)", B=1), ["A + B -> 0 @ 4"], 3, Grid([8, 8], boundary="periodic")
    ),
    "annihilation, cube": model(
        mobile(A="1 + (x < 3)", B=1), ["A + B -> 0 @ 4"], 2, Grid([6, 5, 5], boundary="periodic")
    ),
    "front": model(mobile(A="3 * (x < 10)", B="2 * (x > 10)"), ["A + B -> 0 @ 3"], 6, Grid([20])),
    "wave, line": model(mobile(A="3 * (x < 3)"), ["A <-> 2 A @ 1, 0.3"], 7, Grid([30])),
    "wave, plane": model(mobile(A="3 * (x + y < 3)"), ["A <-> 2 A @ 1, 0.3"], 4, Grid([8, 8])),
    "third order": model(
        mobile(U="5 + 2 * (x < 4)", V=4), ["0 <-> U @ 2, 1", "0 -> V @ 3", "2 U + V -> 3 U @ 0.03"], 3, Grid([14])
    ),
    "enzyme, plane": model(still(E=1, ES=0) | mobile(S="6 * (x < 2)", P=0), ENZYME, 3, Grid([6, 6])),
    "dimers, slab": model(
        mobile(A=2, B=0), ["2 A <-> B @ 1, 1", "0 -> A @ 1"], 2, Grid([3, 3, 4], boundary="absorbing")
    ),
    "bursts, line": model(mobile(A=0), ["0 -> 4 A @ x < 4", "2 A -> A @ 0.2", "A -> 0 @ 0.3"], 6, Grid([16])),
    "pulse, line": model(mobile(A=0, B=2), ["0 -> A @ 20 * (x < 3) * (1 < t < 1.5)", "A + B -> 0 @ 2"], 4, Grid([14])),
    "coagulation": model(still(A=3), ["0 <-> A @ 1, 1", "2 A -> A @ 5"], 3),
    "enzyme": model(still(E=1, S=3, ES=0, P=0), ENZYME, 5),
    "epidemic": model(still(S=20, I=3, R=0), ["S + I -> 2 I @ 0.1", "I -> R @ 0.7"], 8),
    "oscillator": model(still(X=120, Y=200), BRUSSELATOR, 20),
    "driven": model(still(A=1, B=1), ["0 -> A @ 3 * (1 + sin(4 * t))", "0 <-> B @ 3, 0.2", "A + B -> 0 @ 1"], 12),
    "birth and death": model({"X": {"count": 50}}, ["X -> 2 X @ 1", "X -> 0 @ 1.1"], 20),
}


def main():
    row = table("Model", "Error of the mean", "Its estimate", "Error of the variance", "Steps", "Nodes", "Radius")
    for name, case in MODELS.items():
        tol = 1e-3 if case.grid else 1e-5
        result = rdsbr.simulate(case, method="sbr-m")
        truth = rdsbr.simulate(case, method="sbr-m", tol=tol / 50, radius=100)
        mean, variance = (relative_error(result[key], truth[key]) for key in ("mean_count", "variance"))
        estimate = result.error_steps + result.error_thinning + result.error_window
        errors = (f"{error / tol:.2f}" for error in (mean, estimate, variance))
        row(name, *errors, result.steps, result.nodes, result.radius)
    print("Errors are in units of the tolerance.")


if __name__ == "__main__":
    main()
