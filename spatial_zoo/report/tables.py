"""Round the results' tables for reading, alike in a terminal and on the page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from spatial_zoo.report.intercepts import Intercepts
from spatial_zoo.report.results import Results
from spatial_zoo.report.risks import Risks

_HIGHEST = 10


@dataclass(frozen=True)
class Shown:
    """A table of text, whose first `labels` columns are names and the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


def probability(p: float) -> str:
    """Write a probability without rounding it to certainty."""
    return "<0.001" if p < 0.001 else ">0.999" if p > 0.999 else f"{p:.3f}"


def numbers(values: Sequence[float], sd: float) -> list[str]:
    """Write values to the second digit of their standard deviation."""
    if not any(values):
        return ["0"] * len(values)
    decimals = 1 - math.floor(math.log10(sd)) if 0 < sd < math.inf else 2
    plain = decimals <= 7 and max(map(abs, values)) < 1e9
    return [format(value, f"z.{max(decimals, 0)}f" if plain else ".2e") for value in values]


def comparison(results: Results, table: pd.DataFrame) -> Shown:
    """Return the models, best first; with both priors' probabilities if they disagree."""
    shares = {"probability": "probability"}
    if (rival := results.rival) is not None:
        own = results.spec.priors.preset
        shares = {"probability": f"{own} prior", f"probability_{rival}": f"{rival} prior"}
    names = [name for name in ("model", "weights", "likelihood") if name in table]
    rows = [
        [
            *(row[name] if isinstance(row[name], str) else "-" for name in names),
            *(probability(row[column]) for column in shares),
            f"{row['log_marginal_likelihood']:.2f}",
            f"{row['mcse']:.3f}",
        ]
        for row in table.to_dict("records")
    ]
    header = [*names, *shares.values(), "log marginal likelihood", "its error"]
    return Shown(header, rows, len(names))


def coefficients(results: Results) -> Shown:
    """Return the coefficients, and then the other parameters."""
    rows = [
        [row["name"], *numbers([row[key] for key in ("mean", "sd", "lower", "upper")], row["sd"])]
        for row in results.coefficients.to_dict("records")
    ]
    return Shown(["", "mean", "sd", "2.5%", "97.5%"], rows)


def impacts(table: pd.DataFrame, spills_over: bool = True) -> Shown:
    """Return one row for each covariate, with an interval for each kind of impact."""
    rows: dict[str, list[str]] = {}
    for row in table.to_dict("records"):
        mean, lower, upper = numbers([row["mean"], row["lower"], row["upper"]], row["sd"])
        cell = f"{mean} [{lower}, {upper}]" if row["sd"] else mean
        rows.setdefault(row["name"], [row["name"]]).append(cell)
    if not spills_over:
        return Shown(["", "impact"], [row[:2] for row in rows.values()])
    return Shown(["", "direct", "indirect", "total"], list(rows.values()))


def highest_risks(results: Results, risks: Risks) -> Shown:
    """Return the places with the highest relative risks."""
    rows, options = [], results.spec.options
    names = {"id": results.spec.index.name or "row"}
    if options.time is not None:
        names = {"id": options.area, "period": options.time}
    elif options.area is not None:
        names["area"] = options.area
    for row in risks.table.nlargest(_HIGHEST, "relative_risk").to_dict("records"):
        risk = [row[f"relative_risk{end}"] for end in ("", "_lower", "_upper")]
        rows.append(
            [
                *(_level(row[key]) for key in names),
                "-" if math.isnan(row["observed"]) else f"{row['observed']:,.0f}",
                f"{row['fitted']:,.{2 if row['fitted'] < 10 else 1}f}",
                "{:.2f} [{:.2f}, {:.2f}]".format(*risk),
                probability(row["exceedance"]),
            ]
        )
    header = ["observed", "fitted", "relative risk", f"P(risk > {risks.threshold:g})"]
    return Shown([*map(str, names.values()), *header], rows, len(names))


def _level(value: object) -> str:
    return str(value).removesuffix(" 00:00:00")


def intercepts(found: Intercepts) -> Shown:
    """Return the levels, highest first; of many, only those at each end."""
    table = found.table.sort_values("mean", ascending=False)
    if cut := len(table) > _HIGHEST:
        table = table.iloc[[*range(_HIGHEST // 2), *range(-_HIGHEST // 2, 0)]]
    sd = table["sd"].median()
    rows = [[_level(level), *numbers(row.tolist(), sd)] for level, row in table.iterrows()]
    if cut:
        rows.insert(_HIGHEST // 2, [f"({len(found.table) - _HIGHEST:,} more)", "", "", "", ""])
    return Shown([found.by, "mean", "sd", "2.5%", "97.5%"], rows)


def graphs(results: Results) -> Shown:
    """Return the figures of each fixed graph, one to a column."""
    fixed = results.graphs
    columns = [
        [
            f"{graph.links:,}",
            f"{graph.mean_neighbors:.1f}",
            f"{graph.min_neighbors:,}, {graph.max_neighbors:,}",
            f"{len(graph.islands):,}",
            f"{graph.components:,}",
            "yes" if graph.symmetric else "no",
        ]
        for graph in fixed.values()
    ]
    names = ["Links", "Mean neighbours", "Fewest, most", "Islands", "Components", "Symmetric"]
    return Shown(["", *fixed], list(zip(names, *columns, strict=True)) if fixed else [])
