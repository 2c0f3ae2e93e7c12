"""Other threads can build and fit models while NUTS samples, and not while it compiles."""

from concurrent.futures import ThreadPoolExecutor

import nutpie
import pymc as pm
import pytensor
import pytest
from pymc.sampling import mcmc

import spatial_zoo as sz
from spatial_zoo.inference.nuts import compiling
from spatial_zoo.ops import settings
from tests import dense
from tests.releases.interface import BRIEF_CHAIN

pytestmark = pytest.mark.filterwarnings("ignore::spatial_zoo.errors.SamplingWarning")
DATA = dense.places()


def build():
    return sz.linear("y ~ a", DATA)


def in_another_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def lock_is_free():
    """Whether another thread could build a model now. This never waits, so a failure is no hang."""

    def try_lock():
        if free := settings._turn.acquire(blocking=False):
            settings._turn.release()
        return free

    return in_another_thread(try_lock)


def libraries_functions():
    return nutpie.sample, nutpie.compile_pymc_model, mcmc._sample_many, mcmc._mp_sample


@pytest.mark.parametrize("cores", [1, 2])
def test_another_thread_builds_and_fits_between_two_draws_of_pymcs_sampler(cores):
    before, fits = libraries_functions(), []

    def fit(**options):
        return sz.fit(build(), 3, 2, method="nuts", random_seed=0, **BRIEF_CHAIN, **options)

    def after_each_draw(trace, draw):
        assert lock_is_free()
        if not fits:
            fits.append(in_another_thread(lambda: fit(cores=1)))

    idata = fit(cores=cores, callback=after_each_draw)
    assert idata.posterior["beta"].shape == fits[0].posterior["beta"].shape == (2, 3, 2)
    assert libraries_functions() == before
    assert lock_is_free()


def test_nutpie_compiles_under_the_lock_and_samples_without_it(monkeypatch):
    seen = {}

    def compile_model(*args):
        seen["free while compiling"] = lock_is_free()
        return "compiled"

    def sample(compiled, **options):
        seen["free while sampling"] = lock_is_free()
        assert seen["free while sampling"]
        seen["built"] = isinstance(in_another_thread(build), pm.Model)
        raise InterruptedError

    monkeypatch.setattr(compiling, "_compile", compile_model)
    monkeypatch.setattr(nutpie, "sample", sample)
    before = libraries_functions()
    with pytest.raises(InterruptedError):
        sz.fit(build(), method="nuts")
    assert seen == {"free while compiling": False, "free while sampling": True, "built": True}
    assert libraries_functions() == before
    assert lock_is_free()


def test_the_lock_is_taken_again_before_pymc_evaluates_graphs_for_its_result(monkeypatch):
    convert, seen = pm.to_inference_data, []

    def watched(*args, **options):
        seen.append(lock_is_free())
        return convert(*args, **options)

    monkeypatch.setattr(pm, "to_inference_data", watched)
    sz.fit(build(), 2, 1, method="nuts", **BRIEF_CHAIN)
    assert seen == [False]


def test_a_switch_to_double_precision_keeps_the_lock():
    seen = set()

    def after_each_draw(trace, draw):
        seen.add((pytensor.config.floatX, lock_is_free()))

    with pytensor.config.change_flags(floatX="float32"):
        sz.fit(build(), 2, 1, method="nuts", callback=after_each_draw, **BRIEF_CHAIN)
    assert seen == {("float64", False)}
