"""Results as text for a terminal."""

import textwrap

from spatial_zoo.cli.messages import printable
from spatial_zoo.cli.terminal import paragraph, table
from spatial_zoo.report import layout, words
from spatial_zoo.report.results import Results, impacts_table
from spatial_zoo.report.tables import Shown, coefficients, comparison, highest_risks, impacts


def _titled(title: str, shown: Shown) -> str:
    return f"{paragraph(title)}\n{table(shown.header, shown.rows, shown.labels)}"


def summary(results: Results, saved: bool) -> str:
    """Return everything that a run prints."""
    spec = results.spec
    rows = f"{results.source}, {layout.rows_in_words(spec)}: {spec.design.formula}"
    if fixed := layout.fixed_in_words(spec):
        rows += f", with fixed effects of {fixed}"
    parts = [paragraph(rows + ", dynamic" * spec.options.dynamic, "  ")]
    if results.comparison is not None:
        parts.append(
            _titled("Posterior model probabilities", comparison(results, results.comparison))
        )
    for title, entries in (("Left out", results.left_out), ("Failed", results.failed)):
        for reason, labels in words.by_reason(entries).items():
            parts.append(paragraph(f"{title}: {labels}. {reason}", "  "))
    model_type = results.spec.model_type
    heading = "Model" if results.comparison is None else "Best model"
    parts.append(
        _titled(
            f"{heading}: {results.label}. {model_type.title}, {words.equation(results)}",
            coefficients(results),
        )
    )
    if (results.spills_over or spec.options.dynamic) and len(results.impacts):
        kind = "Short-run impacts" if spec.options.dynamic else "Impacts"
        title = f"{kind} on {results.effects.attrs['scale']}: mean [95% interval]"
        parts.append(_titled(title, impacts(results.impacts, results.spills_over)))
    if (effects := results.long_run) is not None:
        title = f"Long-run impacts on {effects.attrs['scale']}: mean [95% interval]"
        parts.append(_titled(title, impacts(impacts_table(effects), results.spills_later)))
    if (effects := results.response_effects) is not None and len(results.impacts):
        title = f"Impacts on {words.response_scale(results)}: mean [95% interval]"
        parts.append(_titled(title, impacts(impacts_table(effects), results.spills_over)))
    if (risks := results.risks) is not None and not words.binary(results):
        title = f"Highest risks, relative to {risks.baseline}: mean [95% interval]"
        parts.append(_titled(title, highest_risks(results, risks)))
    parts.append("\n".join(paragraph(finding.text) for finding in words.findings(results)))
    where = "The folder has" if saved else "Add --out FOLDER for"
    if results.risks is not None:
        unit = "place" if spec.options.area is None else "row"
        parts.append(paragraph(f"{where} the report, and every {unit}'s risk in risks.csv."))
    if results.intercepts:
        titles = "; ".join(x.title[0].lower() + x.title[1:] for x in results.intercepts)
        parts.append(paragraph(f"{where} intercepts.csv: {titles}."))
    if saved:
        code = textwrap.indent(printable(results.python), "    ")
        parts.append(f"To continue in Python, with the saved draws:\n\n{code}")
    return "\n\n".join(parts)
