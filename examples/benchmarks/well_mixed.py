"""SBR-M in one compartment, once compiled: python examples/benchmarks/well_mixed.py"""

import time

from common import machine, table

import rdsbr

BINDING = rdsbr.Model(
    {"A": {"initial": 4 / 3}, "B": {"initial": 2}, "C": {"initial": 1}},
    ["0 <-> A @ 4, 3", "0 <-> B @ 4, 2", "0 <-> C @ 3, 3", "A + B -> C @ 1"],
    run={"t_end": 1, "samples": 11},
)
# Ten monomers in a ring, each of which binds the next.
TWENTY = rdsbr.Model(
    {f"M{i}": {"initial": 1 + i / 10} for i in range(10)} | {f"D{i}": {} for i in range(10)},
    [
        text
        for i in range(10)
        for text in (f"0 <-> M{i} @ 2, 1", f"M{i} + M{(i + 1) % 10} <-> D{i} @ 1, 0.5", f"D{i} -> 0 @ 1")
    ],
    run={"t_end": 2, "samples": 11},
)


def main():
    print(machine())
    row = table("Model", "Duration", "Seconds", "Steps", "Nodes")
    for name, model, t_end, repeats in (
        ("binding", BINDING, 1, 20),
        ("binding", BINDING, 10, 5),
        ("20 species", TWENTY, 2, 2),
    ):
        timings = []
        for _ in range(repeats):
            started = time.perf_counter()
            result = rdsbr.simulate(model, method="sbr-m", t_end=t_end)
            timings.append(time.perf_counter() - started)
        row(name, t_end, min(timings), result.steps, result.nodes)


if __name__ == "__main__":
    main()
