"""Compile a model for nutpie once for its structure, and hand over its data at run time."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from pymc.initial_point import StartDict, make_initial_point_fn
from pytensor.tensor import TensorType

from spatial_zoo.interrupts import raise_if_interrupt
from spatial_zoo.ops.callbacks import DENSITY, DRAW, callback
from spatial_zoo.ops.internals import nutpie_compiles_with, nutpie_model, shapes_of

if TYPE_CHECKING:
    from nutpie.sample import CompiledModel


@contextmanager
def by_structure(model: pm.Model) -> Iterator[None]:
    """Make `pm.sample` compile this model by its structure, where its options and Ops allow."""

    def compiler(
        asked: pm.Model,
        backend: str = "numba",
        var_names: Collection[str] | None = None,
        initial_points: StartDict | None = None,
        **others: object,
    ) -> "CompiledModel | None":
        if asked is not model or backend != "numba" or others or not _is_ordinary(model):
            return None
        try:
            return _compile(model, var_names, initial_points)
        except Exception as error:  # noqa: BLE001
            # The graph depends on its data, or a private name of nutpie has changed. nutpie's own
            # compiler takes over, and meets again any error that is the model's.
            raise_if_interrupt(error)
            return None

    with nutpie_compiles_with(compiler):
        yield


def _is_ordinary(model: pm.Model) -> bool:
    types = [value.type for value in model.value_vars]
    double = all(isinstance(kind, TensorType) and kind.dtype == "float64" for kind in types)
    return double and model.check_bounds


def _compile(
    model: pm.Model, var_names: Collection[str] | None, initial_points: StartDict | None
) -> "CompiledModel":
    free = model.value_vars
    derived = [x for x in model.unobserved_value_vars if x not in free]
    stored = [*free, *(x for x in derived if var_names is None or x.name in var_names)]
    shapes = shapes_of(model, stored)
    free_shapes = [shapes[x.name] for x in free]
    density = callback(DENSITY, free, free_shapes, [model.logp()])
    draw = callback(DRAW, free, free_shapes, stored)
    start = make_initial_point_fn(
        model=model, overrides=initial_points, jitter_rvs=set(model.free_RVs)
    )
    tables = np.array([density.table.ctypes.data, draw.table.ctypes.data], dtype="int64")
    functions = density.function, draw.function
    return nutpie_model(model, shapes, start, functions, tables, owners=(density, draw))
