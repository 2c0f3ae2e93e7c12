"""Notice columns that predict a binary response, or the zeros of a count, without error.

The likelihood of a 0 only grows as the field falls, and that of a 1 as it rises. If some Z b is
nowhere against these directions, and is zero where the response has none, then the likelihood
grows along b for ever: the data are separated (Albert and Anderson, 1984), and only the prior
keeps beta finite. Whether there is such a b is a linear programme.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from spatial_zoo.errors import DataWarning, ModelError, listing, warn
from spatial_zoo.specification.spec import Specification

# Rows that join the programme at a time, beside two for each column.
_BATCH = 200
# Rows of large data that are tried first.
_SAMPLE = 5_000
# For rows and coefficients of size one: Z b may be this far on the wrong side of zero,
_SLACK = 1e-9
# and must be this far on the right side to count.
_MARGIN = 1e-6


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows of Z, and whether the field of each may `fall`, or `rise`, at no cost."""

    Z: np.ndarray
    fall: np.ndarray
    rise: np.ndarray

    def on(self, columns: list[int]) -> "_Rows":
        return replace(self, Z=self.Z[:, columns])

    def pin_every_direction(self) -> bool:
        """Whether every b but zero goes against some row."""
        full_rank = np.linalg.matrix_rank(self.Z.T @ self.Z, hermitian=True) == self.Z.shape[1]
        return bool(full_rank and not self.separated().any())

    def separated(self, known: np.ndarray | bool = False) -> np.ndarray:
        """Flag rows, other than those `known`, that one direction b predicts without error.

        A sample of the rows nearly always rules every b out. Those that contradict its best b join
        it until none is left, so the answer is that of all rows, from a programme that stays small.
        """
        n, k = self.Z.shape
        sizes = np.maximum(np.abs(self.Z).max(axis=1), _SLACK)
        wanted = np.where(known, 0, self.rise * 1.0 - self.fall) / sizes
        gain, batch = wanted @ self.Z, _BATCH + 2 * k
        used = np.zeros(n, dtype=bool)
        used[:: max(n // batch, 1)] = True
        while gain.any():
            rows = self.Z[used] / sizes[used, None]
            limits = np.vstack([-rows[~self.fall[used]], rows[~self.rise[used]]])
            b = _best_direction(gain, limits)
            change = self.Z @ b
            against = np.where(change > 0, ~self.rise, ~self.fall) * np.abs(change) / sizes
            wrong = np.flatnonzero((against > _SLACK) & ~used)
            if not len(wrong):
                return wanted * change > _MARGIN
            used[wrong[np.argsort(-against[wrong])[:batch]]] = True
        return np.zeros(n, dtype=bool)


def _best_direction(gain: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Maximise gain . b for limits b <= 0 and |b| <= 1; b = 0 always qualifies."""
    result = scipy.optimize.linprog(
        -gain / np.abs(gain).max(),
        A_ub=limits,
        b_ub=np.zeros(len(limits)),
        bounds=(-1, 1),
        options={"primal_feasibility_tolerance": _SLACK, "presolve": False},
    )
    return result.x if result.success else np.zeros(len(gain))


def _scaled(Z: np.ndarray, intercept: bool) -> np.ndarray:
    """Give each column a typical size of one, in place, whatever its unit and its outliers."""
    for column in Z.T[int(intercept) :]:
        step = max(len(column) // 1000, 1)
        if intercept:
            column -= np.quantile(column[::step], 0.5, method="lower")
        if len(others := column[column != 0]):
            column /= np.median(np.abs(others[:: max(len(others) // 1000, 1)]))
    return Z


def _causes(rows: _Rows, spec: Specification) -> tuple[str, np.ndarray]:
    """Name what separates the rows, as simply as can be, and flag the rows that it predicts."""
    level = [0] * spec.design.intercept
    if level and (found := rows.on(level).separated()).any():
        return "the intercept", found
    columns = list(range(len(level), len(spec.names)))
    causes, found = [], np.zeros(len(rows.Z), dtype=bool)
    single = []
    for j in columns:
        if (more := rows.on([*level, j]).separated()).any():
            single.append(spec.names[j])
            found |= more
    if single:
        causes.append(listing(single) if len(single) == 1 else f"each of {listing(single)}")
    for term, own in spec.design.terms.items():
        if len(own) > 1 and (more := rows.on([*level, *own]).separated(found)).any():
            causes.append(f"the columns of {term!r} together (as by a category's base level)")
            found |= more
    if causes:
        return " and by ".join(causes), found
    for j in reversed(columns):
        fewer = [other for other in columns if other != j]
        if fewer and rows.on(level + fewer).separated().any():
            columns = fewer
    names = listing(spec.names[j] for j in columns)
    return f"a combination of {names}", rows.on(level + columns).separated()


def check_separation(spec: Specification) -> None:
    """Warn if the columns separate the response; refuse that under an improper prior on beta."""
    lower, upper = spec.y.copy(), spec.y.copy()
    lower[spec.missing], upper[spec.missing] = spec.bounds
    fall, rise = spec.likelihood.open_ends((lower, upper))
    if not (fall ^ rise).any():
        return
    binding = np.flatnonzero(~(fall & rise))

    def taken(places: np.ndarray) -> _Rows:
        Z = np.asfortranarray(spec.equation.Z[places])
        return _Rows(_scaled(Z, spec.design.intercept), fall[places], rise[places])

    # If some rows leave no direction free, then nor do all, and the rest need not be read.
    if (step := len(binding) // _SAMPLE) > 1 and taken(binding[::step]).pin_every_direction():
        return
    rows = taken(binding)
    if not rows.separated().any():
        return
    cause, found = _causes(rows, spec)
    fault = (
        f"The response {spec.design.response!r} is predicted without error by {cause}, in rows "
        f"{listing(spec.index[binding[found]])}. This is separation: the data set no limit to the "
        "size of such a coefficient"
    )
    remedy = "merge rare levels, or leave the term out"
    beta = spec.priors.beta
    if beta.kind == "flat" or (
        beta.user and beta.user.dist is not None and not beta.user.normalised
    ):
        raise ModelError(
            f"{fault}, and nor does a flat prior, so the posterior is improper. Use "
            f"priors='default' or another proper prior on beta, {remedy}."
        )
    warn(
        f"{fault}, so the prior decides it. Choose the prior on beta with care, {remedy}.",
        DataWarning,
    )
