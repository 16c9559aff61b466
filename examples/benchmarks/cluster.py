"""Two dask workers against one, and a million compartments, which need 23 GB.

python examples/benchmarks/cluster.py [speed_up] [million]
"""

import sys
from pathlib import Path

from common import OUTPUT, machine, run, stripes, table

import rdsbr
from rdsbr.parallel.dask_client import connect
from rdsbr.parallel.resources import Resources

BIMOLECULAR = Path(__file__).parents[1] / "cells" / "bimolecular.toml"
LARGE = """
species.A = { initial = "1 + 0.5 * sin(2 * pi * x / 64)", diffusion = 1 }
reactions = { supply = "0 <-> A @ 3, 1", coagulate = "2 A -> A @ 2" }
grid = { shape = [1024, 1024], boundary = "periodic" }
run = { t_end = 1, samples = 6 }
"""


def local_cluster(workers):
    """The cluster of --workers N --threads 1, kept for several runs."""
    return connect(Resources(workers=workers, threads=1))


def speed_up():
    """The quickest of two solves counts. The first also loads the kernels."""
    row = table("Model", "Method", "One worker, s", "Two, s", "Speed-up", "Largest difference", "Halos, MB")
    with local_cluster(1) as single, local_cluster(2) as pair:
        for path, method in ((stripes(128, 128), "sbr-m"), (BIMOLECULAR, "kirkwood")):
            model = rdsbr.load(path)
            turns = [[rdsbr.simulate(model, method=method, client=one) for one in (single, pair)] for _ in range(2)]
            one, two = (min(results, key=lambda result: result.solve_seconds) for results in zip(*turns, strict=True))
            gap = max(float(abs(two[name] - one[name]).max() / one[name].max()) for name in ("mean_count", "variance"))
            seconds = (one.solve_seconds, two.solve_seconds, one.solve_seconds / two.solve_seconds)
            row(path.stem, method, *seconds, gap, f"{two.halo_bytes / 1e6:.0f}")


def million():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / "large.toml").write_text(LARGE)
    timing = run(OUTPUT / "large.toml", "--method", "sbr-m", "--workers", 2)
    row = table("Wall time, s", "Of that, for the totals", "Peak GB of the largest process", "Steps")
    row(timing.wall, timing.result.total_variance_seconds, timing.peak / 1e9, timing.result.steps)


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or ["speed_up", "million"]:
        globals()[name]()
