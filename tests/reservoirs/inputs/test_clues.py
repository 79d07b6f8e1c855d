"""Whatever in a file looks like a unit, a date or a zone is used or reported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ddpjax.reservoirs import ModelError, ModelWarning
from ddpjax.reservoirs.inputs import traces
from ddpjax.reservoirs.inputs.series import Reader
from ddpjax.reservoirs.inputs.units import Kind

CFS = 0.3048**3 * 86_400
DAYS = "2020-01-01,1{0}\n2020-01-02,2{0}\n2020-01-03,3{0}\n"


@pytest.fixture
def read(model):
    def inflow(table, keys="", start="2020-01-01", step="day", steps=3, zone="Europe/Oslo"):
        return model(
            f'time = {{ start = {start}, step = "{step}", steps = {steps}, zone = "{zone}" }}\n'
            'units = { volume = "m3", flow = "m3/s" }\n[[reservoir]]\nname = "a"\n'
            f'storage = {{ initial = 0, final_min = 0 }}\ninflow = {{ file = "t.csv"{keys} }}',
            t=table,
        ).problem.params["inflow"][:, 0]

    return inflow


@pytest.mark.parametrize(
    ("top", "cell", "factor"),
    [
        ("date,Inflow (m3)", "", 1),
        ("date,Q_cfs_mean", "", CFS),
        ("Details,Values\ndate,Q_cfs_mean", "", CFS),
        ("date,inflow_acre_feet", "", 43_560 * 0.3048**3),
        ("date,Inflow [10⁴ m³]", "", 1e4),
        ("date,flow_m3_per_day", "", 1),
        ("date,value,unit_of_measure", ",ft^3/s", CFS),
        ("date,value,remark", ",cfs", CFS),
        ("# Discharge, cubic feet per second (Mean)\ndate,value", "", CFS),
        ("Units: ML/day\ndate,value", "", 1e3),
    ],
)
def test_a_unit_is_used(read, top, cell, factor):
    with pytest.warns(ModelWarning, match="in its own unit"):
        assert_allclose(read(f"{top}\n{DAYS.format(cell)}"), factor * np.arange(1, 4))


@pytest.mark.parametrize(
    ("top", "keys", "word"),
    [
        ("date,Flow (MMCF/dy)", "", "MMCF"),
        ("date,Stage (ft)", "", "ft"),
        ("# First given in cfs\ndate,value", "", "cfs"),
        ("date,Flow (cfs)", ", scale = 0.8", "cfs"),
    ],
)
def test_a_unit_that_is_not_used_is_reported(read, top, keys, word):
    with pytest.warns(ModelWarning, match=word):
        read(f"{top}\n{DAYS.format('')}", keys)


@pytest.mark.parametrize("top", ["date,Q (m3/s)", "# Dam of 500 af, in a dry area\ndate,Q (mean)"])
def test_what_agrees_or_is_no_unit_passes(read, top):
    assert_allclose(read(f"{top}\n{DAYS.format('')}"), 86_400 * np.arange(1, 4))


def test_local_days_stamped_in_utc(read):
    rows = "2020-03-27T23:00:00Z,1\n2020-03-28T23:00:00Z,2\n2020-03-29T22:00:00Z,3\n"
    assert_allclose(read(rows, ', unit = "m3"', "2020-03-28"), [1, 2, 3])


def test_a_zone_in_a_comment_is_reported(read):
    rows = "".join(f"2020-01-01 0{hour}:00,1\n" for hour in range(3))
    with pytest.warns(ModelWarning, match="time zone EST"):
        read(f"# Times are EST\ntime,flow\n{rows}", step="hour")


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2020-11-01", range(1, 26)),
        ("2020-11-01", [1, 2, 25, *range(3, 25)]),
        ("2020-11-01", [1, 2, *range(2, 25)]),
        ("2020-03-08", range(1, 24)),
        ("2020-03-08", [1, 2, *range(4, 25)]),
    ],
)
def test_hours_ending_when_the_clocks_change(read, day, hours):
    after = np.datetime64(day) + 1
    rows = [f"{day},{hour}" for hour in hours] + [f"{after},{hour}" for hour in range(1, 25)]
    table = "date,hour,flow\n" + "".join(f"{row},{i}\n" for i, row in enumerate(rows))
    found = read(table, ', unit = "m3"', day, "hour", len(rows), "America/Chicago")
    assert_allclose(found, np.arange(len(rows)))


def test_dry_days_quoted_numbers_and_a_part_of_a_record(read):
    table = "flow\n9\n9\nDry\nZFl\n“1\u00a0200”\n9\n"
    assert_allclose(read(table, ', unit = "m3", first_row = 3'), [0, 0, 1200])
    with pytest.raises(ModelError, match="first_row"):
        read(table)


@pytest.fixture
def reader(model, tmp_path):
    river = model(
        'time = { start = 2020-11-01, step = "month", steps = 3 }\nunits.volume = "hm3"\n'
        '[[reservoir]]\nname = "a"\nstorage = { initial = 0, final_min = 0 }'
    ).river
    return Reader(tmp_path, river.calendar, river.units)


def test_a_mean_megawatt_month(reader):
    assert_allclose(reader.units.conversion(Kind.ENERGY, "MWmonth").factor, 730.5)


def test_members_that_share_a_name(reader, tmp_path):
    rows = "".join(f"{month}-01,1,2,3,4\n" for month in ("2020-11", "2020-12", "2021-01"))
    (path := tmp_path / "f.csv").write_text(
        f"GMT,FOLC1,FOLC1,ORDC1,ORDC1\n,QINE,QINE,QINE,QINE\n{rows}"
    )
    found, names = traces.together(reader, [f"a={path}:ORDC1"], None, False)
    assert names == ["1", "2"]
    assert_allclose(found["a"], [[3] * 3, [4] * 3])
    with pytest.raises(ModelError, match="FOLC1, ORDC1"):
        traces.together(reader, [f"a={path}"], None, False)


def test_synthetic_years(reader, tmp_path):
    count = np.arange(120_000)
    record = pd.DataFrame({"year": count // 12 + 1, "month": count % 12 + 1, "flow": count})
    record.to_csv(tmp_path / "r.csv", index=False)
    found = traces.years(reader, "r.csv", None)
    assert len(found) == 9999
    assert_allclose(found["9999"], 12 * 9998 + np.arange(10, 13))


@pytest.mark.parametrize(("step", "days"), [("day", 1), ("week", 7)])
def test_a_long_record_is_not_read_again_for_each_year(model, tmp_path, monkeypatch, step, days):
    river = model(
        f'time = {{ start = 2021-02-20, step = "{step}", steps = 20 }}\n[[reservoir]]\n'
        'name = "a"\ninflow = 0\nstorage = { initial = 0, final_min = 0 }'
    ).river
    dates = pd.date_range("1950-03-01", "2013-12-31")
    flows = pd.Series(np.arange(len(dates), dtype=float), dates.rename("date"), name="flow")
    flows.where(dates != "1983-03-02").to_csv(tmp_path / "r.csv")
    reader, read, calls = Reader(tmp_path, river.calendar, river.units), Reader.by_step, []
    monkeypatch.setattr(Reader, "by_step", lambda *given: calls.append(1) or read(*given))
    found = traces.years(reader, "r.csv", None)
    assert list(found) == [str(year) for year in range(1951, 2014) if year != 1983]
    for year, volumes in found.items():
        assert_allclose(
            volumes, flows[f"{year}-02-20" :].values[: 20 * days].reshape(20, -1).sum(1)
        )
    assert "the years 1983 are left out" in reader.warnings[-1]
    assert step == "week" or len(calls) < 25


@pytest.mark.parametrize(
    "text",
    [
        "year,p\n1992,2\n1991,0.5\n",
        "Probability;year;\n0,5;1991;\n2;1992;\n",
        "note,year,weight\ndry,1991,0.5\nwet,1992,2\n",
    ],
)
def test_weights_are_found_by_their_header_and_their_traces(reader, tmp_path, text):
    (path := tmp_path / "w.csv").write_text(text)
    assert_allclose(traces.weights(reader, str(path), ["1991", "1992"]), [0.5, 2])


@pytest.mark.parametrize(
    ("rows", "words"),
    [("1992,n/a", 'row 3: "n/a" is no weight'), ("1993,1", "1992"), ("1992,1\n1992,1", "twice")],
)
def test_a_faulty_weight_is_named(reader, tmp_path, rows, words):
    (path := tmp_path / "w.csv").write_text(f"year,weight\n1991,1\n{rows}\n")
    with pytest.raises(ModelError, match=words):
        traces.weights(reader, str(path), ["1991", "1992"])
