"""Load the example data sets. Libraries are imported on use, to keep the command line quick."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from spatial_zoo.datasets.catalogue import CATALOGUE, Dataset, Download
from spatial_zoo.datasets.downloads import fetch, own_file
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
        By ``name``: the number of ``rows``, a ``description``, the ``source``, an example
        ``formula``, and whether it is ``downloaded`` on first use.
    """
    import pandas as pd

    entries = [dataset.listed for dataset in CATALOGUE.values()]
    return pd.DataFrame(entries, index=pd.Index(list(CATALOGUE), name="name"))


def load(name: str) -> "GeoDataFrame":
    """Load an example data set.

    ``"glasgow"`` and ``"south"`` are downloaded once to a cache, and checked against a checksum.
    Copies in the folder that the environment variable ``SPATIAL_ZOO_DATA`` names come first.

    Parameters
    ----------
    name : str
        One of the names that `available` lists.

    Returns
    -------
    geopandas.GeoDataFrame
        A fresh table, indexed by the ids that `weights` uses. The panel ``"us_income"`` has a row
        for each ``state`` and ``year``, and those ids are its column ``state``.

    Raises
    ------
    DataError
        If a download fails, or a file is not the published one.
    """
    dataset = _lookup(name)
    if dataset.time is not None:
        return _incomes(dataset)
    data = _table(dataset)
    if dataset.crs:
        data = data.set_crs(dataset.crs, allow_override=True)
    if data[dataset.id].dtype.kind in "iuf":
        data = data.astype({dataset.id: "int64"})
    data = data.set_index(dataset.id)
    return _FINISHES[name](data) if name in _FINISHES else data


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
        lattice for ``"wheat"``, and contiguity for the others.
    """
    from spatial_zoo.weights import contiguity, lattice, read
    from spatial_zoo.weights.keying import Keying, keyed

    dataset = _lookup(name)
    file = _graph_file(dataset)
    if file is None:
        data = load(name)
        return lattice(data["row"], data["col"]) if dataset.lattice else contiguity(data)
    graph = read(file)
    if dataset.time is not None:
        # The file numbers the states as the table lists them.
        states = _by_state(dataset).index
        graph = type(graph).from_sparse(graph.sparse, ids=states[graph.unique_ids].tolist())
    return keyed(graph, Keying.IDS)


def _table(dataset: Dataset) -> "GeoDataFrame":
    """Return the rows as their file has them, with the ids in a column."""
    import geopandas as gpd

    if dataset.download is not None:
        return _unshipped(dataset, dataset.download)
    path = _path(dataset, dataset.table)
    return gpd.read_file(path) if dataset.in_libpysal else gpd.read_parquet(path)


def _unshipped(dataset: Dataset, download: Download) -> "GeoDataFrame":
    """Read the user's own table if there is one, and otherwise the published file."""
    from spatial_zoo.io.read import read_data

    if own := own_file(dataset.table):
        return read_data(own, id=dataset.id).reset_index()
    if download.member is not None:
        return read_data(fetch(download), layer=download.member)
    return read_data(fetch(download)).reset_index(names=dataset.id)


def _graph_file(dataset: Dataset) -> Path | None:
    if dataset.graph is None:
        return None
    return own_file(dataset.graph) if dataset.downloaded else _path(dataset, dataset.graph)


def _with_label_points(zones: "GeoDataFrame") -> "GeoDataFrame":
    """Add ``x`` and ``y`` where R's sp places a zone: at the centroid of its largest outline."""
    import shapely

    largest = [max(shapely.get_parts(zone), key=shapely.area) for zone in zones.geometry]
    outlines = shapely.polygons(shapely.get_exterior_ring(largest))
    x, y = shapely.get_coordinates(shapely.centroid(outlines)).T
    return zones.assign(x=x, y=y)


def _with_deaths(shapes: "GeoDataFrame") -> "GeoDataFrame":
    """Add Tokyo's table, which is a file apart from its polygons."""
    import pandas as pd

    file = _path(CATALOGUE["tokyo"], "tokyo/Tokyomortality.csv")
    return shapes.join(pd.read_csv(file, index_col="IDnum0"))


_FINISHES: dict[str, Callable[["GeoDataFrame"], "GeoDataFrame"]] = {
    "glasgow": _with_label_points,
    "tokyo": _with_deaths,
}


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
