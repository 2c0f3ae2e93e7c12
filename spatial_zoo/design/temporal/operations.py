"""Find the parts of an expression that depend on the order of the rows.

In ``log(lag(x / n, 2))`` that part is the lag. It is computed apart, as a column, from its input
``x / n``. What is left of the expression then reads that column like any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

from spatial_zoo.design.parsing.expressions import Expression, Step

#: The functions that `Timeline` computes for all places at once.
BY_TIME = ("lag", "diff")
# The methods of pandas and functions of NumPy that run along a column.
_ALONG = {
    *("shift", "diff", "pct_change", "roll", "gradient", "convolve"),
    *("cumsum", "cumprod", "cummax", "cummin", "nancumsum", "nancumprod", "accumulate"),
    *("ffill", "bfill", "interpolate"),
}
# These give a window, and the method that follows gives the values.
_WINDOWS = {"rolling", "expanding", "ewm"}


class Input(NamedTuple):
    """Stands as a column's name for one of an operation's inputs."""

    number: int


@dataclass(frozen=True)
class Operation:
    """Some `steps` along a place's periods, on the results of the `inputs`.

    It names the column that holds its values. If `grouped`, it is a method of a ``groupby``, by
    which the user has said which rows go together.
    """

    steps: tuple[Step, ...]
    inputs: tuple[tuple[Step, ...], ...]
    grouped: bool = False


class _Node(NamedTuple):
    """A step, and the nodes that give its operands."""

    step: Step
    operands: tuple["_Node", ...] = ()

    @property
    def steps(self) -> tuple[Step, ...]:
        return (*(step for operand in self.operands for step in operand.steps), self.step)


def _looks_along_rows(expression: Expression) -> bool:
    """Tell whether some step is known to depend on the order of the rows."""
    return any(_is_along(step) or _is_method(step, *_WINDOWS) for step in expression.steps)


def split(expression: Expression) -> tuple[Expression, list[Operation]]:
    """Return the expression with a column for each operation, and those, the inner ones first."""
    grouped = any(_is_method(step, "groupby") for step in expression.steps)
    if not (grouped or _looks_along_rows(expression)):
        return expression, []
    operations: list[Operation] = []
    stack: list[_Node] = []
    for step in expression.steps:
        first = len(stack) - step.count
        node = _Node(step, tuple(stack[first:]))
        if (operation := _operation(node)) is not None:
            operations.append(operation)
            node = _Node(Step("column", operation))
        stack[first:] = [node]
    return Expression(expression.label, stack[0].steps), operations


def _is_method(step: Step, *names: str) -> bool:
    return step.kind == "method" and step.name in names


def _is_along(step: Step) -> bool:
    if step.kind == "function":
        return step.name in (*BY_TIME, "cumsum")
    return _is_method(step, *_ALONG)


def _operation(node: _Node) -> Operation | None:
    """Return the operation that ends at this node, if one does."""
    subject = node.operands[0] if node.step.kind == "method" else None
    windowed = subject is not None and _is_method(subject.step, *_WINDOWS)
    if subject is not None and _is_method(subject.step, "groupby"):
        ordered = _is_along(node.step) or node.step.name == "cumcount"
        return Operation(node.steps, (), grouped=True) if ordered else None
    if not (windowed or _is_along(node.step)):
        return None
    if subject is not None and windowed and _is_method(subject.operands[0].step, "groupby"):
        return None
    inputs: list[tuple[Step, ...]] = []

    def on_inputs(part: _Node) -> _Node:
        if part is node or (windowed and part is subject):
            return _Node(part.step, tuple(map(on_inputs, part.operands)))
        if not Expression("", part.steps).columns:
            return part
        inputs.append(part.steps)
        return _Node(Step("column", Input(len(inputs) - 1)))

    return Operation(on_inputs(node).steps, tuple(inputs))
