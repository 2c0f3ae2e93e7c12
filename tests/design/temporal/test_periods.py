"""Periods as people write them are put in order, and their gaps are seen."""

import numpy as np
import pandas as pd
import pytest

from spatial_zoo.design.temporal.periods import check_even, joined, ticks_of
from spatial_zoo.errors import DataError
from spatial_zoo.specification.keys import periods_of

# Each run crosses the end of a century.
MONTHS = pd.period_range("1999-08", periods=9, freq="M")
QUARTERS = pd.period_range("1998Q3", periods=9, freq="Q")
YEARS = range(1995, 2004)
# 2020 has a week 53.
WEEKS = pd.date_range("2020-12-07", periods=9, freq="7D")
DAYS = pd.date_range("1999-12-27", periods=9)

RUNS = {
    **{
        form: list(QUARTERS.strftime(form))
        for form in ("%YQ%q", "%Y-Q%q", "%Y q%q", "Q%q %Y", "Q%q%Y", "%qQ%y", "%Y.%q", "%Y Qtr %q")
    },
    **{
        form: list(MONTHS.strftime(form))
        for form in (
            *("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%Y %b", "%Y%m"),
            *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "01/%m/%Y", "%m/01/%Y", "%d %B %Y", "%d%b%Y"),
        )
    },
    "Stata's months": [f"{m.year}m{m.month}" for m in MONTHS],
    "halves": [f"{1998 + i // 2}H{i % 2 + 1}" for i in range(9)],
    "ISO weeks": list(WEEKS.strftime("%G-W%V")),
    "weeks as numbers": [int(x) for x in WEEKS.strftime("%G%V")],
    "days as numbers": [int(x) for x in DAYS.strftime("%Y%m%d")],
    "Excel's days": list((MONTHS.to_timestamp() - pd.Timestamp("1899-12-30")).days),
    "months as numbers": [100 * m.year + m.month for m in MONTHS],
    "months as decimals": [m.year + m.month / 100 for m in MONTHS],
    "quarters as numbers": [10 * q.year + q.quarter for q in QUARTERS],
    "quarters as decimals": [q.year + q.quarter / 10 for q in QUARTERS],
    "months to two places": [round(m.year + (m.month - 1) / 12, 2) for m in MONTHS],
    "middles of months": [round(m.year + (m.month - 0.5) / 12, 3) for m in MONTHS],
    "quarters to one place": [round(q.year + (q.quarter - 1) / 4, 1) for q in QUARTERS],
    "the 30th": [pd.Timestamp(m.year, m.month, min(30, m.days_in_month)) for m in MONTHS],
    "1999/00": [f"{y}/{(y + 1) % 100:02}" for y in YEARS],
    "2001-02": [f"{y}-{y - 1999:02}" for y in range(2001, 2010)],
    "99/00": [f"{y % 100:02}/{(y + 1) % 100:02}" for y in YEARS],
    "1999-2000": [f"{y}\N{EN DASH}{y + 1}" for y in YEARS],
    "199900": [100 * y + (y + 1) % 100 for y in YEARS],
    "FY1999": [f"FY{y}" for y in YEARS],
    "FY99": [f"FY{y % 100:02}" for y in YEARS],
    "five years": [f"{y}-{y + 4}" for y in range(1970, 2015, 5)],
    "financial quarters": [f"{q.year}/{(q.year + 1) % 100:02} Q{q.quarter}" for q in QUARTERS],
    "years": list(YEARS),
}
STORED = {
    "plain": pd.Series,
    "categories": lambda x: pd.Series(x, dtype="category"),
    "ordered": lambda x: pd.Series(pd.Categorical(x, ordered=True)),
}


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_put_in_order_and_a_gap_in_it_is_seen(name, stored):
    run, order = RUNS[name], np.random.default_rng(0).permutation(9)
    periods, positions = periods_of(STORED[stored]([run[i] for i in order]))
    np.testing.assert_array_equal(positions, order)
    check_even(periods)
    for gone in (2, 5):
        periods, _ = periods_of(STORED[stored]([run[i] for i in order if i != gone]))
        np.testing.assert_array_equal(ticks_of(periods, "A lag"), np.delete(np.arange(9), gone))
        with pytest.raises(DataError, match="has a gap from"):
            check_even(periods)


@pytest.mark.parametrize("name", RUNS)
def test_later_periods_continue_a_run_and_earlier_ones_do_not(name):
    early, late = (periods_of(pd.Series(x))[0] for x in (RUNS[name][:5], RUNS[name][5:]))
    np.testing.assert_array_equal(ticks_of(joined(early, late), "A lag"), np.arange(9))
    assert joined(late, early) is None


def test_an_order_that_was_chosen_stands():
    months = [11, 12, 1, 2]
    periods, positions = periods_of(pd.Series(pd.Categorical(months, months, ordered=True)))
    assert positions.tolist() == [0, 1, 2, 3]
    check_even(periods)


def test_a_category_without_rows_is_a_gap():
    waves = pd.Categorical(["one", "three"], ["one", "two", "three"], ordered=True)
    assert ticks_of(periods_of(pd.Series(waves))[0], "A lag").tolist() == [0, 2]


@pytest.mark.parametrize(
    "labels", [["before", "after"], ["Nov", "Dec", "Jan"], ["01/02/2020", "02/01/2020"]], ids=str
)
def test_text_that_settles_no_order_is_refused(labels):
    with pytest.raises(DataError, match="A lag needs its periods in order"):
        ticks_of(periods_of(pd.Series(labels))[0], "A lag")


def test_periods_on_no_grid_have_no_lag():
    with pytest.raises(DataError, match="from 2002 to 2005 is no multiple"):
        ticks_of(pd.Index([2000, 2002, 2005]), "A lag")
