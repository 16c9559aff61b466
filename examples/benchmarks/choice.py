"""Do results change smoothly with a parameter?

    python examples/benchmarks/choice.py

The first table finds, for each family of models, the strength at which `auto` changes its method. It compares the
means on either side. The second table measures how rough a prepared solver's results are on a fine scale.
"""

import warnings
from pathlib import Path

import numpy as np
from calibration import families, model
from common import table

import rdsbr

WEAKEST, STRONGEST = 0.01, 10.0


def cases(strength):
    return families(strength) | {"A + B -> 0 from 1 and 5": model({"A": 1, "B": 5}, [f"A + B -> 0 @ {strength}"], 1)}


def solved(name, strength):
    return rdsbr.simulate(cases(strength)[name], runs=20_000, seed=1)


def first_change(name):
    """Return the strength of the first change of method, and the results on either side of it; or None."""
    strengths = np.geomspace(WEAKEST, STRONGEST, 7)
    method = solved(name, WEAKEST).method
    strong = next((strength for strength in strengths if solved(name, strength).method != method), None)
    if strong is None:
        return None
    weak = strengths[strengths < strong][-1]
    while strong > 1.0002 * weak:
        middle = np.sqrt(weak * strong)
        weak, strong = (middle, strong) if solved(name, middle).method == method else (weak, middle)
    return weak, solved(name, weak), solved(name, strong)


def jump(below, above):
    """Return the largest relative difference of a species' means, at any one time."""
    places = below.mean_count.dims[2:]
    return float((abs(below.mean_count - above.mean_count).sum(places) / above.mean_count.sum(places))[1:].max())


def roughness(solver, name, value):
    """Return the largest relative distance of the final totals from a polynomial, as the parameter moves by 20%."""
    values = value * np.linspace(0.9, 1.1, 41)
    totals = np.array([solver.solve(set={name: one}).total_mean[-1] for one in values]).T
    fits = [np.polynomial.Chebyshev.fit(values, total, 4)(values) for total in totals]
    return abs(fits / totals - 1).max()


def main():
    row = table("Model", "Strength", "From", "To", "Jump")
    for name in cases(1):
        if change := first_change(name):
            strength, below, above = change
            row(name, float(strength), below.method, above.method, f"{jump(below, above):.1%}")
    print()
    row = table("Method", "Space", "`tol`", "Roughness")
    ring = rdsbr.load(Path(__file__).parents[1] / "ring.toml")
    for method in ("sbr-m", "kirkwood", "mak"):
        for well_mixed in (True, False):
            solver = rdsbr.prepare(ring, method=method, well_mixed=well_mixed)
            space = "well mixed" if well_mixed else "ring"
            row(f"`{method}`", space, f"{solver.settings['tol']:.0e}", f"{roughness(solver, 'k_on', 10):.0e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rdsbr.RdsbrWarning)
    main()
