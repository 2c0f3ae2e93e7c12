"""Tell the rows of a table from the notes, totals and repeated headers in and under it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataWarning, listing, warn
from spatial_zoo.io.text.cells import MISSING_NUMBER, SAMPLE_ROWS, looks_numeric, mostly_numbers
from spatial_zoo.io.text.totals import TOTAL, find_totals

_NOTE_WORDS = r"(?:data )?sources?|(?:foot)?notes?|caveats?|(?:last )?updated|quelle|fuente|fonte"
_NOTE_HEADING = re.compile(rf"(?i)(?:{_NOTE_WORDS}) ?:|\N{{COPYRIGHT SIGN}}|copyright\b")
# These open the notes only on a line of their own.
_LONE_HEADING = re.compile(rf"(?i){_NOTE_WORDS}|[-_=]{{3,}}")
_FOOTNOTE_MARK = re.compile(r"\*+|\N{DAGGER}|[(\[]?(?:\d{1,2}|[a-z])[.)\]]?")
# Few names of places have more words than this.
_WORDS_IN_A_NAME = 4


@dataclass(frozen=True, eq=False)
class Body:
    """The lines under the header, sorted into three tables of text that are indexed by line."""

    rows: pd.DataFrame
    totals: pd.DataFrame
    notes: pd.DataFrame


def sort_lines(header: pd.Series, lines: pd.DataFrame, fields: pd.Series | None) -> Body:
    """Set apart the lines that are not data, and say which they are."""
    is_note = (lines == header).all(axis=1)
    is_total = pd.Series(False, index=lines.index)
    if (header != "").sum() > 1 and not is_note.all():
        is_note |= _Reader(header, lines, fields).notes()
        is_total[find_totals(header, lines[~is_note])] = True
    if (left_out := is_note | is_total).any():
        example = next(cell for cell in lines[left_out].iloc[0] if cell)
        warn(
            f"Left out lines {listing(lines.index[left_out])}, taken for notes, totals or repeats "
            f"of the header (the first starts with {example!r}). Delete them to silence this.",
            DataWarning,
        )
    return Body(lines[~left_out], lines[is_total], lines[is_note])


class _Reader:
    """Judges single lines against what the table's rows are usually like."""

    def __init__(self, header: pd.Series, lines: pd.DataFrame, fields: pd.Series | None) -> None:
        self.lines, self.fields = lines, fields
        self.first = lines[header.index[(header != "").argmax()]]
        self.filled = (lines != "").sum(axis=1).to_numpy()
        several = np.flatnonzero(self.filled > 1)[:SAMPLE_ROWS]
        usual = several if len(several) else np.arange(min(len(lines), SAMPLE_ROWS))
        names = self.first.iloc[usual].tolist()
        self.numbered = mostly_numbers(names)
        self.longest_name = max(len(name.split()) for name in names)
        self.usually_filled = np.median(self.filled[usual])
        self.usual_step = np.median(np.diff(lines.index[usual])) if len(usual) > 1 else 1

    def notes(self) -> np.ndarray:
        """Flag the notes between the rows, and all of those under the table."""
        alone = (self.filled == 1) & (self.first != "").to_numpy()
        notes = np.zeros(len(self.lines), dtype=bool)
        for i in np.flatnonzero(alone).tolist():
            notes[i] = self._cannot_be_a_row(self.first.iloc[i])
        # Once the notes have begun, a line may hold anything: a date, or the end of a sentence.
        for i in range(len(notes) - 1, 0, -1):
            cells = [cell for cell in self.lines.iloc[i] if cell]
            if notes[i] or self._opens_notes(i, cells):
                notes[i:] = True
            elif not self._lacks_values(cells) and not re.fullmatch(TOTAL, cells[0]):
                break
        return notes

    def _cannot_be_a_row(self, text: str) -> bool:
        """Judge a line that has only its first cell, wherever it stands."""
        if text.startswith("#") or _NOTE_HEADING.match(text):
            return True
        is_words = not looks_numeric(text) and text not in MISSING_NUMBER
        return is_words and (self.numbered or self.longest_name == 0)

    def _opens_notes(self, i: int, cells: list[str]) -> bool:
        """Judge a line that has no rows of values under it."""
        text, line = cells[0], self.lines.index[i]
        if _NOTE_HEADING.match(text):
            return True
        if len(cells) > 1:
            marked = not self.numbered and _FOOTNOTE_MARK.fullmatch(text) is not None
            has_numbers = any(map(looks_numeric, cells[1:]))
            return marked and not has_numbers and len(cells) == 2 and self._is_prose(cells[1])
        if looks_numeric(text):
            return False
        after_a_gap = line - self.lines.index[i - 1] > self.usual_step
        unseparated = self.fields is not None and self.fields[line] == 1
        set_apart = text == self.first.iloc[i] and (after_a_gap or unseparated)
        is_prose = self._is_prose(text) and (text == self.first.iloc[i] or after_a_gap)
        return bool(set_apart or is_prose or _LONE_HEADING.fullmatch(text))

    def _is_prose(self, text: str) -> bool:
        words = len(text.split())
        is_sentence = words > self.longest_name or text.endswith(".")
        return ": " in text or (words > _WORDS_IN_A_NAME and is_sentence)

    def _lacks_values(self, cells: list[str]) -> bool:
        if len(cells) == 1:
            return True
        if any(looks_numeric(cell) or cell in MISSING_NUMBER for cell in cells[1:]):
            return False
        return len(cells) < self.usually_filled or any(map(self._is_prose, cells))
