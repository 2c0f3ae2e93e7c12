"""Time a job under today's code and under the released commit, in the same run."""

import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, median_time, peak_gigabytes, seconds

COMMIT = "3625987"
ROOT = Path(__file__).resolve().parents[1]
# A job is repeated until both versions together have taken this many seconds, or this many turns.
BUDGET, MOST_TURNS = 6.0, 15
# These take seconds to import, so each new process starts with them loaded. None imports ours.
LIBRARIES = ["pymc", "arviz", "xarray", "libpysal", "numba", "scipy.stats"]


@cache
def _extracted():
    """Return a temporary folder with the released package, or None without git's history."""
    try:
        command = ["git", "archive", "--format=tar", COMMIT, "spatial_zoo"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    folder = tempfile.TemporaryDirectory(prefix="spatial-zoo-release-")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def _import_from(folder):
    warnings.filterwarnings("ignore", "Places without neighbours")
    sys.path.insert(0, str(folder))
    import spatial_zoo

    if not Path(spatial_zoo.__file__).is_relative_to(folder):
        raise RuntimeError(f"{spatial_zoo.__file__} was imported, and not the package in {folder}.")


def _time_once(function, arguments):
    return median_time(function, 1, lambda: arguments)


def _measure(folders, function, arguments, warm_up):
    """Return the median time and the peak memory under the package in each folder.

    The versions take turns, so that they meet the same machine.
    """
    context = get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    with ExitStack() as stack:
        processes = [
            stack.enter_context(ProcessPoolExecutor(1, context, _import_from, (folder,)))
            for folder in folders
        ]
        # The first calls are not timed, so they may overlap.
        first_calls = [p.submit(_time_once, function, warm_up or arguments) for p in processes]
        for call in first_calls:
            call.result()
        turns = []
        while np.sum(turns) < BUDGET and len(turns) < MOST_TURNS:
            turns.append([p.submit(_time_once, function, arguments).result() for p in processes])
        return np.median(turns, axis=0), [p.submit(peak_gigabytes).result() for p in processes]


def against_release(job, function, *arguments, most=1.25, warm_up=None):
    """Return a row that compares ``function(*arguments)`` under the two versions.

    Each version gets a new process. The function must be defined at the top of a module, and both
    it and that module's imports may use only the public API. The arguments are pickled, so that
    the versions get the same data; they must hold no object of ours, nor a graph from `sz.weights`.

    The target is met if our time is at most `most` times the release's. For a long job, `warm_up`
    gives the arguments of a small one, which loads the code in place of a first full run.
    """
    released, target = _extracted(), f"≤ {most:g} times as long"
    folders = [ROOT] if released is None else [ROOT, released.name]
    times, memory = _measure(folders, function, arguments, warm_up)
    ours, *theirs = (f"{seconds(t)}, {gb:.2f} GB" for t, gb in zip(times, memory, strict=True))
    if not theirs:
        return Row(job, ours, f"{COMMIT} is absent, without git's history", "", target)
    ratio = float(times[0] / times[1])
    result = f"{ratio:.2f} times as long"
    return Row(job, ours, f"{COMMIT}, {theirs[0]}", result, target, ratio <= most)
