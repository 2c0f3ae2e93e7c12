"""The report: one HTML page that needs no other file and no network."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from spatial_zoo import __version__
from spatial_zoo.errors import listing
from spatial_zoo.processes.conditional import Conditional
from spatial_zoo.report import figures, layout, tables, words
from spatial_zoo.report.results import Results, impacts_table
from spatial_zoo.report.risks import has_risks


def render(results: Results) -> str:
    """Return the page. Everything that comes from the user's files is escaped."""
    environment = Environment(
        loader=PackageLoader("spatial_zoo.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    effects, risks = results.response_effects, results.risks
    return environment.get_template("report.html").render(
        results=results,
        version=__version__,
        facts=_facts(results),
        findings=words.findings(results),
        left_out=words.by_reason(results.left_out),
        failed=words.by_reason(results.failed),
        comparison=None
        if results.comparison is None
        else tables.comparison(results, results.comparison),
        coefficients=tables.coefficients(results),
        latent=has_risks(results.spec),
        logarithmic=words.logarithmic(results),
        impacts=tables.impacts(results.impacts),
        response_scale=words.response_scale(results),
        response_impacts=None
        if effects is None
        else tables.impacts(impacts_table(effects), results.spills_over),
        long_run=None
        if results.long_run is None
        else tables.impacts(impacts_table(results.long_run), results.spills_later),
        intercepts=[
            (x, tables.intercepts(x), figures.intercepts(results, x)) for x in results.intercepts
        ],
        highest_risks=None if risks is None else tables.highest_risks(results, risks),
        risk_maps=figures.risk_maps(results),
        graphs=tables.graphs(results),
        islands={name: listing(g.islands, 10) for name, g in results.graphs.items()},
        added_links={
            name: listing((f"{a} and {b}" for a, b in pairs), 10) or "none were needed"
            for name, pairs in results.added_links.items()
        },
        maps=figures.maps(results),
        impacts_picture=figures.impacts(results),
        learned_picture=figures.learned_weights(results),
    )


def _facts(results: Results) -> dict[str, str]:
    """Say what was fitted, leaving out the options that were not used."""
    spec, options = results.spec, results.spec.options
    places = f"{results.source}, {layout.rows_in_words(spec)}"
    if dropped := layout.unused_rows(spec, results.data):
        unit = "incomplete" if options.area is None else "rows"
        places += f" after {dropped:,} {unit} were left out"
    if absent := int(spec.missing.sum()):
        places += f"; {absent:,} missing or censored responses are estimated"
    scaling = "rows scaled to sum to one" if options.standardize else "not scaled"
    if issubclass(spec.model_type.error, Conditional):
        scaling = "read only for who neighbours whom"
    lagged = [spec.design.names[j] for j in spec.spatial.lagged]
    fixed = spec.likelihood.fixed.items()
    facts = {
        "Data": places,
        "Places": options.area,
        "Periods": options.time,
        "Fixed effects": layout.fixed_in_words(spec),
        "Dynamic": options.dynamic and "the data's first period serves only as the next one's past",
        "Groups": ", ".join(
            f"{g.name.removeprefix('1|')} ({len(g.levels):,})" for g in spec.design.groupings
        ),
        "Model": f"{spec.model_type.title} ({spec.model_type.name})",
        "Equation": words.equation(results),
        "Weights": results.weights and f"{results.weights}, {scaling}",
        "Lagged terms": "all" if lagged and options.durbin in (True, False) else ", ".join(lagged),
        "Splines": spec.spline_basis and f"{len(spec.spline_basis.names)} columns",
        "Likelihood": spec.likelihood.name + "".join(f", {k} = {x:g}" for k, x in fixed),
        "Exposure": options.exposure,
        "Trials": options.trials,
        "Case weights": options.case_weights,
        "Priors": spec.priors.preset,
        "Fixed": ", ".join(f"{k} = {x:g}" for k, x in spec.priors.numbers.items()),
        "Seed": results.idata["posterior"].attrs["random_seed"],
    }
    return {name: value for name, value in facts.items() if value}
