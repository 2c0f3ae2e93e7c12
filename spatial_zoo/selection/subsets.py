"""Which covariates matter: the subsets of a model's terms, and each term's probability."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
import pymc as pm

from spatial_zoo.builder.build import build
from spatial_zoo.builder.snapshot import spec_of
from spatial_zoo.design.build import term_key
from spatial_zoo.design.partial import with_terms
from spatial_zoo.errors import ComparisonError, ModelError, listing
from spatial_zoo.inference.exact.collapse import SubsetCollapse
from spatial_zoo.inference.exact.integrand import collapse_of
from spatial_zoo.limits import MAX_MODELS, check_models
from spatial_zoo.priors.presets import IMPROPER
from spatial_zoo.selection.names import by_name, names_match
from spatial_zoo.specification.identification import warn_if_unidentified
from spatial_zoo.specification.spec import Specification

_SPLINES = "(splines)"


@dataclass(frozen=True)
class Subset:
    """Some `terms` of the model `whole`, and those of them that keep their `lags`."""

    whole: Specification
    terms: tuple[str, ...]
    lags: tuple[str, ...]

    @classmethod
    def all_of(cls, spec: Specification) -> "Subset":
        """Return the subset that leaves nothing out."""
        terms = spec.design.terms
        lags = (term for term, own in terms.items() if set(own) & set(spec.spatial.lagged))
        return cls(spec, tuple(terms), tuple(lags))

    @property
    def labels(self) -> list[str]:
        """The terms, and then their lags."""
        return [*self.terms, *(f"W_{term}" for term in self.lags)]

    def specification(self) -> Specification:
        """Return the smaller model, which shares the whole one's graph and products over places."""
        whole = self.whole
        places = whole.design.terms
        intercept = [0] * whole.design.intercept
        own = [*intercept, *(j for term in self.terms for j in places[term])]
        with_lags = {*intercept, *(j for term in self.lags for j in places[term])}
        lags = {i: j for i, j in enumerate(whole.spatial.lagged) if j in with_lags}
        start = len(whole.design.names)
        rest = range(start + len(whole.spatial.lagged), len(whole.names))
        columns = [*own, *(start + i for i in lags), *rest]

        design = with_terms(whole.design, self.terms)
        spatial = replace(whole.spatial, X=design.X, lagged=tuple(map(own.index, lags.values())))
        beta = whole.priors.beta.on(spatial.block_sizes(design.intercept))
        spec = replace(
            whole,
            design=design,
            spatial=spatial,
            names=tuple(whole.names[j] for j in columns),
            priors=replace(whole.priors, beta=beta),
            cache={},
        )
        if whole.exact and spatial.learned is None:
            spec.cache["collapse"] = SubsetCollapse(spec.equation, collapse_of(whole), columns)
        return spec


class Subsets(Mapping[str, pm.Model]):
    """The result of `subsets`: models by name, each built when it is first asked for."""

    def __init__(self, wholes: Mapping[str, pm.Model], entries: Mapping[str, Subset]) -> None:
        self._wholes = wholes
        self._entries = entries
        self._built: dict[str, pm.Model] = {}

    def __getitem__(self, name: str) -> pm.Model:
        if name not in self._built:
            self._built[name] = build(self._entries[name].specification())
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<{len(self):,} subsets of {listing(self._wholes)}>"


def subsets(
    models: Mapping[str, pm.Model] | pm.Model,
    keep: Sequence[str] = (),
    *,
    separate_lags: bool = False,
) -> Mapping[str, pm.Model]:
    """List every subset of each model's terms as a model, for `compare` and `inclusion`.

    The intercept and any splines stay in, the columns of a factor go together, and an interaction
    comes only with the terms that it contains. All subsets use their model's rows, graph and
    options. Give the models ``priors="adaptive"``: the default prior favours small subsets.

    Terms (1|g) and a dynamic panel's past stay in too. Fixed effects absorb the intercept, and the
    subset that would then have no column is left out, as the ``prior`` of `inclusion` shows.

    Parameters
    ----------
    models : dict of str to pymc.Model, or one model
        The largest models, each with an intercept or fixed effects.
    keep : sequence of str, optional
        Terms that every subset has.
    separate_lags : bool, default False
        Whether a Durbin model's subsets may have a term without its lag. Then p lagged terms give
        3^p subsets in place of 2^p.

    Returns
    -------
    Mapping of str to pymc.Model
        With names such as ``"sar: INC + HOVAL"``. A model is built only when it is asked for, and
        `compare` asks for none that it can weigh by quadrature.

    Raises
    ------
    LimitError
        If there are more than 20,000 subsets.

    Examples
    --------
    >>> models = sz.subsets(sz.sar("y ~ a + b + c", data, w, priors="adaptive"))  # doctest: +SKIP
    >>> sz.inclusion(sz.compare(models), models)  # doctest: +SKIP
    """
    if not isinstance(models, Mapping):
        models = {spec_of(models).model_type.name: models}
    entries: dict[str, Subset] = {}
    for name, model in models.items():
        spec = spec_of(model, unchanged_for="its subsets")
        _check_divisible(name, spec)
        warn_if_unidentified(spec)
        for subset in islice(_subsets_of(spec, keep, separate_lags), MAX_MODELS + 1):
            entries[f"{name}: {' + '.join(subset.labels) or 1}"] = subset
        check_models(len(entries))
    return Subsets(dict(models), entries)


def _check_divisible(name: str, spec: Specification) -> None:
    priors = spec.priors
    if not (spec.design.intercept or spec.design.absorbed):
        raise ModelError(
            f"Model {name!r} has no intercept, so a factor's columns would depend on the other "
            "terms, and the smallest subset would have none. Keep the intercept."
        )
    if priors.preset in IMPROPER or "beta" in priors.user or not priors.beta.width.shared:
        raise ModelError(
            f"The prior of model {name!r} does not carry over to fewer columns: it is improper, "
            "or made for these columns or blocks. Use priors='adaptive'."
        )


def _subsets_of(spec: Specification, keep: Sequence[str], separate_lags: bool) -> Iterator[Subset]:
    whole = Subset.all_of(spec)
    needed = set(spec.design.columns_of(keep))
    keys = {term: term_key(term) for term in whole.terms}
    kept = [keys[term] for term, own in spec.design.terms.items() if needed & set(own)]
    # An interaction is decided after the terms that it contains.
    order = sorted(whole.terms, key=lambda term: len(keys[term]))
    has_others = spec.design.intercept or spec.spline_basis or spec.spatial.past_names
    pending: list[tuple[int, frozenset, frozenset]] = [(0, frozenset(), frozenset())]
    while pending:
        decided, terms, lags = pending.pop()
        if decided == len(order):
            in_order = (tuple(t for t in whole.terms if t in chosen) for chosen in (terms, lags))
            if terms or has_others:
                yield Subset(spec, *in_order)
            continue
        term = order[decided]
        if all(other in terms for other in order if keys[other] < keys[term]):
            if term in whole.lags:
                pending.append((decided + 1, terms | {term}, lags | {term}))
            if term not in whole.lags or separate_lags:
                pending.append((decided + 1, terms | {term}, lags))
        if not any(keys[term] <= key for key in kept):
            pending.append((decided + 1, terms, lags))


def inclusion(comparison: pd.DataFrame, models: Mapping[str, pm.Model]) -> pd.DataFrame:
    """Return the posterior probability that each term, and each term's lag, belongs in the model.

    It is the sum of the probabilities of the models that have the term.

    Parameters
    ----------
    comparison : DataFrame
        The result of ``compare(models)``.
    models : dict of str to pymc.Model
        The result of `subsets`, or any models.

    Returns
    -------
    pandas.DataFrame
        By ``term``, with lags named ``W_<term>`` and splines "(splines)": its ``probability``, and
        the ``prior`` probability that the list of models gave it.
    """
    if not isinstance(comparison, pd.DataFrame) or "probability" not in comparison:
        raise ComparisonError("inclusion takes the table from sz.compare first, then the models.")
    if not isinstance(models, Mapping) or not names_match(comparison, models):
        raise ComparisonError(
            "The table and the models have different names. Pass the whole table, and the models "
            "that sz.compare was given."
        )
    probability = by_name(comparison["probability"], models)
    given = comparison.attrs.get("prior", {})
    prior = np.array([given.get(name, 1.0) for name in probability])
    shares = np.column_stack([list(probability.values()), prior / prior.sum()])
    rows = dict(zip(probability, shares, strict=True))
    labels: dict[tuple, str] = {}
    totals: dict[tuple, np.ndarray] = {}
    for name in filter(rows.__contains__, models):
        for key, label in _contents(models, name).items():
            labels.setdefault(key, label)
            totals[key] = totals.get(key, 0) + rows[name]
    terms = pd.Index(labels.values(), name="term")
    table = pd.DataFrame(list(totals.values()), terms, ["probability", "prior"], dtype=float)
    return table.clip(upper=1).sort_values("probability", ascending=False, kind="stable")


def _contents(models: Mapping[str, pm.Model], name: str) -> dict[tuple, str]:
    """Return the labels of a model's terms, by keys that ignore their spelling."""
    lazy = isinstance(models, Subsets) and models._entries[name]
    subset = lazy or Subset.all_of(spec_of(models[name]))
    keys = [*((0, term_key(t)) for t in subset.terms), *((1, term_key(t)) for t in subset.lags)]
    splines = {(2,): _SPLINES} if subset.whole.spline_basis else {}
    return {**dict(zip(keys, subset.labels, strict=True)), **splines}
