"""Label the draws of the exact and the fast engine as `pymc.sample` labels its own."""

import numpy as np
import xarray as xr

from spatial_zoo.aliases import Values
from spatial_zoo.builder.labels import dims_of, places
from spatial_zoo.specification.spec import Specification


def as_tree(spec: Specification, values: Values, chains: int) -> xr.DataTree:
    """Return the groups ``posterior`` and ``observed_data``.

    The draws are independent, and are split into chains only because ArviZ expects them.
    """
    dims = dims_of(spec)
    labels = {dim: ids.to_numpy() for dim, ids in places(spec).items()}
    labels["coef"] = np.array(spec.names)
    labels["block"] = np.array(list(spec.priors.beta.blocks))

    draws = len(values["beta"]) // chains
    variables, coords = {}, {"chain": np.arange(chains), "draw": np.arange(draws)}
    for name, x in values.items():
        own_dims = [dims[name]] if name in dims else []
        variables[name] = ("chain", "draw", *own_dims), x.reshape(chains, draws, *x.shape[1:])
        coords |= {dim: labels[dim] for dim in own_dims}
    attrs = {"inference_library": "spatial_zoo", "sample_dims": ["chain", "draw"]}
    posterior = xr.Dataset(variables, coords, attrs)

    y = spec.design.y[~spec.missing].astype(int if spec.likelihood.discrete else float)
    observed = xr.Dataset({"y": (dims["y"], y)}, {dims["y"]: labels[dims["y"]]})
    # `DataTree.from_dict` would copy each group several times.
    tree = xr.DataTree()
    tree.children = {"posterior": xr.DataTree(posterior), "observed_data": xr.DataTree(observed)}
    return tree
