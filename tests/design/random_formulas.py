"""Seeded tables, and formulas over them that both R and spatial_zoo can read."""

import random
import re

import numpy as np
import pandas as pd

FITTED, NEW = 48, 6
# R's predict computes these afresh on the new rows, so its values there are no reference.
RELEARNED_BY_R = re.compile(
    r"\b(mean|median|sd|var|min|max|sum|quantile|rank|cumsum)\(|cut\(\w+, \d|\((scale|factor)\("
)


def tables(seed):
    """Return rows to fit and rows to predict, as lists. Only u, v and m have missing values."""
    rng = np.random.default_rng(seed)
    size = FITTED + NEW

    def balanced(levels):
        return [*rng.permutation(np.resize(levels, FITTED)), *rng.choice(levels, NEW)]

    table = pd.DataFrame({name: rng.normal(size=size).round(2) for name in "yabcuv"})
    table["x"] = [*rng.uniform(1, 9, size - 2).round(2), 0.6, 9.4]
    table["k"] = rng.integers(1, 20, size)
    table["n"] = table.k + rng.integers(0, 20, size)
    table["j"] = balanced([2, 3, 10])
    table["g"] = balanced(["east", "north", "west"])
    table["h"] = balanced(["no", "yes"])
    table["m"] = balanced(["p", "q", "r"])
    table["f"] = balanced(["low", "mid", "high"])
    table["l"] = balanced([True, False])
    table["d"] = (np.datetime64("2020-01-01") + rng.integers(0, 900, size)).astype(str)
    for name in "uvm":
        table.loc[rng.choice(FITTED, 3, replace=False), name] = None
    table = table.astype(object).where(table.notna(), None)
    return {"fitted": table[:FITTED].to_dict("list"), "new": table[FITTED:].to_dict("list")}


def as_frame(columns):
    """Give a table the types that model_matrix.R gives it."""
    table = pd.DataFrame(columns)
    return table.assign(
        d=pd.to_datetime(table.d), f=pd.Categorical(table.f, ["low", "mid", "high"])
    )


# Each <name> becomes a line of GRAMMAR[name]. Brackets are left to chance, to try precedence.
GRAMMAR = {
    "plain": "a; b; c; x; k",
    "column": "a; b; c; x; k; n; u; v; l",
    "small": "2; 3; 5; 7; 0.5; 1.5; 2L; 1e1",
    "operator": "+; -; *; /; +; -; *; %%; %/%",
    "whole": "k; n; j; k <integral> <divisor>; -k; (n - k); k^2",
    "integral": "+; -; *; %%; %/%",
    "divisor": "2; 3; 7; -3; j; 2^2",
    "relation": "<; >; <=; >=",
    "number": """<column>; <column>; <column>; <column>; <column>; <call>; <call>; -<number>;
        <number> + <number>; <number> - <number>; <number> * <number>; <number> / <small>;
        (<number>); <column>^2; -<column>^2; x^-1; 2^-<column>; x^0.5^2; (<test>);
        <whole> <integral> <divisor>; <small> * <whole> <integral> <divisor>;
        <column> <operator> <small> <operator> <small>; <column> - <summary>""",
    "summary": """mean(<plain>); median(<plain>); sd(<plain>); var(<plain>); min(<plain>, <plain>);
        max(<plain>); quantile(<plain>, 0.3); mean(u, na.rm=TRUE); sum(<plain> > 1);
        mean(x[g == 'east'])""",
    "call": """log(<positive>); log(<positive>, <small>); log(<positive>, base=10); log(<plain>);
        sqrt(<positive>); log1p(<positive>); log2(<positive>); log10(<positive>); exp(<column> / 9);
        abs(<number>); sign(<column>); floor(<column>); ceiling(<column>); trunc(<column>);
        round(<column>); round(<column>, 1); round(k, digits=-1); sin(<number>); atan(<number>);
        tanh(<column>); pmin(<number>, <number>); pmax(<number>, <number>, <number>);
        pmin(<column>, 1, <column>, na.rm=TRUE); pmax(u, v, na.rm=TRUE); pmax(<number>, 0);
        ifelse(<test>, <number>, <number>); ifelse(is.na(u), 0, <number>);
        ifelse(<test>, <column>, NA); ifelse(no=0, yes=<column>, test=<test>); as.numeric(<test>);
        as.numeric(d); as.numeric(d - as.Date('2021-01-01')); as.numeric(d + k); as.numeric(f);
        as.integer(<column>); as.numeric(factor(g)); as.numeric(as.character(j))""",
    "positive": "x; k; n; x + <small>; abs(<column>) + 1; k / n",
    "test": """<column> <relation> <number>; <number> <relation> 0.255; <column> > 0; l; !l;
        is.na(<column>); !is.na(m); is.na(log(a)); !<test>; <test> & <test>; <test> | <test>;
        (<test>); u > 0 | v > 0; u > 0 & v > 0; log(a) > -1; g == 'east'; m != 'q'; f == 'mid';
        g > 'f'; j == '3'; j %in% c('2', '10'); m %in% c('p', NA); m %in% c('p', 'r');
        k %in% 1:9; k %in% -1:4; k %in% (2:6 * 2); k %in% seq(1, 19, by=3); k %% 3 == 1;
        !g %in% c('east', 'west'); a + k %in% c(3, 4, 5) > 0; 2 * j %in% c(2, 4); factor(j) == 3;
        d > '2021-01-01'; d <= as.Date('2020-10-01'); (u > 0) == (v > 0)""",
    "basis": """poly(<plain>, 2); poly(<plain>, degree=3); poly(<column>, 2, raw=TRUE); poly(x);
        poly(log(x), 2); poly(as.numeric(d), 2); scale(<column>); scale(<plain>, scale=FALSE);
        scale(<plain>, center=FALSE); scale(<plain>, 2, 3); I(scale(<plain>)^2); bs(<plain>);
        bs(<smooth>, df=4); bs(<smooth>, 5); bs(x, knots=c(6, 3)); bs(x, knots=5, degree=2);
        bs(<smooth>, df=3, degree=1); bs(x, df=4, Boundary.knots=c(0, 10));
        bs(x, df=5, Boundary.knots=c(2, 8)); bs(x, knots=quantile(x, c(0.7, 0.2)));
        ns(<smooth>, 3); ns(x, knots=c(6, 4)); ns(x, df=2, Boundary.knots=c(2, 8));
        rank(<plain>); cumsum(<plain>)""",
    "smooth": "a; b; x; u; log(x)",
    "category": """g; g; h; h; f; m; factor(j); as.factor(j); factor(l); factor(<column> > 1);
        factor(k %% 3); factor(g, levels=c('west', 'east', 'north')); factor(j, c(10, 3, 2, 99));
        factor(j, levels=c(3, 2, 10), labels=c('B', 'A', 'B')); relevel(f, 'mid'); relevel(f, 3);
        relevel(factor(j), ref=2); relevel(factor(j), ref='10'); C(f, <contrasts>);
        relevel(relevel(f, 'mid'), 'high'); C(factor(g), <contrasts>); C(factor(j), <contrasts>);
        ifelse(<test>, 'in', 'out'); ifelse(<column> > 0, h, 'other'); <cut>; <cut>""",
    "contrasts": """contr.sum; contr.helmert; contr.poly; contr.treatment; contr.SAS;
        contr.treatment(3); contr.treatment(3, base=2); contr.sum(3); sum; helmert""",
    "cut": """cut(<plain>, 3); cut(k, 2, right=FALSE); cut(x, c(0, 3, 6, 10)); cut(x, c(7, 2, 4));
        cut(<column>, c(-Inf, 0.5, Inf)); cut(k, c(1, 5, 12, 19), include.lowest=TRUE);
        cut(k, c(1, 5, 12, 19), right=FALSE, include.lowest=TRUE); cut(k, seq(0, 20, 10));
        cut(x, breaks=c(0, 5, 10), labels=c('near', 'far')); cut(x, c(0, 4, 7, 10), labels=FALSE);
        cut(x, quantile(x, 0:3 / 3), include.lowest=TRUE); cut(a, 3, dig.lab=1)""",
    "variable": """<plain>; <column>; <category>; <category>; <basis>; <call>; I(<number>);
        I(<number>); I(<test>)""",
    "terms": """<variable>; <variable>; <variable> + <terms>; <variable>:<variable>;
        <variable>*<variable>""",
    "left": "y; y; y; y; y; y; log(n); I(y * 2); I(y > 0); cbind(k, n - k); cbind(k, j)",
    "extra": "; ; ; ; ; ; - 1; + 0; + offset(log(n)); + offset(<number>); + offset(a) + offset(u)",
}
GRAMMAR = {name: [line.strip() for line in lines.split(";")] for name, lines in GRAMMAR.items()}


def spell_out(template, rng, depth=0):
    def choose(found):
        lines = GRAMMAR[found[1]]
        if depth > 3:
            lines = [line for line in lines if found[0] not in line]
        return spell_out(rng.choice(lines), rng, depth + 1)

    return re.sub(r"<(\w+)>", choose, template)


def algebra(rng, fresh, used, depth):
    """Join variables by the operators between terms. Most are fresh; some come again."""
    if depth == 0 or rng.random() < 0.15:
        used.append(fresh.pop() if fresh and (not used or rng.random() < 0.9) else rng.choice(used))
        return used[-1]
    left = algebra(rng, fresh, used, depth - 1)
    operator = rng.choice([" + ", " + ", " + ", ":", ":", " * ", " / ", " %in% ", " - ", "^", "1"])
    if operator == " - ":
        added = algebra(rng, fresh, used, 0)
        return f"({left} * {added} - {rng.choice(used)})"
    if operator == "1":
        return rng.choice(["({} - 1)", "(0 + {})", "({} + 1)", "(-1 + {})", "({} - 0)"]).format(
            left
        )
    right = algebra(rng, fresh, used, depth - 1)
    if operator == "^":
        return f"({left} + {right}{rng.choice(['', '', ' - 1'])})^{rng.choice('223')}"
    return rng.choice(["({})", "{}"]).format(left + operator + right)


def formulas(count, seed):
    """Return distinct formulas: two in five try the algebra of terms, the rest what is in them."""
    rng = random.Random(seed)
    found = {}
    while len(found) < count:
        if rng.random() < 0.4:
            fresh = rng.sample(["a", "b", "c", "x", "g", "h", "f", "factor(j)", "poly(k, 2)"], 9)
            formula = "y ~ " + algebra(rng, fresh, [], rng.choice([2, 2, 3]))
        elif rng.random() < 0.02:
            dot = rng.choice(["y ~ . - d", "log(n) ~ . - d - m", "cbind(k, n - k) ~ 0 + . - d"])
            formula = spell_out(dot + " + <variable> <extra>", rng).strip()
        else:
            formula = spell_out("<left> ~ <terms> <extra>", rng).strip()
        found[formula] = None
    return list(found)
