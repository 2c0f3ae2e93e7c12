"""Natural cubic splines of the coordinates, for a smooth spatial trend."""

from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray

from spatial_zoo.errors import DataError, ModelError, listing
from spatial_zoo.limits import check_design


@dataclass(frozen=True)
class Splines:
    """A smooth trend over the map: a natural cubic spline of each coordinate.

    The boundary knots lie at the extremes of a coordinate and ``df - 1`` inner knots at its
    quantiles, as in R's ``splines::ns``. Beyond the boundary knots each spline is linear.

    Parameters
    ----------
    df : int
        Columns for each coordinate, at least 1. With 1 the trend is a plane.
    tensor : bool, default False
        Whether to add the ``df * df`` products of the two sets of columns, which let the
        east-west trend change from south to north.

    Examples
    --------
    >>> Splines(5, tensor=True)
    Splines(df=5, tensor=True)
    """

    df: int
    tensor: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.df, bool) or not isinstance(self.df, Integral) or self.df < 1:
            raise ModelError(
                f"The splines' df must be a whole number of at least 1, such as 5, not {self.df!r}."
            )
        if not isinstance(self.tensor, bool | np.bool_):
            raise ModelError(f"The splines' tensor must be True or False, not {self.tensor!r}.")
        object.__setattr__(self, "df", int(self.df))
        object.__setattr__(self, "tensor", bool(self.tensor))


@dataclass(frozen=True)
class SplineBasis:
    """The columns that `Splines` stands for; `knots` holds those of x and y, with their ends."""

    splines: Splines
    knots: tuple[tuple[float, ...], ...]

    @classmethod
    def learn(cls, xy: NDArray[np.float64], splines: Splines) -> Self:
        """Place the knots among the coordinates `xy`."""
        xy, df = _coordinates(xy), splines.df
        width = 2 * df + splines.tensor * df * df
        if width >= len(xy):
            raise ModelError(
                f"{splines} has {width:,} columns for {len(xy):,} places. Use a smaller df."
            )
        check_design(len(xy), width, f"{splines} is too wide. Use a smaller df.")
        knots = np.quantile(xy, np.arange(df + 1) / df, axis=0).T
        for axis, values, found in zip("xy", xy.T, knots, strict=True):
            if (np.diff(found) <= 0).any():
                raise DataError(
                    f"Too many places share the same {axis} coordinate for splines with df={df}: "
                    f"knots coincide (distinct values: {len(np.unique(values)):,}). "
                    "Use a smaller df, or no splines."
                )
        return cls(splines, tuple(map(tuple, knots.tolist())))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns: those of x, those of y, then any products."""
        numbers = range(1, self.splines.df + 1)
        names = [f"spline_{axis}[{i}]" for axis in "xy" for i in numbers]
        if self.splines.tensor:
            names += [f"spline_xy[{i},{j}]" for i in numbers for j in numbers]
        return tuple(names)

    def transform(self, xy: NDArray[np.float64]) -> NDArray[np.float64]:
        """Evaluate the columns, in Fortran order, at any coordinates of the knots' system."""
        xy, df = _coordinates(xy), self.splines.df
        matrix = np.empty((len(xy), len(self.names)), order="F")
        east, north = matrix[:, :df], matrix[:, df : 2 * df]
        east[:] = natural_spline(xy[:, 0], np.array(self.knots[0]))
        north[:] = natural_spline(xy[:, 1], np.array(self.knots[1]))
        if self.splines.tensor:
            for i in range(df):
                matrix[:, (2 + i) * df : (3 + i) * df] = east[:, [i]] * north
        return matrix


def _coordinates(xy: NDArray[np.float64]) -> NDArray[np.float64]:
    xy = np.asarray(xy, dtype=np.float64)
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise DataError(f"Splines need an x and a y for each place, not shape {xy.shape}.")
    if not np.isfinite(xy).all():
        rows = np.flatnonzero(~np.isfinite(xy).all(axis=1))
        raise DataError(
            f"Coordinates are missing or infinite at positions {listing(rows)}. "
            "Fill them in or remove those rows."
        )
    return xy


def natural_spline(x: NDArray[np.float64], knots: NDArray[np.float64]) -> NDArray[np.float64]:
    """Combine cubic B-splines, less the first, so that none curves at a boundary knot."""
    x, knots = (x - knots[0]) / np.ptp(knots), (knots - knots[0]) / np.ptp(knots)
    padded = np.pad(knots, 3, mode="edge")
    without_first = np.eye(len(knots) + 2)[:, 1:]
    curvature = scipy.interpolate.BSpline(padded, without_first, 3)([0.0, 1.0], nu=2)
    # Priors are set column by column, so the basis matters and not just its span. Householder
    # QR picks one basis of the null space on every platform, where an SVD need not.
    straight = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    spline = scipy.interpolate.BSpline(padded, without_first @ straight, 3)
    inside = np.clip(x, 0.0, 1.0)
    values: NDArray[np.float64] = spline(inside)
    beyond = x != inside
    values[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], nu=1)
    return values
