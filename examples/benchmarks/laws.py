"""The closures' errors with rate laws beyond mass action: against the master equation, and on a grid against sampling.

python examples/benchmarks/laws.py
"""

import numpy as np
from common import relative_error, table

import rdsbr

METHODS = ("mak", "pair", "sbr-m")  # kirkwood treats these laws as pair does
RUNS = 100_000
# Each has the species A and B, of which the first starts with a mean of 1. `supply` is uneven on the grid.
NETWORKS = {
    "Michaelis-Menten": ["0 -> A @ 2 * supply", "A -> B @ 4 / (1 + A)", "B -> 0 @ 1"],
    "The same, saturated": ["0 -> A @ 2 * supply", "A -> B @ 4 / (0.2 + A)", "B -> 0 @ 1"],
    "The same, with bursts": ["0 -> 4 A @ 0.5 * supply", "A -> B @ 4 / (1 + A)", "B -> 0 @ 1"],
    "Hill readout": ["0 <-> A @ supply, 1", "0 <-> B @ 5 * hill(A, 2, 5), 1"],
    "The same, of bursts": ["0 -> 3 A @ supply / 3", "A -> 0 @ 1", "0 <-> B @ 5 * hill(A, 2, 5), 1"],
    "Self-repression": ["0 <-> A @ 6 * supply * hill(2, A, 4), 1", "A -> A + B @ 1", "B -> 0 @ 1"],
    "Self-activation": ["0 <-> A @ supply + 4 * hill(A, 3, 2), 1", "A -> A + B @ 1", "B -> 0 @ 1"],
    "Toggle switch": ["0 <-> A @ 6 * supply * hill(2, B, 2), 1", "0 <-> B @ 6 * hill(2, A, 2), 1"],
    "Fourth order": ["0 -> A @ 3 * supply", "4 A -> B @ 0.1", "B -> 0 @ 1"],
}


def model(reactions, grid):
    return rdsbr.Model(
        {"A": {"initial": 1, "diffusion": 1}, "B": {"diffusion": 1}},
        reactions,
        parameters={"supply": "1 + 0.5 * sin(2 * pi * x / 12)" if grid else 1},
        grid=grid,
        run={"t_end": 4, "samples": 21},
    )


def errors(network, truth, method):
    try:
        result = rdsbr.simulate(network, method=method)
    except rdsbr.RunError:
        return "fails"
    mean, variance = (relative_error(result[name], truth[name]) for name in ("mean_count", "variance"))
    warned = "*" * ("Large correction" in result.warnings)
    return f"{mean:.1%}" if method == "mak" else f"{mean:.1%} ({variance:.0%}){warned}"


def main():
    for grid in (None, rdsbr.Grid([12], boundary="periodic")):
        row = table("On a ring of 12" if grid else "Well mixed", *(f"`{method}`" for method in METHODS))
        noise = 0
        for name, reactions in NETWORKS.items():
            network = model(reactions, grid)
            truth = rdsbr.simulate(
                network, **({"method": "ssa", "runs": RUNS, "seed": 1} if grid else {"method": "cme"})
            )
            row(name, *(errors(network, truth, method) for method in METHODS))
            shifted = truth.mean_count + np.sqrt(2 / np.pi) * truth.get("standard_error", 0)
            noise = max(noise, relative_error(shifted, truth.mean_count))
        print(f"\nSampling noise: at most {noise:.1%}\n")


if __name__ == "__main__":
    main()
