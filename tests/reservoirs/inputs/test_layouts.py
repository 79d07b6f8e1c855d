"""Records as agencies publish them. Each comes back exactly or with a message, never different."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date
from numpy.testing import assert_allclose

from ddpjax.reservoirs import ModelError, ModelWarning

pytestmark = pytest.mark.core

FREQUENCIES = {
    "month": "MS",
    "day": "D",
    "week": "W-MON",
    "6 hours": "6h",
    "15 min": "15min",
    "year": "YS",
}
LANGUAGES = {
    "en": "year month day",
    "es": "año mes día",
    "pt": "ano mês dia",
    "de": "Jahr Monat Tag",
    "fr": "année mois jour",
    "nb": "år måned dag",
}


def stated(start, step, steps, keys="", units='volume = "m3"', time=""):
    return (
        f'time = {{ start = {start}, step = "{step}", steps = {steps}{time} }}\n'
        f"units = {{ {units} }}\n"
        f'[[reservoir]]\nname = "a"\nstorage = {{ initial = 1, final = 1 }}\n'
        f"inflow = {{ {keys} }}\n"
    )


def date_columns(random, step, dates):
    language = str(random.choice(list(LANGUAGES)))
    year, month, day = LANGUAGES[language].split()
    patterns = [
        "yyyy-MM-dd",
        "dd.MM.yyyy",
        "dd/MM/yyyy",
        "M/d/yyyy",
        "yyyyMMdd",
        "d MMM yyyy",
        "dd-MMM-yy",
    ]
    patterns += {"month": ["yyyy-MM", "MMMM yyyy", "MM/yyyy", "MMM-yy"], "week": ["iso"]}.get(
        step, []
    )
    if step in ("month", "day", "year") and random.random() < 0.3:
        names = [format_date(date, "LLL", language) for date in dates]
        columns = {
            year: dates.year,
            month: dates.month if random.random() < 0.5 else names,
            day: dates.day,
        }
        return dict(list(columns.items())[: ("year", "month", "day").index(step) + 1])
    pattern = str(random.choice(patterns))
    texts = (
        list(dates.strftime("%G-W%V"))
        if pattern == "iso"
        else [format_date(date, pattern, language) for date in dates]
    )
    if step in ("6 hours", "15 min"):
        times = dates.strftime("%H:%M")
        return (
            {"date": texts, "time": times}
            if random.random() < 0.5
            else {"date": [f"{a} {b}" for a, b in zip(texts, times, strict=True)]}
        )
    return {str(random.choice(["date", "Fecha", "Datum", "period"])): texts}


def written(random):
    """A file in a random layout, its model, and the inflow that they stand for."""
    step, steps, before = (
        str(random.choice(list(FREQUENCIES))),
        int(random.integers(3, 20)),
        int(random.integers(8)),
    )
    first = pd.Timestamp("1975") + pd.Timedelta(days=int(random.integers(9000)))
    dates = pd.date_range(
        first, periods=before + steps + random.integers(8), freq=FREQUENCIES[step]
    )
    digits, mark, keys = (
        int(random.integers(4)),
        str(random.choice([".", ","])),
        'file = "t.csv", column = "flow"',
    )
    values = random.lognormal(random.uniform(1, 8), 0.7, len(dates)).round(digits)
    grouping = "," if random.random() < 0.3 else ""
    texts = [
        f"{value:{grouping}.{digits}f}".translate({} if mark == "." else {44: ".", 46: ","})
        for value in values
    ]
    if random.random() < 0.1:
        texts[before + 1], values[before + 1] = (
            str(random.choice(["-9999", "-999", "NA", ""])),
            np.nan,
        )
    table = pd.DataFrame(date_columns(random, step, dates) | {"flow": texts})
    if random.random() < 0.25:
        table = pd.concat([table.assign(flow="7", station="A1"), table.assign(station="B2")])
        keys += ', where = { station = "B2" }' * (random.random() < 0.8)
    table = table[::-1] if random.random() < 0.3 else table
    if random.random() < 0.15:
        table.to_excel(buffer := io.BytesIO(), index=False)
        content = buffer.getvalue()
    else:
        text = "Gauge 12\nProvisional data\n\n" * (random.random() < 0.3) + table.to_csv(
            index=False, sep=str(random.choice([",", ";", "\t"]))
        )
        content = text.encode(str(random.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return (
        content,
        stated(dates[before].isoformat(), step, steps, keys),
        values[before : before + steps],
    )


def test_random_layouts_come_back_exactly_or_with_a_message(model):
    exact = 0
    for seed in range(300):
        content, text, values = written(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", ModelWarning)
            try:
                read = model(text, t=content).river.params["inflow"][:, 0]
            except ModelError:
                continue
        same = np.allclose(read, values, rtol=1e-12, atol=0)
        assert same or doubts, seed
        exact += same
    assert exact > 225


@pytest.mark.parametrize(
    ("unit", "cubic_metres"),
    {
        "Mm3": 1e6,
        "Hm3": 1e6,
        "BCM": 1e9,
        "TMC": 28_316_846.592,
        "Ml/d": 1e3,
        "MGD": 3785.411784,
        "kcfs": 2_446_575.5455488,
        "cusec": 2446.5755455488,
    }.items(),
)
def test_a_water_engineers_units(model, unit, cubic_metres):
    loaded = model(stated("2000-01-01", "day", 1, f'value = 1, unit = "{unit}"'))
    assert_allclose(loaded.river.params["inflow"], cubic_metres)


def test_an_absurd_unit_suggests_the_likely_one(model):
    with pytest.raises(ModelError, match="Did you mean ML"):
        model(stated("2000-01-01", "day", 1, 'value = 1, unit = "ml"'))


@pytest.mark.parametrize("code", ["-9999", "99999", "-777"])
def test_a_code_for_a_gap_is_no_flow(model, code):
    with pytest.raises(ModelError, match=f"set missing = {code}"):
        model(
            stated("2000-01-01", "day", 3, 'file = "t.csv"'),
            t=f"date,flow\n2000-01-01,8\n2000-01-02,{code}\n2000-01-03,9\n",
        )


def test_the_headers_unit_is_not_ignored(model):
    text = stated("2000-01-01", "day", 1, 'file = "t.csv"', 'volume = "m3", flow = "m3/s"')
    with pytest.warns(ModelWarning, match='Set unit = "cfs"'):
        assert_allclose(
            model(text, t="date,flow (cfs)\n2000-01-01,1\n").river.params["inflow"], 2446.5755455488
        )


def test_a_day_on_which_the_clocks_change_has_25_hours(model):
    hours = pd.date_range("2023-10-28", periods=72, freq="h", tz="UTC", name="time")
    text = stated("2023-10-29", "day", 1, 'file = "t.csv"', time=', zone = "Europe/Oslo"')
    assert_allclose(
        model(text, t=pd.Series(1, hours, name="flow").to_csv()).river.params["inflow"], 25
    )


def test_dekads_and_a_year_that_keeps_its_dates(model):
    text = stated("2004-02-11", "dekad", 3, 'file = "t.csv", repeat_from = "01-01"')
    days = [sum(range(41, 51)), sum(range(51, 59)) + 58, sum(range(59, 69))]
    assert_allclose(
        model(text, t="\n".join(map(str, range(365)))).river.params["inflow"][:, 0], days
    )
