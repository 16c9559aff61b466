"""What the benchmarks share. They write to output/benchmarks in the current folder."""

import os
import platform
import subprocess
import sys
import warnings
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import rdsbr

OUTPUT = Path("output/benchmarks")
STRIPES = Path(__file__).parents[1] / "stripes.toml"
# A process inherits the peak memory of its parent, so a small one stands in between.
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status)
"""
warnings.simplefilter("ignore", rdsbr.RdsbrWarning)


class Timing(NamedTuple):
    wall: float
    cpu: float
    peak: float  # resident bytes
    result: object


def stripes(*shape):
    """The path of the stripes model on a grid of this shape, with SBR-M as its method."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    path = OUTPUT / f"stripes-{'x'.join(map(str, shape))}.toml"
    path.write_text(STRIPES.read_text().replace("[64, 64]", str(list(shape))) + 'method = "sbr-m"\n')
    return path


def command(*arguments, environment=None):
    """The wall time, CPU time and peak memory of `rdsbr ARGUMENTS`, as a whole process."""
    call = [sys.executable, "-P", "-m", "rdsbr", *map(str, arguments)]
    done = subprocess.run(
        [sys.executable, "-S", "-c", LAUNCHER, *call],
        capture_output=True,
        text=True,
        env=os.environ | (environment or {}),
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(call)} failed: {done.stderr}")
    wall, cpu, peak = map(float, done.stdout.split())
    return Timing(wall, cpu, peak * (1 if sys.platform == "darwin" else 1024), None)


def run(model, *options, threads=1, repeats=1):
    """The quickest of `repeats` runs, with its result. On a shared machine, noise only adds time."""
    path = OUTPUT / "result.nc"
    OUTPUT.mkdir(parents=True, exist_ok=True)
    timings = (
        command("run", model, "-o", path, "--threads", threads, *options)._replace(result=rdsbr.open_result(path))
        for _ in range(repeats)
    )
    return min(timings, key=lambda timing: timing.wall)


@contextmanager
def dask_commands(prefixes, hosts=("127.0.0.1",), environment=None):
    """The address of a scheduler on hosts[0], with a worker of one thread for each prefix of a command.

    Each is a process of its own. Further hosts are those of the workers.
    """
    with TemporaryDirectory() as folder, ExitStack() as stack:
        file = Path(folder) / "scheduler.json"

        def start(prefix, host, *arguments):
            call = [*prefix, sys.executable, "-m", "dask", *arguments, "--scheduler-file", file, "--host", host]
            call += ["--no-dashboard", "--dashboard-address", f"{host}:0"]
            process = subprocess.Popen(call, stderr=subprocess.DEVNULL, cwd=folder, env=environment)
            stack.callback(process.wait)
            stack.callback(process.kill)

        start([], hosts[0], "scheduler", "--port", "0")
        for prefix, host in zip(prefixes, cycle(hosts[1:] or hosts)):
            start(prefix, host, "worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "0")
        from distributed import Client

        with Client(scheduler_file=str(file), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(len(prefixes), timeout=120)
            address = client.scheduler.address
        yield address


def relative_error(values, truth):
    """The mean absolute difference after time 0 over the mean of `truth`, for the worst species."""
    others = [dim for dim in truth.dims if dim != "species"]
    return float((abs(values - truth)[1:].mean(others) / truth[1:].mean(others)).max())


def table(*header):
    """Start a Markdown table, and return the function that prints a row."""

    def row(*cells):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
            flush=True,
        )

    print()
    row(*header)
    print("|---" * len(header) + "|")
    return row


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, Python {platform.python_version()}"
