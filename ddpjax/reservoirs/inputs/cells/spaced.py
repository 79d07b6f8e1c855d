"""Tables whose columns are set apart by spaces."""

import collections
import re

import numpy as np

from ...errors import ModelError

NUMERIC = re.compile(r"[-+−(]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\)?")


def aligned(lines: list[str], name: str, strict: bool) -> tuple[list[list[str]], tuple[str, ...]]:
    """Cells between spaces. Where rows differ in their count, the columns' places decide."""
    rows = [_between_spaces(line) for line in lines]
    data = [
        i
        for i, row in enumerate(rows)
        if row
        and any(c.isdigit() for c in row[0])
        or len(row) > 1
        and sum(map(bool, map(NUMERIC.fullmatch, row[:4]))) > 1
    ]
    data = [i for i in data if i > 0 or any(map(NUMERIC.fullmatch, rows[i]))]
    if not data:
        return rows, ()
    above = next((i for i in reversed(range(data[0])) if re.search(r"[^\W\d]", lines[i])), None)
    counts = collections.Counter(len(rows[i]) for i in data)
    usual = counts.most_common(1)[0][0]
    if len(counts) == 1 and (above is None or len(rows[above]) == usual):
        return rows, ()
    inked = np.zeros(max(len(lines[i]) for i in data) + 2, np.int8)
    for shape in {re.sub(r"\S", "x", lines[i]) for i in data}:
        inked[1 : len(shape) + 1] |= np.array([c == "x" for c in shape])
    spans = np.flatnonzero(np.diff(inked)).reshape(-1, 2)
    if len(spans) == max(counts):
        for i in data:
            rows[i] = [lines[i][start:stop].strip() for start, stop in spans]
        for i in range(data[0]):
            if len(rows[i]) != len(spans):
                rows[i] = (
                    _over_columns(lines[i], spans)
                    if i == above or re.search(r"\S  +\S", lines[i])
                    else rows[i]
                )
        return rows, ()
    if strict and above is not None and len(rows[above]) > max(counts):
        raise ModelError(
            f"{name}, row {above + 1}: the header has {len(rows[above])} words for {max(counts)} "
            "columns. Put quotes around names of several words, or separate the columns by tabs."
        )
    odd = next((i for i in data if len(rows[i]) != max(counts)), None)
    if odd is None:
        return rows, ()
    doubt = (
        f"{name}, row {odd + 1} has fewer cells than others. They were taken as its first columns."
    )
    return rows, (doubt,)


def _between_spaces(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]


def _over_columns(line: str, spans: np.ndarray) -> list[str]:
    """A header's words, each given to the column that it stands over or beside."""
    phrases = list(re.finditer(r"\S+(?: \S+)*", line))
    if len(phrases) == len(spans):
        return [phrase[0] for phrase in phrases]
    names: list[list[str]] = [[] for _ in spans]
    for word in re.finditer(r"\S+", line):
        overlap = np.minimum(spans[:, 1], word.end()) - np.maximum(spans[:, 0], word.start())
        names[overlap.argmax()].append(word[0])
    return [" ".join(name) for name in names]
