"""Threads, size, duration and start-up; and how near the hot kernel comes to the machine's limits."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from common import STRIPES, command, run, stripes, table

import rdsbr
from rdsbr.base.simd import aligned_zeros, broadcast_wide, load_wide, store_at, sum_lanes
from rdsbr.solvers.sbr import specialised_pass


@numba.njit(nogil=True)
def stream(values):
    for offset in range(0, len(values), 16):
        store_at(values, offset, load_wide(values, offset) + broadcast_wide(values, 1.0))


@numba.njit(nogil=True)
def arithmetic(values, rounds):
    """Six independent chains of fused multiply-adds: 192 operations a round."""
    k, a, b, c = load_wide(values, 0), load_wide(values, 16), load_wide(values, 32), load_wide(values, 48)
    d, e, f = load_wide(values, 64), load_wide(values, 80), load_wide(values, 96)
    for _ in range(rounds):
        a, b, c, d, e, f = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k, f * k + k
    return sum_lanes(a + b + c + d + e + f)


def best_time(function, *arguments, threads=1):
    timings = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(6):
            started = time.perf_counter()
            list(pool.map(lambda _: function(*arguments), range(threads)))
            timings.append(time.perf_counter() - started)
    return min(timings)


def roofline():
    """The kernel reads its whole history once a step. Its arithmetic is counted from its loops, zeros included."""
    values = aligned_zeros((50_000_000,), np.float32)
    bandwidth = values.nbytes / best_time(stream, values)
    halves = np.split(values, 2)
    with ThreadPoolExecutor(2) as pool:
        shared = values.nbytes / best_time(lambda: list(pool.map(stream, halves)))
    peak, both = (
        threads * 192 * 10**8 / best_time(arithmetic, values[:112] * 0, 10**8, threads=threads) for threads in (1, 2)
    )
    kernel, rates = specialised_pass.SpecialisedPass.advance, []

    def timed(compiled, blocks, *rest):
        started = time.perf_counter()
        kernel(compiled, blocks, *rest)
        seconds = time.perf_counter() - started
        layout, windows, history = blocks[0].layout, blocks[0].windows, blocks[0].history
        seconds, inputs = seconds / len(blocks), layout.species + layout.n_flux_pairs
        terms = layout.n_flux_pairs * layout.n_memory_sources * layout.nodes + layout.n_memory_sources * (inputs + 7)
        terms += layout.species * (2 * (inputs + windows.links.shape[2]) + 7) + 3 * len(layout.pairs)
        operations = 2 * terms * windows.count.sum() * layout.stride
        rates.append((sum(array.nbytes for array in history) / seconds, operations / seconds))

    specialised_pass.SpecialisedPass.advance = timed
    rdsbr.simulate(rdsbr.load(STRIPES), method="sbr-m", threads=1)
    specialised_pass.SpecialisedPass.advance = kernel
    moved, computed = np.median(rates, axis=0)
    row = table("One thread", "Kernel", "Machine", "Share")
    row("GB/s of history", moved / 1e9, bandwidth / 1e9, f"{moved / bandwidth:.0%}")
    row("GFLOP/s, single precision", computed / 1e9, peak / 1e9, f"{computed / peak:.0%}")
    print(f"\nOn two threads, pure arithmetic gains {both / peak:.2f}, and a plain stream {shared / bandwidth:.2f}.")


def main():
    flat = stripes(64, 64)
    changes = {
        "none": lambda: run(flat),
        "10 times as long": lambda: run(flat, "--t-end", 10),
        "10 times the compartments": lambda: run(stripes(256, 160)),
    }
    timings = {name: [] for name in changes}
    for _ in range(3):  # in turns, so that a busy spell of the machine cannot favour one
        for name in changes:
            timings[name].append(changes[name]())
    base, *others = (min(repeats, key=lambda timing: timing.wall) for repeats in timings.values())
    print(f"\nOne thread takes {base.wall:.2f} s, of which the solve is {base.result.solve_seconds:.2f} s.")
    row = table("Change", "Time, whole process", "Time, solve", "Peak memory")
    for name, case in zip(list(changes)[1:], others, strict=True):
        row(name, case.wall / base.wall, case.result.solve_seconds / base.result.solve_seconds, case.peak / base.peak)
    row = table("Start-up", "Seconds")
    row("rdsbr --help", min(command("--help").wall for _ in range(5)))
    row("a small well-mixed run", run(flat, "--well-mixed", repeats=5).wall)
    with tempfile.TemporaryDirectory() as empty:
        row(
            "the first run on a grid, which compiles",
            command("run", stripes(16, 8), environment={"NUMBA_CACHE_DIR": empty}).wall,
        )
    roofline()


if __name__ == "__main__":
    main()
