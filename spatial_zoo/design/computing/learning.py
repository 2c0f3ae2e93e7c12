"""Learn an expression from the fitted rows, and find out whether it carries over to new ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.computing.categories import Categories
from spatial_zoo.design.computing.evaluation import Columns, Run, State, Value
from spatial_zoo.design.parsing.expressions import Expression
from spatial_zoo.interrupts import raise_if_interrupt

_TRIAL_ROWS = 500


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of an expression, and what it learned.

    `passed_over` marks missing values that a summary such as ``mean(x)`` left out, and for which
    the expression has no plan such as ``na.rm`` or ``is.na``.
    """

    result: object
    state: State
    passed_over: NDArray[np.bool_] | bool = False


def learn(expression: Expression, columns: Columns) -> Outcome:
    """Evaluate on the fitted rows, and learn from them."""
    run = Run(expression, columns, State(), learning=True)
    result = run.finish()
    known = any(run.is_across_rows(position) for position in result.suspects)
    run.state.across_rows = known or not result.by_row or not _rows_stand_alone(run, result)
    return Outcome(result.data, run.state, result.passed_over & ~run.handled)


def replay(expression: Expression, columns: Columns, state: State) -> Outcome:
    """Evaluate on other rows, with what was learned."""
    return Outcome(Run(expression, columns, state, learning=False).finish().data, state)


def _rows_stand_alone(run: Run, result: Value) -> bool:
    """Try NumPy's and pandas' steps on some of the fitted rows, alone and in another order."""
    if not result.suspects:
        return True
    spread = np.linspace(run.rows - 1, 0, min(run.rows // 2 + 1, _TRIAL_ROWS)).astype(int)
    for rows in ([0], [run.rows // 2], [run.rows - 1] * 2, spread.tolist()):
        columns = {name: x.iloc[rows].reset_index(drop=True) for name, x in run.columns.items()}
        trial = Run(run.expression, columns, run.state, learning=False)
        try:
            pairs = [(result.data, trial.finish().data)]
            pairs += [(run.trace[step], trial.trace[step]) for step in result.suspects]
            if not all(_agree(every, some, rows, run.rows) for every, some in pairs):
                return False
        except Exception as error:  # noqa: BLE001  A step that fails on few rows needs the others.
            raise_if_interrupt(error)
            return False
    return True


def _agree(every: object, some: object, rows: list[int], total: int) -> bool:
    """Tell whether `some` holds the values that `every` has in `rows`."""
    every, some = (x.values if isinstance(x, Categories) else x for x in (every, some))
    if not isinstance(every, pd.Series | np.ndarray) or len(every) != total:
        return True
    wanted, found = np.asarray(every)[rows], np.asarray(some)
    present = ~pd.isna(wanted)
    if wanted.shape != found.shape or pd.isna(found[present]).any():
        return False
    wanted, found = wanted[present], found[present]
    if wanted.dtype.kind == "f":
        return bool(np.allclose(found.astype(float), wanted, rtol=1e-9, atol=0))
    return bool((wanted == found).all())
