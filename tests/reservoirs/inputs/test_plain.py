"""The short cut for long tables gives what the general reader gives, in values and in words."""

import warnings

import numpy as np
import pandas as pd
import pytest

from ddpjax.reservoirs import ModelError
from ddpjax.reservoirs.inputs.cells import plain

HOURS = pd.date_range("2001-03-20", periods=24 * 14, freq="h")
ROWS = [f"{hour},{100 + i / 7:.2f},{i}" for i, hour in enumerate(HOURS)]


def changed(row, text):
    return [*ROWS[:row], text.format(HOURS[row]), *ROWS[row + 1 :]]


@pytest.mark.parametrize(
    ("header", "rows", "keys", "is_short"),
    [
        ("date,a,b", ROWS, "", True),
        ("# note\nFlows\n\ndate,a (cfs),b", ROWS, "", True),
        ("date (UTC),a,b", ROWS, "", True),
        ("date,a,b", changed(200, "{},,1"), "", True),
        ("date,a,b", changed(200, "{},-9999,1"), "", True),
        ("date,a,b", changed(200, "{},-9999,1"), ', fill = "previous"', True),
        ("date,a,b", changed(200, "{},7,1"), ', missing = 7, fill = "zero"', True),
        ("date,a,b", ROWS[:200] + ROWS[201:], "", True),
        ("date,a,b", changed(200, "{},Ice,1"), "", False),
        ("date,a,b", changed(200, "{},1,2,3"), "", False),
        ("date,a,b", changed(200, "{}-05:00,1,2"), "", False),
        ("date,a,b", changed(200, ",1,2"), "", False),
        ("date,a,b", ROWS + ROWS[:9], "", False),
        ("date,a,station", ROWS, "", False),
        ("date,a,b", [f"{hour},{('980', '1.250')[hour.hour % 2]},1" for hour in HOURS], "", False),
    ],
)
def test_both_ways_agree(model, monkeypatch, header, rows, keys, is_short):
    column, taken, read = header.split(",")[1], [], plain.read

    def outcome():
        text = (
            'time = { start = 2001-03-21, step = "day", steps = 12, zone = "+02:00" }\n'
            'units = { volume = "hm3", flow = "m3/s" }\n[[reservoir]]\nname = "a"\n'
            "storage = { initial = 1, final = 1 }\n"
            f'inflow = {{ file = "a.csv", column = "{column}"{keys} }}'
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                loaded = model(text, a="\n".join([header, *rows]))
        except ModelError as error:
            return str(error)
        return np.asarray(loaded.problem.params["inflow"]).tolist(), loaded.warnings

    general = outcome()
    monkeypatch.setattr(plain, "LEAST_CHARACTERS", 0)
    monkeypatch.setattr(plain, "read", lambda *given: taken.append(read(*given)) or taken[-1])
    assert outcome() == general and any(taken) == is_short


def test_long_numbers_are_read_to_the_last_bit():
    values = np.random.default_rng(0).uniform(1, 999, 200)
    days = np.datetime64("2000-01-01") + np.arange(len(values))
    cells = np.array([[str(day), str(value)] for day, value in zip(days, values, strict=True)])
    found = plain.read(["date", "flow"], cells, "\n".join(map(",".join, cells)), ",")
    assert (found.values[:, 1] == values).all()
