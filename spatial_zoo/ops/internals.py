"""All that relies on names private to PyMC, PyTensor and nutpie. Check it at their releases.

Even a patch release may change such a name. So none is imported with this module, and each use
has a public way to fall back on, or fails only the engine that needs it.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import accumulate, pairwise
from math import prod
from pkgutil import resolve_name
from types import FrameType, ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.graph import Op, Variable
from pytensor.tensor.random.op import RandomVariable

from spatial_zoo.aliases import Tensor

# nutpie and numba take seconds to import, which the exact engine must not pay.
if TYPE_CHECKING:
    from numba.core.ccallback import CFunc
    from nutpie.sample import CompiledModel

type Shapes = dict[str, tuple[int, ...]]

_POINT_MASSES = "censored:CensoredRV", "distribution:DiracDeltaRV", "mixture:_HurdleRV"


def _private(path: str) -> Callable | None:
    """Return the class or function ``module:name``, or None if this release lacks it."""
    try:
        found: Callable = resolve_name(path)
    except (ImportError, AttributeError):
        return None
    return found


def _registering(path: str, kind: type[Op]) -> Callable[[Callable], Callable]:
    """Return a decorator that adds a case to one of PyMC's dispatchers. Only NUTS needs them."""
    register = getattr(_private(path), "register", None)
    return (lambda function: function) if register is None else register(kind)


def register_density(kind: type[Op]) -> Callable[[Callable], Callable]:
    """Return a decorator that gives PyMC the log density of a distribution."""
    return _registering("pymc.logprob.abstract:_logprob", kind)


def register_start(kind: type[Op]) -> Callable[[Callable], Callable]:
    """Return a decorator that gives PyMC the point from which to sample a distribution."""
    return _registering("pymc.distributions.distribution:_support_point", kind)


def has_point_mass(op: Op) -> bool:
    """Whether this is one of PyMC's distributions that are known to put mass on single values."""
    kinds = (_private(f"pymc.distributions.{path}") for path in _POINT_MASSES)
    return any(isinstance(kind, type) and isinstance(op, kind) for kind in kinds)


def default_transform(variable: Tensor) -> Transform | None:
    """Return the transform that PyMC would sample a random variable under."""
    if (look_up := _private("pymc.distributions.transforms:_default_transform")) is not None:
        with suppress(Exception):
            transform: Transform | None = look_up(variable.owner.op, variable)
            return transform
    trial = pm.Model(model=None)
    copy = trial.register_rv(change_dist_size(variable, (), expand=True), "copy")
    return trial.rvs_to_transforms[copy]


def in_double(dist: Tensor) -> Tensor:
    """Return a plain distribution that was made under ``floatX="float32"`` in double precision."""
    op = dist.owner.op
    if dist.dtype != "float32" or not isinstance(op, RandomVariable):
        return dist
    properties = {name: getattr(op, name) for name in op.__props__}
    double = type(op)(**properties | {"dtype": "float64"})
    return double.make_node(*dist.owner.inputs).outputs[1]


def label_of(op: Op) -> str:
    """Return the name that PyMC prints for a distribution."""
    return str(getattr(op, "_print_name", [op])[0])


def set_label(op: Op, label: str) -> None:
    """Set the name that PyMC prints for a distribution."""
    vars(op)["_print_name"] = label, rf"\operatorname{{{label}}}"


def _under(module: str) -> bool:
    frame: FrameType | None = sys._getframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith(module):
        frame = frame.f_back
    return frame is not None


def asked_by_smc() -> bool:
    """Whether `pymc.sample_smc` is asking for a density. PyMC has no hook that would say so."""
    return _under("pymc.smc")


def asked_pointwise() -> bool:
    """Whether `pymc.compute_log_likelihood` is asking for a density."""
    return _under("pymc.stats.log_density")


def numba_function(inputs: Sequence[Variable], output: Variable) -> Callable:
    """Return a graph as a function for numba code to call, with -inf for invalid parameters."""
    mode = pytensor.compile.get_mode("NUMBA").including("local_check_parameter_to_ninf_switch")
    return pytensor.function(inputs, [output], mode=mode, on_unused_input="ignore").vm.jit_fn


def address_to_pointer() -> Callable:
    """Return the function that turns an address into a pointer, in numba code."""
    from nutpie import compile_pymc

    return compile_pymc.address_as_void_pointer


def keyed_function(source: str, name: str, scope: dict[str, object], key: str) -> Callable:
    """Define a function whose machine code numba may keep in PyTensor's cache, under `key`."""
    from pytensor.link.numba.cache import compile_numba_function_src

    return compile_numba_function_src(source, name, scope, cache_key=key)


@contextmanager
def nutpie_compiles_with(compiler: Callable[..., "CompiledModel | None"]) -> Iterator[None]:
    """Offer each model to `compiler` before nutpie's own. PyMC has no hook for this.

    Hold `graph_work` meanwhile, or threads would restore each other's compilers.
    """
    import nutpie

    own = nutpie.compile_pymc_model

    def either(model: pm.Model, **options: object) -> "CompiledModel":
        return compiler(model, **options) or own(model, **options)

    nutpie.compile_pymc_model = either
    try:
        yield
    finally:
        nutpie.compile_pymc_model = own


@contextmanager
def chains_run_within(context: Callable[[], AbstractContextManager[None]]) -> Iterator[None]:
    """Make this thread's `pm.sample` enter `context` while its chains run. PyMC has no hook.

    Graphs are built and compiled only before and after that. Hold `graph_work` meanwhile, or
    threads would restore each other's functions.
    """
    import nutpie
    from pymc.sampling import mcmc

    def throughout(run: Callable, *args: object, **options: object) -> object:
        with context():
            return run(*args, **options)

    def from_first_draw(run: Callable, *args: object, **options: object) -> object:
        # PyMC first forks its workers, which must not inherit another thread's half-done work.
        users_callback, started = options.get("callback"), False

        def callback(**draw: object) -> None:
            nonlocal started
            if not started:
                started = True
                entered.enter_context(context())
            if callable(users_callback):
                users_callback(**draw)

        with ExitStack() as entered:
            return run(*args, **options | {"callback": callback})

    with ExitStack() as stand_ins:
        stand_ins.enter_context(_called_through(throughout, nutpie, "sample"))
        for name in ("_sample_many", "_mp_sample"):
            stand_ins.enter_context(_called_through(from_first_draw, mcmc, name))
        if with_jax := sys.modules.get("pymc.sampling.jax"):
            for name in ("_sample_numpyro_nuts", "_sample_blackjax_nuts"):
                stand_ins.enter_context(_called_through(throughout, with_jax, name))
        yield


@contextmanager
def _called_through(wrapper: Callable, module: ModuleType, name: str) -> Iterator[None]:
    """Turn this thread's calls of a module's function into ``wrapper(function, ...)``."""
    if not hasattr(module, name):
        yield
        return
    own, thread = getattr(module, name), threading.get_ident()

    def stand_in(*args: object, **options: object) -> object:
        if threading.get_ident() == thread:
            return wrapper(own, *args, **options)
        return own(*args, **options)

    setattr(module, name, stand_in)
    try:
        yield
    finally:
        setattr(module, name, own)


def shapes_of(model: pm.Model, variables: Sequence[Tensor]) -> Shapes:
    """Return the shapes of some of a model's `unobserved_value_vars`, by name."""
    from nutpie import compile_pymc

    shapes = {x.name: x.type.shape for x in variables}
    if any(None in shape for shape in shapes.values()):
        shapes = compile_pymc._compute_shapes(model)
    return {str(x.name): tuple(map(int, shapes[x.name])) for x in variables}


def nutpie_model(
    model: pm.Model,
    shapes: Shapes,
    start: Callable[[int], dict[str, np.ndarray]],
    functions: tuple["CFunc", "CFunc"],
    user_data: np.ndarray,
    owners: object,
) -> "CompiledModel":
    """Return what `nutpie.sample` takes, from C functions for the density and for a draw.

    `shapes` lists what a draw holds, the sampler's own variables first. The result keeps alive the
    `owners` of the memory that `user_data` points to.
    """
    from nutpie import compile_pymc

    free = [value.name for value in model.value_vars]
    ends = [0, *accumulate(map(prod, shapes.values()))]
    layout = list(shapes), [slice(*pair) for pair in pairwise(ends)], list(shapes.values())
    transformed = [
        model.rvs_to_values[rv].name for rv in model.free_RVs if model.rvs_to_transforms.get(rv)
    ]
    dims, coords = compile_pymc._prepare_dims_and_coords(model, layout, transformed)
    flat_start = compile_pymc._rv_dict_to_flat_array_wrapper(
        compile_pymc._wrap_with_lock(start), free, [shapes[name] for name in free]
    )
    return compile_pymc.CompiledPyMCModel(
        dims=dims,
        reparameterized_names=transformed,
        compiled_logp_func=functions[0],
        compiled_expand_func=functions[1],
        initial_point_func=flat_start,
        shared_data={},
        shared_var_keys={},
        user_data=user_data,
        n_expanded=ends[-1],
        shape_info=layout,
        logp_func=owners,
        expand_func=owners,
        _n_dim=ends[len(free)],
        _shapes=shapes,
        _coords=coords,
    )
