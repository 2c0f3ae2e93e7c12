"""Load the example data sets. Libraries are imported on use, to keep the command line quick."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from spatial_zoo.datasets.catalogue import CATALOGUE, Dataset
from spatial_zoo.errors import DataError, suggestion

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from libpysal.graph import Graph
    from pandas import DataFrame


def available() -> "DataFrame":
    """List the example data sets.

    Returns
    -------
    pandas.DataFrame
        By ``name``: the number of ``rows``, a ``description``, the ``source`` and an example
        ``formula``.
    """
    import pandas as pd

    table = pd.DataFrame(list(CATALOGUE.values()), index=pd.Index(list(CATALOGUE), name="name"))
    return table[["rows", "description", "source", "formula"]]


def load(name: str) -> "GeoDataFrame":
    """Load an example data set.

    Parameters
    ----------
    name : str
        One of the names that `available` lists.

    Returns
    -------
    geopandas.GeoDataFrame
        A fresh table, indexed by the ids that `weights` uses. The panel ``"us_income"`` has a row
        for each ``state`` and ``year``, and those ids are its column ``state``.
    """
    import geopandas as gpd

    dataset = _lookup(name)
    if dataset.time is not None:
        return _incomes(dataset)
    path = _path(dataset, dataset.table)
    data = gpd.read_file(path) if dataset.in_libpysal else gpd.read_parquet(path)
    if dataset.crs:
        data = data.set_crs(dataset.crs, allow_override=True)
    return data.astype({dataset.id: "int64"}).set_index(dataset.id)


def weights(name: str) -> "Graph":
    """Load the weights that customarily go with an example data set.

    Parameters
    ----------
    name : str
        One of the names that `available` lists.

    Returns
    -------
    libpysal.graph.Graph
        Symmetric binary weights: the sphere-of-influence graph for ``"lucas"``, the first-order
        lattice for ``"wheat"``, and the published contiguity for the others.
    """
    from spatial_zoo.weights import lattice, read
    from spatial_zoo.weights.keying import Keying, keyed

    dataset = _lookup(name)
    if dataset.graph is None:
        data = load(name)
        return lattice(data["row"], data["col"])
    graph = read(_path(dataset, dataset.graph))
    if dataset.time is not None:
        # The file numbers the states as the table lists them.
        states = _by_state(dataset).index
        graph = type(graph).from_sparse(graph.sparse, ids=states[graph.unique_ids].tolist())
    return keyed(graph, Keying.IDS)


def _by_state(dataset: Dataset) -> "DataFrame":
    """Return the incomes with a row for each state and a column for each year."""
    import pandas as pd

    wide = pd.read_csv(_path(dataset, dataset.table), index_col="Name").drop(columns="STATE_FIPS")
    return wide.rename(columns=int).rename_axis(index=dataset.id, columns=dataset.time)


def _incomes(dataset: Dataset) -> "GeoDataFrame":
    """Return them as a long table, whose rows of one state share its polygon."""
    import geopandas as gpd

    long = _by_state(dataset).stack().rename("income").reset_index()
    shapes = gpd.read_file(_path(dataset, "us_income/us48.shp")).set_index("STATE_NAME").geometry
    return gpd.GeoDataFrame(long, geometry=shapes[long[dataset.id]].to_numpy(), crs=dataset.crs)


def _lookup(name: str) -> Dataset:
    if not isinstance(name, str) or name not in CATALOGUE:
        raise DataError(f"There is no data set {name!r}. {suggestion(name, CATALOGUE)}")
    return CATALOGUE[name]


def _path(dataset: Dataset, file: str) -> Path:
    if not dataset.in_libpysal:
        return Path(__file__).with_name("data") / file
    # Found by path: libpysal.examples searches the user's download folder, and may download.
    spec = find_spec("libpysal")
    path = Path(spec.origin).with_name("examples") / file if spec and spec.origin else None
    if path is None or not path.exists():
        raise DataError(f"libpysal is installed without its example {file}. Reinstall libpysal.")
    return path
