"""Workers in network namespaces of their own, behind slow links, and a projection from what a step costs there.

It needs Linux, root, and Debian's iproute2, vde-switch and vde-wirefilter. All traffic stays in its namespaces.

python examples/benchmarks/network.py
"""

import math
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryDirectory

import numpy as np
from common import dask_commands, machine, stripes, table
from distributed import Client

import rdsbr

HUB = "10.213.0.1"
DELAYS = (0, 1, 3)  # ms, each way on each worker's link
WORKERS = 4
BRANCHES = 8  # of the tree that orders take
BANDWIDTH = 100e6  # bytes a second; assumed


def ip(words, namespace=None):
    subprocess.run(["ip", *(["-n", namespace] if namespace else []), *words.split()], check=True)


@contextmanager
def namespace(label):
    """The prefix of a command that runs in a new one."""
    name = f"rdsbr-{os.getpid()}-{label}"
    ip(f"netns add {name}")
    try:
        ip("link set lo up", name)
        yield name, ["ip", "netns", "exec", name]
    finally:
        for process in subprocess.run(["ip", "netns", "pids", name], capture_output=True).stdout.split():
            os.kill(int(process), signal.SIGKILL)
        ip(f"netns delete {name}")


def slow_link(hub, number, delay, folder):
    """Joins the link `port<number>` of the hub to its bridge, through two taps and a filter."""
    name, inside = hub
    ip(f"link add name side{number} up type bridge", name)
    ip(f"link set port{number} master side{number} up", name)
    for tap, bridge in ((f"near{number}", f"side{number}"), (f"far{number}", "bridge0")):
        ip(f"tuntap add {tap} mode tap", name)
        ip(f"link set {tap} master {bridge} up", name)
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL) | {"check": True}
    switch = f"{folder}/switch{number}"
    subprocess.run([*inside, "vde_switch", "--daemon", "--hub", "--tap", f"near{number}", "--sock", switch], **quiet)
    wire = f"sleep 3600 | wirefilter -v {switch}:tap://far{number} -d {delay}"
    subprocess.run([*inside, "setsid", "-f", "sh", "-c", wire], **quiet)


def across(delay):
    """The figures of `measure`, taken from the hub."""
    with ExitStack() as stack:
        folder, hub = stack.enter_context(TemporaryDirectory()), stack.enter_context(namespace("hub"))
        ip("link add name bridge0 up type bridge", hub[0])
        ip(f"address add {HUB}/24 dev bridge0", hub[0])
        names = [stack.enter_context(namespace(number))[0] for number in range(WORKERS)]
        for number, name in enumerate(names):
            ip(f"link add port{number} type veth peer name eth0 netns {name}", hub[0])
            ip(f"address add {host(number)}/24 dev eth0", name)
            ip("link set eth0 up", name)
            if delay:
                slow_link(hub, number, delay, folder)
            else:
                ip(f"link set port{number} master bridge0 up", hub[0])
        done = subprocess.run([*hub[1], sys.executable, __file__, *names], stdout=subprocess.PIPE, check=True)
        return np.array(done.stdout.split(), float)


def host(number):
    return f"{HUB}{number}"


def round_trip(address):
    name, port = address.removeprefix("tcp://").split(":")
    timings = []
    for _ in range(11):
        started = time.perf_counter()
        with socket.create_connection((name, int(port)), timeout=10):
            timings.append(time.perf_counter() - started)
    return np.median(timings)


def step(client, side, regions, durations):
    """Its seconds, the root rank's CPU seconds and the halos' bytes: two runs differ in their duration alone."""
    model, root, totals = rdsbr.load(stripes(side, side)), min(client.nthreads()), []
    for t_end in durations:
        before = client.run(time.process_time)[root]
        result = rdsbr.simulate(model, client=client, regions=regions, t_end=t_end, samples=2, radius=2)
        seconds = result.solve_seconds - result.attrs.get("total_variance_seconds", 0)
        totals.append([seconds, client.run(time.process_time)[root] - before, result.halo_bytes, result.steps])
    *costs, steps = np.subtract(totals[-1], totals[-2])
    return np.array(costs) / steps, result.history_bytes / side**2


def measure(names):
    prefixes = [["ip", "netns", "exec", name] for name in names]
    hosts = (HUB, *map(host, range(len(names))))
    with dask_commands(prefixes, hosts) as address, Client(address, direct_to_workers=True) as client:
        first, second, *_ = sorted(client.nthreads())
        trip = client.run(round_trip, second, workers=[first])[first]
        (many, _), (few, _) = (step(client, 4, regions, (0.1, 1, 6)) for regions in (len(names), 2))
        large, history = step(client, 128, 2, (0.05, 0.25, 0.75))
    print(trip, few[0], many[0], (many[1] - few[1]) / (len(names) - 2), *large, history)


def main():
    print(machine())
    figures = np.array([across(delay) for delay in DELAYS])
    row = table("Round trip, ms", "4 × 4 on two workers", f"On {WORKERS}", "128 × 128 on two")
    for trip, few, many, _, large, *_ in 1e3 * figures:
        row(trip, few, many, large)
    trips, fixed = np.polyfit(figures[:, 0], figures[:, 1], 1)
    child, _, cpu, halos, history = np.median(figures[:, 3:], axis=0)
    work, edge = 2 * cpu / 128**2, halos / (4 * 128)  # two regions, each with two cut edges
    print(f"\nA step takes {fixed * 1e3:.1f} ms and {trips:.1f} round trips, and {child * 1e3:.2f} ms for each child.")
    print(f"Work: {work * 1e6:.1f} us a compartment. Halos: {edge:.0f} B on an edge. History: {history:.0f} B.")
    row = table("Compartments", "Workers", "Threads each", "GB per worker", "Work, ms", "Talk, ms", "Efficiency")
    for size, workers, threads in ((10**6, 10, 1), (10**6, 100, 1), (10**7, 100, 1), (10**7, 100, 8), (10**7, 100, 32)):
        depth = math.ceil(math.log(workers * (BRANCHES - 1) + 1, BRANCHES)) - 1
        computing = work * size / (workers * threads)
        talking = fixed + (trips + depth - 1) * figures[1, 0] + (depth + 1) * BRANCHES * child
        talking += edge * 4 * math.sqrt(size / workers) / BANDWIDTH
        efficiency = f"{computing / (computing + talking):.0%}"
        row(f"{size:.0e}", workers, threads, history * size / workers / 1e9, 1e3 * computing, 1e3 * talking, efficiency)


if __name__ == "__main__":
    measure(sys.argv[1:]) if sys.argv[1:] else main()
