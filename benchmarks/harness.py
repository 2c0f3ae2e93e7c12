"""Timing, fresh processes and table rows."""

import gc
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path


@dataclass(frozen=True)
class Row:
    job: str
    ours: str
    against: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self):
        met = "" if self.met is None else "yes" if self.met else "**no**"
        return (
            f"| {self.job} | {self.ours} | {self.against} | {self.result} | {self.target} | {met} |"
        )


def seconds(value):
    if value < 1e-3:
        return f"{value * 1e6:.0f} µs"
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def median_time(job, repeats, prepare=tuple):
    """Time ``job(*prepare())`` with every cache of W cleared, and return the median."""
    from spatial_zoo.linalg.matrix import clear_cache

    times = []
    for _ in range(repeats):
        arguments = prepare()
        clear_cache()
        gc.collect()
        start = time.perf_counter()
        job(*arguments)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_gigabytes():
    """Return this process's peak resident memory, libraries and data included."""
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike getrusage, this does not carry over the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cold_time(function, *arguments):
    """Time a new process from its start to its end, imports included."""
    start = time.perf_counter()
    in_new_process(function, *arguments)
    return time.perf_counter() - start
