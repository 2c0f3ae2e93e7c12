"""Hold the lock on graphs while `pm.sample` builds and compiles, but not while its chains run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pymc as pm
import pytensor

from spatial_zoo.inference.nuts.compiling import by_structure
from spatial_zoo.ops.internals import chains_run_within
from spatial_zoo.ops.settings import graph_work


@contextmanager
def locked_for_compiling(model: pm.Model, from_factory: bool) -> Iterator[None]:
    """Prepare for one call of `pm.sample`, and let other threads build models while it samples.

    Our stand-ins for the libraries' functions are seen by every thread, so they are removed
    whenever the lock is given up, and another fit finds the libraries as they were.
    """
    held = ExitStack()

    def lock() -> None:
        held.enter_context(graph_work(double=False))
        # PyMC's samplers read the precision at every step, so a switch of it, which applies to
        # the whole process, has to last for the whole fit.
        if from_factory and pytensor.config.floatX != "float64":
            held.enter_context(graph_work(double=True))
        else:
            held.enter_context(chains_run_within(unlocked))
        if from_factory:
            held.enter_context(by_structure(model))

    @contextmanager
    def unlocked() -> Iterator[None]:
        held.close()
        try:
            yield
        finally:
            lock()

    with held:
        lock()
        yield
