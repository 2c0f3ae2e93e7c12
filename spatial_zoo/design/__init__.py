"""From a formula and a table to the response and the design matrix."""

from spatial_zoo.design.build import Design, build_design
from spatial_zoo.design.coding.rank import check_rank
from spatial_zoo.design.columns import numeric_column
from spatial_zoo.design.splines import SplineBasis, Splines

__all__ = ["Design", "SplineBasis", "Splines", "build_design", "check_rank", "numeric_column"]
