"""Hold the fast engine to an independent sampler on small models drawn at random.

docs/validation.md describes the method. `make calibrate` runs it in full.
"""

import argparse
import os
import signal
import sys
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pandas as pd

import spatial_zoo as sz
from tests.sweep import cases, comparison, references, targets

#: The sweep fails if the engine gives way in more than this share of the models.
MOST_GIVING_WAY = 0.02
#: It also fails if the sampler leaves more than this share of them unsettled.
MOST_UNSETTLED = 0.02
OUTCOMES = ("right", "wrong", "wrong, warned", "gave way", "too slow", "error", "unsettled")
#: These attributes of a posterior are not the engine's checks.
NOT_CHECKS = ("specification", "random_seed", "created_at", "spatial_zoo_version", "sample_dims")


class GaveWayError(Exception):
    """The fit would have gone to NUTS."""


class TooSlow(BaseException):
    """A fit passed its time limit. Like an interrupt, this passes the engine's own handlers."""


@dataclass
class Result:
    case: cases.Case
    outcome: str
    details: str
    seconds: float = 0.0
    gaps: pd.DataFrame | None = None

    def __str__(self):
        head = f"{self.case.number:3} {self.outcome.upper()} [{self.case.description}]"
        return f"{head} {self.seconds:.1f} s; {self.details}"


@contextmanager
def time_limit(seconds):
    """Limit the processor time, which other work on the machine does not use up."""

    def stop(*_):
        raise TooSlow

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def fit(model, draws, seed, limit):
    """Fit by the fast engine, and raise an error where NUTS would start."""
    with (
        mock.patch("pymc.sample", side_effect=GaveWayError),
        mock.patch("spatial_zoo.inference.nuts.sample", side_effect=GaveWayError),
        time_limit(limit),
    ):
        return sz.fit(model, draws // 4, 4, "fast", random_seed=seed, progressbar=False)


def checks_of(idata):
    attrs = idata.posterior.attrs
    shown = {key: x for key, x in attrs.items() if key not in NOT_CHECKS and "library" not in key}
    return " ".join(
        f"{k}={x:.3g}" if isinstance(x, float) else f"{k}={x}" for k, x in shown.items()
    )


def worst_of(gaps):
    """Name the three worst statistics, each with its worst quantity."""
    worst = gaps.sort_values("ratio", ascending=False).drop_duplicates("label").head(3)
    words = (
        f"{row.label} of {row.quantity} {row.gap:+.2f} (allowed {row.allowed:.2f})"
        for row in worst.itertuples()
    )
    return f"{(gaps.ratio > 1).sum()} of {len(gaps)} beyond: {', '.join(words)}"


def convergence_of(reference):
    return (
        f"the sampler has {reference['effective']:.0f} effective draws and R-hat "
        f"{reference['r_hat']:.3f} after {reference['iterations']} iterations of each chain"
    )


def judge(case, arguments):
    model = case.build()
    target, hyperparameters = targets.target_of(case, model)
    reference = references.reference(target, case.number, arguments.cache)
    if arguments.references_only:
        outcome = "settled" if reference["settled"] else "unsettled"
        return Result(case, outcome, convergence_of(reference), float(reference["seconds"]))

    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            idata = fit(
                model, arguments.draws, arguments.seed * 10**6 + case.number, arguments.limit
            )
            seconds = time.process_time() - start
            x, names = comparison.engine_draws(case, model, target, hyperparameters, idata)
        except GaveWayError:
            return Result(case, "gave way", str(caught[-1].message), time.process_time() - start)
        except TooSlow:
            return Result(case, "too slow", "it was stopped", time.process_time() - start)
        except Exception as error:  # noqa: BLE001 (it is reported, and fails the sweep)
            return Result(case, "error", repr(error), time.process_time() - start)

    effective = min(idata.posterior.attrs.get("effective_sample_size", len(x)), len(x))
    gaps = comparison.gaps(target, x, names, reference, effective)
    details = f"{checks_of(idata)}; {worst_of(gaps)}"
    if not reference["settled"]:
        return Result(case, "unsettled", f"{convergence_of(reference)}; {details}", seconds)
    if gaps.ratio.max() <= 1:
        return Result(case, "right", details, seconds, gaps)
    doubts = [str(w.message) for w in caught if w.category is sz.errors.AccuracyWarning]
    outcome = "wrong, warned" if doubts else "wrong"
    return Result(case, outcome, "; ".join([details, *doubts]), seconds, gaps)


def markdown(table):
    rows = [[table.index.name, *table], ["---"] * (1 + table.shape[1]), *table.itertuples()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def kinds_of(case):
    """Return the rows of the summary that a model counts in."""
    kinds = ["All", f"`{case.likelihood}`"]
    kinds += ["Sparse counts or rare events"] * ("sparse" in case.description)
    kinds += ["MESS"] * case.process.startswith("mess") + ["Groups"] * bool(case.groups)
    kinds += {"area": ["Rows in places"], "panel": ["Panels"]}.get(case.layout, [])
    kinds += ["Missing or censored"] * bool(case.data.y.isna().any())
    return kinds + ["Adaptive or own priors"] * bool(case.priors)


def outcomes_table(results):
    rows = [(kind, x.outcome, x.seconds) for x in results for kind in kinds_of(x.case)]
    frame = pd.DataFrame(rows, columns=["models", "outcome", "seconds"])
    table = pd.crosstab(frame.models, frame.outcome)
    shown = [x for x in ("settled", *OUTCOMES) if x in table or x in ("wrong", "gave way")]
    table = table.reindex(columns=shown, fill_value=0)
    table.insert(0, "number", table.sum(axis=1))
    table["median seconds"] = frame.groupby("models").seconds.median().round(1)
    return table.loc[sorted(table.index, key=lambda kind: (kind != "All", kind[0] != "`", kind))]


def gaps_table(results):
    gaps = pd.concat([x.gaps for x in results if x.gaps is not None])
    groups = gaps.assign(gap=gaps.gap.abs()).groupby("statistic", sort=False)
    table = {
        "comparisons": groups.size(),
        "tolerance": pd.Series(comparison.TOLERANCES),
        "median allowed": groups.allowed.median(),
        "median gap": groups.gap.median(),
        "99% of gaps below": groups.gap.quantile(0.99),
        "largest gap": groups.gap.max(),
    }
    return pd.DataFrame(table, groups.size().index).round(3)


def chosen(words):
    """Return the models with any of the numbers, such as 7 or 0-59, and all of the other words."""
    numbers, wanted = [], []
    for word in words:
        first, _, last = word.partition("-")
        if first.isdigit() and (last or first).isdigit():
            numbers += range(int(first), int(last or first) + 1)
        else:
            wanted.append(word)
    drawn = map(cases.draw, numbers or range(comparison.MODELS))
    return [case for case in drawn if all(word in case.description for word in wanted)]


def parse(words):
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=__doc__)
    add, cache = parser.add_argument, os.environ.get("SWEEP_CACHE", "build/sweep")
    add("models", nargs="*", help="numbers, ranges such as 0-59, and words of a description")
    add("--cache", type=Path, default=cache, help="the references' folder, or set SWEEP_CACHE")
    add("--limit", type=float, default=120, help="seconds of processor time for each fit")
    add("--draws", type=int, default=4000, help="the engine's draws")
    add("--seed", type=int, default=0, help="the engine's seed; the models stay the same")
    add("--list", action="store_true", help="describe the models, and stop")
    add("--references-only", action="store_true", help="fill the cache, without the engine")
    add("--verbose", action="store_true", help="print a line for the right ones too")
    arguments = parser.parse_args(words)
    arguments.models = chosen(arguments.models)
    if not arguments.models:
        parser.error("No model has all those words. --list describes the models.")
    return arguments


def main(words=None):
    arguments, results = parse(words), []
    for case in arguments.models:
        if arguments.list:
            print(f"{case.number:3} {case.description}")
            continue
        results.append(judge(case, arguments))
        if arguments.verbose or results[-1].outcome not in ("right", "settled"):
            print(results[-1], flush=True)
    if not results:
        return 0
    print(f"\n{markdown(outcomes_table(results))}")
    if any(result.gaps is not None for result in results):
        print(f"\n{markdown(gaps_table(results))}")
    share = pd.Series([result.outcome for result in results]).value_counts(normalize=True)
    share = share.reindex(OUTCOMES, fill_value=0)
    too_many = share["gave way"] + share["too slow"] > MOST_GIVING_WAY
    return int(
        share["wrong"] + share["error"] > 0 or too_many or share["unsettled"] > MOST_UNSETTLED
    )


if __name__ == "__main__":
    sys.exit(main())
