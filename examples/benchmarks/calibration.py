"""How often do the warnings miss, and how often do they cry wolf?

    python examples/benchmarks/calibration.py

Each model is solved by `auto` and three closures. A run is *off* if the mean of a
species errs by over 2% against the master equation or, on a grid, against sampling. The thresholds
were chosen on the first set of models. The second has other parameters and other random networks.
"""

import numpy as np
from common import relative_error, table

import rdsbr
from rdsbr import Grid, Model

CLOSURE_WARNINGS = ("Large correction", "Negative variance", "Few counted", "Unstable")
METHODS = ("auto", "kirkwood", "sbr-m", "pair")


def model(amounts, reactions, t_end, grid=None, counted="", still=""):
    species = {
        name: {"count" if name in counted.split() else "initial": value, "diffusion": float(name not in still.split())}
        for name, value in amounts.items()
    }
    return Model(species, reactions, grid=grid, run={"t_end": t_end, "samples": 11})


def families(s):
    """Thirteen networks and seven grids. `s` scales the strength of the nonlinearity."""
    enzyme, ring = [f"E + S <-> ES @ {s}, 1", "ES -> E @ 1"], Grid([12], boundary="periodic")
    sources = ["0 <-> A @ 4, 3", "0 <-> B @ 4, 2"]
    autocatalysis = ["0 <-> U @ 2, 1", "0 -> V @ 3", f"2 U + V -> 3 U @ {0.02 * s}"]
    return {
        "coagulation": model({"A": 1.3}, ["0 <-> A @ 1, 1", f"2 A -> A @ {s}"], 2),
        "branching": model({"A": 1.3}, ["0 <-> A @ 1, 1", f"2 A <-> A @ {s}, {s}"], 4),
        "binding": model({"A": 1.3, "B": 2}, [*sources, f"A + B -> 0 @ {3 * s}"], 1),
        "annihilation": model({"A": 4}, [f"2 A -> 0 @ {0.2 * s}"], 3),
        "dimers": model({"A": 4, "D": 0}, [f"2 A <-> D @ {0.5 * s}, 1", "D -> 0 @ 0.3"], 3),
        "enzyme": model({"E": 1, "S": 3, "ES": 0}, enzyme, 3),
        "counted enzyme": model({"E": 1, "S": 3, "ES": 0}, enzyme, 3, counted="E S"),
        "many enzymes": model(
            {"E": 25, "S": 40, "ES": 0}, [f"E + S <-> ES @ {0.05 * s}, 1", "ES -> E @ 1"], 3, counted="E S"
        ),
        "gene": model(
            {"G": 1, "R": 0, "P": 0}, ["G -> G + P @ 4", f"G + P <-> R @ {0.5 * s}, 2", "P -> 0 @ 1"], 4, counted="G"
        ),
        "epidemic": model({"S": 10, "I": 2}, [f"S + I -> 2 I @ {0.08 * s}", "I -> 0 @ 1"], 3),
        "predators": model({"X": 6, "Y": 4}, ["0 <-> X @ 3, 0.2", f"X + Y -> 2 Y @ {0.1 * s}", "Y -> 0 @ 0.8"], 4),
        "bursts": model({"A": 0}, ["0 -> 4 A @ 1", f"2 A -> A @ {0.1 * s}", "A -> 0 @ 0.5"], 4),
        "third order": model({"U": 4, "V": 4}, autocatalysis, 3),
        "binding, ring": model({"A": 1.3, "B": 2}, [*sources, f"A + B -> 0 @ {8 * s}"], 1, ring),
        "annihilation, ring": model({"A": 2}, [f"2 A -> 0 @ {s}"], 6, ring),
        "segregation, torus": model({"A": 1, "B": 1}, [f"A + B -> 0 @ {3 * s}"], 2, Grid([4, 4], boundary="periodic")),
        "front": model({"A": "2 * (x < 6)", "B": "2 * (x > 6)"}, [f"A + B -> 0 @ {2 * s}"], 4, Grid([12])),
        "wave": model({"A": "2 * (x < 3)"}, [f"A <-> 2 A @ 1, {0.4 * s}"], 4, Grid([14])),
        "enzyme, ring": model({"E": 0.5, "S": 2, "ES": 0}, enzyme, 3, ring, still="E ES"),
        "third order, ring": model({"U": 4, "V": 4}, autocatalysis, 3, ring),
    }


def random_network(seed):
    """Up to four species and a few reactions on a ring of ten. A third of them start with exact counts."""
    random = np.random.default_rng(seed)
    names = list("ABCD")[: random.integers(1, 5)]
    counted = random.random() < 1 / 3
    species = {}
    reactions = []
    for name in names:
        start = {"count": int(random.integers(0, 3))} if counted else {"initial": random.uniform(0.2, 2)}
        species[name] = start | {"diffusion": random.choice([0, 0.1, 0.3, 1, 3])}
        if random.random() < 0.8:
            uneven = f"(1 + 0.9 * sin(2 * pi * x / 10 + {random.uniform(0, 6)}))"
            reactions.append(f"0 -> {name} @ {10 ** random.uniform(-0.7, 0.5)} * {uneven}")
        reactions.append(f"{name} -> 0 @ {10 ** random.uniform(-1, 0.2)}")
    for _ in range(random.integers(1, 4)):
        a, b, c = random.choice(names, 3)
        kinds = [f"{a} + {b} -> 0", f"{a} + {b} -> {c}", f"{a} + {b} -> {a}", f"{a} + {b} -> {a} + {c}"]
        reactions.append(f"{random.choice(kinds)} @ {10 ** random.uniform(-0.5, 0.8)}")
    if random.random() < 0.5:
        a, b, c = random.choice(names, 3)
        reactions.append(f"{a} -> {random.choice([b, f'{b} + {c}'])} @ {10 ** random.uniform(-0.7, 0)}")
    return Model(species, reactions, grid=Grid([10], boundary="periodic"), run={"t_end": 2.5, "samples": 6})


def cases(strengths, seeds):
    found = {f"{name}, {s}": case for s in strengths for name, case in families(s).items()}
    return found | {f"random {seed}": random_network(seed) for seed in seeds}


def outcomes(models):
    """For each run: its name, its method, its error, and whether it warned or stopped."""
    for name, case in models.items():
        options = {"method": "guided", "runs": 20_000, "seed": 1} if case.grid else {"method": "cme", "tol": 1e-2}
        exact = rdsbr.simulate(case, **options).mean_count
        if not exact.any():  # a random network that never has a molecule
            continue
        for method in METHODS:
            label = f"{name}, {method}"
            try:
                result = rdsbr.simulate(case, method=method, tol=1e-3, seed=1)
            except rdsbr.RunError:
                yield label, method, np.inf, True
            else:
                warned = any(kind in result.warnings for kind in CLOSURE_WARNINGS)
                yield label, method, relative_error(result.mean_count, exact), warned


def spacing_outcomes():
    """Does halving the spacing change the total at the end by over 5%? By sampling, in two and three dimensions."""
    for axes in (2, 3):
        for rate in (0.3, 1, 3, 10, 30):
            for reactions in (
                ["0 -> A @ 0.5", "0 <-> B @ 1, 0.5", f"A + B -> 0 @ {rate}"],
                ["0 -> A @ 1", f"2 A -> 0 @ {rate / 2}"],
            ):
                coarse, fine = (
                    model({"A": 0, "B": 0}, reactions, 4, Grid([n] * axes, 3 / n, "periodic")) for n in (3, 6)
                )
                first, second = (rdsbr.simulate(case, method="ssa", runs=2000, seed=1) for case in (coarse, fine))
                totals = [float(result.mean_count[-1, 0].sum()) for result in (first, second)]
                yield abs(totals[1] / totals[0] - 1), "Small compartments" in first.warnings


def summarise(row, name, runs, limit):
    off, good = (
        [warned for error, warned in runs if error > limit],
        [warned for error, warned in runs if error <= limit],
    )
    worst = max((error for error, warned in runs if not warned), default=0)
    row(name, len(runs), f"{off.count(False)} of {len(off)}", f"{good.count(True)} of {len(good)}", f"{worst:.1%}")


def main():
    row, missed = table("Set", "Runs", "Misses", "False alarms", "Worst error with no warning"), []
    sets = {"chosen on": cases((0.3, 1, 3), range(100)), "held out": cases((0.5, 1.7), range(100, 160))}
    for name, models in sets.items():
        found = list(outcomes(models))
        for method in METHODS:
            summarise(row, f"{name}, `{method}`", [case[2:] for case in found if case[1] == method], 0.02)
        missed += [f"{label}: {error:.1%}" for label, _, error, warned in found if error > 0.02 and not warned]
    summarise(row, "spacing", list(spacing_outcomes()), 0.05)
    print("\nMissed:", "; ".join(missed))


if __name__ == "__main__":
    main()
