"""Panels, beside spreg's point estimate and as their periods grow."""

import numpy as np
import pandas as pd

import spatial_zoo as sz
from benchmarks import real, synthetic
from benchmarks.harness import Row, median_time, seconds

KEYS = {"area": "state", "time": "year"}
PRODUC = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"


def produc_data():
    """Return the table and its graph; or None if the data are absent."""
    if not (file := real.SHARED / "produc.csv").exists():
        return None
    return pd.read_csv(file), sz.weights.read(real.SHARED / "produc_queen.gal")


def produc():
    job = "Fixed-effects SAR, Produc"
    if (found := produc_data()) is None:
        yield Row(job, "the data are absent")
        return
    data, graph = found

    def fit():
        return sz.fit(sz.sar(PRODUC, data, graph, fixed_effects="area", **KEYS), random_seed=0)

    rho, ours = float(fit().posterior.rho.mean()), median_time(fit, 7)
    try:
        import spreg
    except ImportError:
        yield Row(job, seconds(ours), "spreg is not installed", "", "≤ 0.15 s", ours <= 0.15)
        return
    w = graph.to_W()
    w.transform = "r"
    rows = data.set_index(["year", "state"]).loc[
        pd.MultiIndex.from_product([np.unique(data.year), w.id_order])
    ]
    y, X = (
        np.log(rows[["gsp"]]).to_numpy(),
        np.log(rows[["pcap", "pc", "emp"]]).assign(u=rows.unemp),
    )

    def peer():
        return spreg.Panel_FE_Lag(y, X.to_numpy(), w)

    estimate, theirs = float(np.ravel(peer().rho)[0]), median_time(peer, 7)
    yield Row(
        job,
        f"{seconds(ours)}; rho {rho:.3f}",
        f"spreg's point estimate, {seconds(theirs)}; rho {estimate:.3f}",
        f"{theirs / ours:.1f}x",
        "≤ 0.15 s",
        ours <= 0.15,
    )


def long_panel(places, periods):
    """Return a shuffled SAR panel with place and period effects, and its graph."""
    rng, W = np.random.default_rng(0), synthetic.triangulation(synthetic.places(places))
    data = synthetic.places(places * periods)
    data["year"], data["state"] = np.divmod(np.arange(len(data)), places)
    total = data[list("abcd")].sum(axis=1) + rng.normal(size=len(data))
    total += rng.normal(size=places)[data.state] + rng.normal(0, 0.1, periods)[data.year]
    y = term = total.to_numpy().reshape(periods, places).T
    for _ in range(40):
        y = y + (term := 0.5 * (W @ term))
    return data.assign(y=y.T.ravel()).sample(frac=1, random_state=0), W


def _cost(name, random, periods):
    """Return the time and the memory that a fit adds."""
    import tracemalloc

    data, W = long_panel(3_107, periods)
    formula, effects = synthetic.FORMULA + " + (1|state)" * random, None if random else "both"

    def fit():
        model = getattr(sz, name)(formula, data, W, fixed_effects=effects, **KEYS)
        assert sz.fit(model, random_seed=0).posterior.attrs["method"] == "exact"

    tracemalloc.start()
    fit()
    memory = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    return np.array([median_time(fit, 3), memory])


def counties():
    for random, kind, most in ((False, "two-way", 2), (True, "random", 10)):
        for name in ("sar", "sem"):
            job = f"`{name}`, {kind} effects, 3,107 places by "
            short = _cost(name, random, 25)
            text = f"{seconds(short[0])}, {short[1]:.2f} GB"
            yield Row(job + "25", text, "", "", f"≤ {most} s", short[0] <= most)
            long = _cost(name, random, 250)
            yield Row(
                job + "250",
                f"{seconds(long[0])}, {long[1]:.2f} GB",
                "25 periods",
                "time x{:.1f}, memory x{:.1f}".format(*long / short),
                "≤ x10",
                bool((long <= 10 * short).all()),
            )
