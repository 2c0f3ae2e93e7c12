"""A sample of random formulas, with the answers that against_r.py saved from R."""

import json
import lzma
import re

import numpy as np
import pytest

from tests.design import random_formulas
from tests.design.against_r import AGREE, SAMPLE, judge, judge_all, match


@pytest.fixture(scope="module")
def sample():
    return json.loads(lzma.decompress(SAMPLE.read_bytes()))


@pytest.fixture(scope="module")
def verdicts(sample):
    return judge_all(sample)


def test_no_formula_gives_another_answer_than_r(verdicts):
    assert {text: found for text, found in verdicts.items() if "DIFFERENT" in found} == {}
    assert sum(fit in AGREE for fit, _, _ in verdicts.values()) >= 560
    assert sum(later == "as R" for _, later, _ in verdicts.values()) >= 450


def test_refusals_are_few_and_meant(verdicts):
    refused = [message for fit, _, message in verdicts.values() if fit == "refused"]
    assert len(refused) <= 30
    assert [text for text in refused if not re.search("would be lost|also a term", text)] == []
    unpredicted = [text for text, (_, later, _) in verdicts.items() if later == "refused"]
    assert [text for text in unpredicted if not re.search(r"(rank|cumsum)\(", text)] == []


@pytest.mark.parametrize("part", ["X", "y", "new_X", "offset", "kept"])
def test_the_comparison_notices_one_changed_value(sample, verdicts, part):
    answers = dict(zip(sample["formulas"], sample["answers"], strict=True))
    agreed = (text for text, found in verdicts.items() if found[:2] == ("same columns", "as R"))
    formula = next(text for text in agreed if part in answers[text])
    changed = np.array(answers[formula][part], dtype=float)
    changed.flat[-1] += 1e-3
    tables = (random_formulas.as_frame(sample[name]) for name in ("fitted", "new"))
    assert "DIFFERENT" in judge(formula, answers[formula] | {part: changed.tolist()}, *tables)


def test_the_same_span_will_do_only_where_r_has_aliased_columns():
    ours = np.array([[1.0, 0], [1, 1], [1, 0]])
    dummies = np.array([[1.0, 0], [0, 1], [1, 0]])
    assert match(ours, dummies) is None
    assert match(ours, np.column_stack([ours[:, 0], dummies])) == "same span"
