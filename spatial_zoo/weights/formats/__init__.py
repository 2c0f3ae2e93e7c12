"""The table of file formats for weights. The first row that recognises a file reads it."""

from collections.abc import Callable
from dataclasses import dataclass

from spatial_zoo.weights.formats import arcgis, geobugs, geoda, inla, matrices
from spatial_zoo.weights.formats.source import Contents, File


@dataclass(frozen=True)
class Format:
    """How to tell a kind of file, read it, and find the id column that it names, if any.

    `starts` holds the numbers from which the format may count its records.
    """

    name: str
    recognizes: Callable[[File], bool]
    read: Callable[[File], Contents]
    id_column: Callable[[File], str | None] = lambda file: None
    starts: tuple[int, ...] = (1,)


FORMATS = (
    Format("MATLAB", matrices.is_matlab, matrices.read_matlab),
    Format("ArcGIS .swm", arcgis.is_swm, arcgis.read_swm, arcgis.swm_column),
    Format("ArcGIS .dbf", arcgis.is_dbf, arcgis.read_dbf, arcgis.dbf_column),
    Format("binary INLA", inla.is_binary_inla, inla.read_binary_inla, starts=(0, 1)),
    Format("Matrix Market", matrices.is_matrix_market, matrices.read_matrix_market),
    Format("GeoBUGS", geobugs.is_geobugs, geobugs.read_geobugs),
    Format("ArcGIS text", arcgis.is_text, arcgis.read_text, arcgis.text_column),
    Format("INLA", inla.is_inla, inla.read_inla, starts=(0, 1)),
    Format("GAL or GWT", geoda.is_geoda, geoda.read_geoda, geoda.header_column),
)
