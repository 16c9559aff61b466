"""Two dask workers against one, a large grid, and the costs that the scaling model uses.

python examples/benchmarks/cluster.py
"""

import resource
import time

import numpy as np
from common import OUTPUT, machine, run, stripes, table
from distributed import Actor

import rdsbr
from rdsbr.model.options import Options
from rdsbr.parallel.dask_client import connect

LARGE = """
species.A = { initial = "1 + 0.5 * sin(2 * pi * x / 64)", diffusion = 1 }
reactions = { supply = "0 <-> A @ 3, 1", coagulate = "2 A -> A @ 2" }
grid = { shape = [512, 512], boundary = "periodic" }
run = { t_end = 1, samples = 6 }
"""


def local_cluster(workers):
    """The cluster of --workers N --threads 1, kept for several runs."""
    return connect(Options(t_end=1, tol=1e-3, workers=workers, threads=1))


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def on_workers(count, model):
    """The quickest of three solves, a worker's peak memory in all and above idle, and a step's latency."""
    with local_cluster(count) as client:
        rdsbr.simulate(rdsbr.load(stripes(16, 8)), client=client, t_end=0.1)  # loads the kernels
        tiny = rdsbr.simulate(rdsbr.load(stripes(4, 2)), client=client, regions=count, t_end=4)
        idle = max(client.run(peak).values())
        results = [rdsbr.simulate(model, client=client)]
        top = max(client.run(peak).values())
        results += [rdsbr.simulate(model, client=client) for _ in range(2)]
        return (min(results, key=lambda result: result.solve_seconds), top, top - idle, tiny.solve_seconds / tiny.steps)


def relay_rate():
    """Bytes of halo per second through the client, on loopback: each goes from a worker to it and on to another."""

    class Echo:
        def bounce(self, data):
            return data

    with local_cluster(1) as client, client.as_current():
        made = client.submit(Echo, actor=True)
        echo, data, timings = Actor(Echo, made.result()._address, made.key), bytes(500_000), []
        for _ in range(50):
            started = time.perf_counter()
            echo.bounce(data).result()
            timings.append(time.perf_counter() - started)
    return len(data) / np.median(timings)


def main():
    print(machine())
    model = rdsbr.load(stripes(128, 128))
    row = table(
        "Workers",
        "Solve, s",
        "Speed-up",
        "Halo kB per step",
        "Peak MB per worker",
        "Above idle, MB",
        "Latency per step, ms",
    )
    measured = {count: on_workers(count, model) for count in (1, 2)}
    for count, (result, top, extra, latency) in measured.items():
        gain = measured[1][0].solve_seconds / result.solve_seconds
        row(
            count,
            result.solve_seconds,
            gain,
            result.halo_bytes / result.steps / 1e3,
            f"{top / 1e6:.0f}",
            f"{extra / 1e6:.0f}",
            1e3 * latency,
        )

    (OUTPUT / "large.toml").write_text(LARGE)
    large = run(OUTPUT / "large.toml", "--method", "sbr-m", "--workers", 2)
    threaded = run(OUTPUT / "large.toml", "--method", "sbr-m", threads=2)
    row = table(
        "262,144 compartments, one species", "Wall time, s", "Peak GB of the largest process", "Steps", "Radius"
    )
    for name, timing in {"two workers": large, "two threads": threaded}.items():
        row(name, timing.wall, timing.peak / 1e9, timing.result.steps, timing.result.radius)

    (one, _, _, first_latency), (two, _, _, latency) = measured.values()
    work, rate = one.solve_seconds / one.steps / 128**2, relay_rate()
    per_edge = two.halo_bytes / two.steps / (4 * 128)  # two regions, each with two cut edges
    each_worker = max(latency - first_latency, 0)
    print(f"\nWork {work * 1e6:.1f} us per compartment and step; {per_edge:.0f} B per step and edge compartment;")
    print(f"relay {rate / 1e6:.0f} MB/s; latency {first_latency * 1e3:.1f} ms + {each_worker * 1e3:.1f} ms per worker.")
    row = table(
        "Projection: compartments", "Workers", "Threads each", "GB per worker", "Work, s", "Relay, s", "Efficiency"
    )
    for size, workers, threads in ((10**6, 10, 1), (10**6, 100, 1), (10**7, 100, 1), (10**7, 100, 8), (10**7, 100, 32)):
        computing = work * size / (workers * threads)
        relaying = first_latency + (workers - 1) * each_worker + per_edge * 4 * np.sqrt(size * workers) / rate
        memory = one.history_bytes / 128**2 * size / workers / 1e9
        row(f"{size:.0e}", workers, threads, memory, computing, relaying, f"{computing / (computing + relaying):.0%}")


if __name__ == "__main__":
    main()
