"""Compare random formulas with R's model.matrix, on fitted rows and on new ones.

It needs Rscript with the package jsonlite. From the root of the repository:

    python -m tests.design.against_r --count 5000 --seed 1    # count, and list what does not agree
    python -m tests.design.against_r --count 600 --save       # write the tests' sample of answers
"""

import argparse
import json
import lzma
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.linalg import orth

from spatial_zoo.design import build_design
from spatial_zoo.errors import DataWarning, SpatialZooError
from tests.design.random_formulas import RELEARNED_BY_R, as_frame, formulas, tables

SAMPLE = Path(__file__).parents[1] / "data" / "model_matrices.json.xz"
AGREE = ("same columns", "same span")


def ask_r(count, seed):
    asked = tables(seed) | {"formulas": formulas(count, seed)}
    with tempfile.TemporaryDirectory() as folder:
        questions, answers = Path(folder, "questions.json"), Path(folder, "answers.json")
        questions.write_text(json.dumps(asked))
        script = Path(__file__).with_name("model_matrix.R")
        subprocess.run(["Rscript", script, questions, answers], check=True)
        return asked | {"answers": json.loads(answers.read_text())}


def close(ours, theirs):
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def same_columns(ours, theirs):
    """R sorts terms by degree where we keep the order written, so the columns are paired first."""
    unpaired = list(theirs.T)
    for column in ours.T:
        partner = next((j for j, other in enumerate(unpaired) if close(column, other)), None)
        if partner is None:
            return False
        del unpaired[partner]
    return not unpaired


def span(matrix):
    norms = np.linalg.norm(matrix, axis=0)
    return orth(matrix[:, norms > 1e-9] / norms[norms > 1e-9], rcond=1e-8)


def match(ours, theirs):
    """Other columns than R's will do only if they span the same, and R has aliased ones."""
    if same_columns(ours, theirs):
        return "same columns"
    one, other = span(ours), span(theirs)
    aliased = ours.shape[1] < theirs.shape[1]
    if aliased and np.allclose(one @ one.T, other @ other.T, atol=1e-6):
        return "same span" if one.shape[1] < len(ours) else "too wide to tell"
    return None


def same_vector(ours, theirs):
    if ours is None or theirs is None:
        return ours is theirs
    return close(np.maximum(ours, -1e300), theirs)


def judge(formula, answer, fitted, new):
    """Return a verdict on the fitted rows, one on the new rows, and any error's message."""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            design = build_design(formula, fitted, missing="drop")
    except SpatialZooError as error:
        return "both refuse" if "error" in answer else "refused", None, str(error)
    if "error" in answer:
        return "only R refuses", None, answer["error"]
    X = np.transpose(answer["X"])
    same = design.kept.tolist() == answer["kept"] and all(
        same_vector(getattr(design, name), answer.get(name)) for name in ("y", "offset", "trials")
    )
    verdict = same and match(design.X, X)
    if not verdict:
        return "DIFFERENT", None, f"{design.names} against {answer['names']}"
    try:
        if "new_X" in answer and not RELEARNED_BY_R.search(formula):
            both = np.vstack([design.X, design.transform(new)])
            same = match(both, np.vstack([X, np.transpose(answer["new_X"])]))
            same = same and same_vector(design.offset_at(new), answer.get("new_offset"))
            return verdict, "as R" if same else "DIFFERENT", ""
        some = fitted.iloc[design.kept[:5]]
        same = close(design.transform(some), design.X[:5])
        same = same and (design.offset is None or close(design.offset_at(some), design.offset[:5]))
        return verdict, "as fitted" if same else "DIFFERENT", ""
    except SpatialZooError as error:
        return verdict, "refused", str(error)


def judge_all(sample):
    fitted, new = as_frame(sample["fitted"]), as_frame(sample["new"])
    pairs = zip(sample["formulas"], sample["answers"], strict=True)
    return {formula: judge(formula, answer, fitted, new) for formula, answer in pairs}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", action="store_true", help="keep R's answers for the tests")
    options = parser.parse_args()
    sample = ask_r(options.count, options.seed)
    if options.save:
        SAMPLE.write_bytes(lzma.compress(json.dumps(sample, separators=(",", ":")).encode()))
    verdicts = judge_all(sample)
    for formula, (fit, prediction, message) in verdicts.items():
        if fit not in AGREE or prediction in ("refused", "DIFFERENT"):
            print(fit, prediction, formula, message, sep="\t")
    print("fitted rows:", dict(Counter(fit for fit, _, _ in verdicts.values())))
    print("new rows:", dict(Counter(later for _, later, _ in verdicts.values() if later)))


if __name__ == "__main__":
    main()
