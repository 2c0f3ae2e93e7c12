"""Time a job under today's code and under the released commit, in the same run."""

import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

from benchmarks.harness import Row, median_time, peak_gigabytes, seconds

COMMIT = "3625987"
ROOT = Path(__file__).resolve().parents[1]
# A job is repeated until it has taken this many seconds, or has run this many times.
BUDGET, MOST_RUNS = 2.5, 15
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


def _measure(function, arguments, warm_up):
    """Return the median time of a warm call, and the process's peak memory."""
    function(*(warm_up or arguments))
    times = []
    while sum(times) < BUDGET and len(times) < MOST_RUNS:
        times.append(median_time(function, 1, lambda: arguments))
    return statistics.median(times), peak_gigabytes()


def _measure_under(folder, *job):
    context = get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    with ProcessPoolExecutor(1, context, _import_from, (folder,)) as pool:
        return pool.submit(_measure, *job).result()


def against_release(job, function, *arguments, most=1.25, warm_up=None):
    """Return a row that compares ``function(*arguments)`` under the two versions.

    Each version gets a new process. The function must be defined at the top of a module, and both
    it and that module's imports may use only the public API. The arguments are pickled, so that
    the versions get the same data; they must hold no object of ours.

    The target is met if our time is at most `most` times the release's. For a long job, `warm_up`
    gives the arguments of a small one, which loads the code in place of a first full run.
    """
    ours, our_memory = _measure_under(ROOT, function, arguments, warm_up)
    target = f"≤ {most:g} times as long"
    described = f"{seconds(ours)}, {our_memory:.2f} GB"
    if (folder := _extracted()) is None:
        return Row(job, described, f"{COMMIT} is absent, without git's history", "", target)
    theirs, their_memory = _measure_under(folder.name, function, arguments, warm_up)
    against = f"{COMMIT}, {seconds(theirs)}, {their_memory:.2f} GB"
    ratio = ours / theirs
    return Row(job, described, against, f"{ratio:.2f} times as long", target, ratio <= most)
