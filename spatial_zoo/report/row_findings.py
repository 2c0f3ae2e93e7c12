"""Say what a shared field, groups and a panel's dynamics show."""

from spatial_zoo.report.finding import DECISIVE, Finding
from spatial_zoo.report.results import Results
from spatial_zoo.report.risks import has_risks
from spatial_zoo.report.tables import numbers, probability


def of_rows(results: Results) -> list[Finding | None]:
    """Return a finding for each of these that the model has."""
    return [_shared(results), *_groups(results), _stability(results)]


def _estimate(results: Results, name: str, kind: str = "parameter") -> str | None:
    """Give a mean and its interval, unless the model has no such variable."""
    table = results.coefficients
    for row in table[(table["name"] == name) & (table["kind"] == kind)].to_dict("records"):
        figures = numbers([row["mean"], row["lower"], row["upper"]], row["sd"])
        return "{} is {}, 95% interval {} to {}".format(name, *figures)
    return None


def _shared(results: Results) -> Finding | None:
    if (nest := results.spec.spatial.nest) is None or has_risks(results.spec):
        return None
    return Finding(
        f"The rows of one {nest.area} share an effect, whose scale is sigma. Within a place, rows "
        "vary about it with the sd sigma_row."
    )


def _groups(results: Results) -> list[Finding]:
    return [
        Finding(
            f"The {len(grouping.levels):,} groups of {grouping.label} have "
            f"intercepts of their own, whose sd {shown}."
        )
        for grouping in results.spec.design.groupings
        if (shown := _estimate(results, f"{grouping.name}_sigma"))
    ]


def _stability(results: Results) -> Finding | None:
    if (p := results.stability) is None:
        return None
    start = (
        f"For a place's own past, {_estimate(results, 'lag_y', 'coefficient')}. The probability "
        f"that the process is stable is {probability(p)}"
    )
    if p >= DECISIVE:
        return Finding(f"{start}, so a shock dies away.")
    return Finding(
        f"{start}. If it is not, a shock never dies away and there is no long run. Try the "
        "response's changes, or period effects for a common trend.",
        True,
    )
