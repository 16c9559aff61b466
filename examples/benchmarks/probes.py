"""The measurements of release.py, which starts this file once for each release. They use only what 0.1.0 has.

A line of input names a function and its arguments. A line of output has its figures.
"""

import json
import resource
import socket
import sys
import time
from functools import cache

from common import stripes
from well_mixed import BINDING

import rdsbr


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def solve(threads):
    """A short run first loads the general kernels. `totals` is the part of the solve that gives their variances."""
    rdsbr.simulate(rdsbr.load(stripes(32, 32)), t_end=0.1, threads=1)
    result = rdsbr.simulate(rdsbr.load(stripes(128, 128)), threads=threads)
    totals = result.attrs.get("total_variance_seconds", 0.0)
    return {"seconds": result.solve_seconds, "totals": totals, "peak": peak(), "history": float(result.history_bytes)}


def well_mixed():
    timings = []
    for _ in range(3):
        started = time.perf_counter()
        result = rdsbr.simulate(BINDING, method="sbr-m")
        timings.append({"seconds": time.perf_counter() - started, "solve": result.solve_seconds})
    return timings[-1]


def method(name):
    model, started = rdsbr.load(stripes(64, 64)), time.perf_counter()
    rdsbr.simulate(model, method=name, threads=1, **({"runs": 50, "seed": 1} if name == "ssa" else {}))
    return {"seconds": time.perf_counter() - started}


@cache
def _counted_traffic():
    """A list that holds the bytes through this process's sockets."""
    traffic = [0]

    def counting(call):
        def counted(*arguments):
            traffic[0] += (size := call(*arguments))
            return size

        return counted

    for name in ("send", "recv_into"):
        setattr(socket.socket, name, counting(getattr(socket.socket, name)))
    return traffic


def client(address, side):
    """Of a step: two runs with the same output differ in their duration alone."""
    from distributed import Client

    traffic, model, totals = _counted_traffic(), rdsbr.load(stripes(side, side)), []
    with Client(address, direct_to_workers=True) as cluster:
        for t_end in (0.05, 0.5, 1.5):
            before = time.process_time(), traffic[0]
            result = rdsbr.simulate(model, client=cluster, t_end=t_end, samples=2, radius=2)
            seconds = result.solve_seconds - result.attrs.get("total_variance_seconds", 0.0)
            totals.append((time.process_time() - before[0], traffic[0] - before[1], seconds, result.steps))
    cpu, moved, seconds, steps = (float(long - short) for short, long in zip(*totals[1:], strict=True))
    whole = totals[2][0] / float(totals[2][3])
    return {"cpu": cpu / steps, "bytes": moved / steps, "seconds": seconds / steps, "whole": whole}


if __name__ == "__main__":
    for name, *arguments in map(json.loads, sys.stdin):
        print(json.dumps(globals()[name](*arguments)), flush=True)
