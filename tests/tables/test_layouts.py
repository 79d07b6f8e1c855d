"""Records as agencies publish them. Each comes back exactly or with a message, never different."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ddpjax.reservoirs import ModelError
from ddpjax.tables.keys import Series
from ddpjax.tables.units import Kind

pytestmark = pytest.mark.core


def stated(start, step, steps, keys="", units='volume = "m3"', time=""):
    return (
        f'time = {{ start = {start}, step = "{step}", steps = {steps}{time} }}\n'
        f"units = {{ {units} }}\n"
        f'[[reservoir]]\nname = "a"\nstorage = {{ initial = 1, final = 1 }}\n'
        f"inflow = {{ {keys} }}\n"
    )


def rows(form, count=40):
    """From 1 March 2021, with the values 10, 11 and so on for `#`."""
    days = pd.date_range("2021-03-01", periods=count)
    return "".join(
        day.strftime(form).replace("#", str(10 + i)) + "\n" for i, day in enumerate(days)
    )


def by_month(header, first):
    return f"{header}\n{first};" + ";".join(map(str, range(10, 41)))


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (rows("%Y  %m  %d   #.0"), {}),
        (rows("%Y  %m  %d   #.0  7.5"), {"column": 4}),
        (rows("07770001 %Y %m %d    #.00 A:e"), {}),
        ("#RINVAL-777.0|*|\n" + rows("%Y%m%d0000 #.0"), {}),
        ("#### 2 ####\n" + rows("%Y%m%d/1200 #.0"), {}),
        (
            "Lage:\n  seit:  Höhe:\n 01.03.1981  402.1\nWerte:\n" + rows("%d.%m.%Y 00:00:00   #,0"),
            {},
        ),
        ("Station,12345\nStart,2021-03-01\ndate,flow\n" + rows("%F,#"), {}),
        (
            "Gauge,12,,\ndate,flow,,\n" + rows("%d %b %Y,#,,") + "Total,9,,\nNotes:\n1 Provisional",
            {},
        ),
        ("t,flow\n" + rows("%F 12:00,#", 5) + "2021-03-06 00:00,1\n2021-03-07 00:00,1", {}),
        ("t,a,b\n" + rows("%F 00:00,#,1") + "2021-03-20 17:00,,2", {"column": "a"}),
        ("date,flow\n" + rows("%d.%m.%Y,#", 3), {}),
        ("date,flow\n" + rows("%m/%d/%Y,#", 3), {"date_order": "mdy"}),
        ("date,flow\n" + rows("%y-%m-%d,#", 20), {}),
        ("date,flow\n" + rows('"%A, %B %d, %Y 12:00 AM",#'), {}),
        ("date,flow\n" + rows("%F ,# "), {}),
        ("date,flow\n" + rows("%F,#.00000001"), {}),
        ("date,flow\n" + rows("%F,00000000000000000000#"), {}),
        ("date,flow\n44256,10\n44257,11\n44258,12", {}),
        ("step,flow\n3,12\n2,11\n1,10", {}),
        ("1,10\n2,11\n3,12", {"decimal": "."}),
        ("date,a\n2021-03-01,1\n\ndate,b\n" + rows("%F,#"), {"column": "b"}),
        (
            by_month(
                "Estacao;Data;" + ";".join(f"Vazao{i:02}" for i in range(1, 32)), "11;01/03/2021"
            ),
            {},
        ),
        (by_month("Year;Month;" + ";".join(map(str, range(1, 32))), "2021;3"), {}),
    ],
)
def test_a_layout_is_read(open_reader, table, keys):
    reader = open_reader(flow=None, t=table)
    assert_allclose(reader.by_step(Series(file="t", **keys), Kind.FLOW), [10, 11, 12])
    assert not reader.warnings


@pytest.mark.parametrize(
    ("table", "key"),
    [
        ("date,flow\n" + rows("%m/%d/%Y,#", 10), "date_order"),
        ("date,flow\n" + rows("%d/%m/%Y,#", 12), "date_order"),
        (
            "date,station,flow\n2021-03-01,A,1\n2021-03-02,B,2\n2021-03-03,A,3\n2021-03-04,B,3",
            "where",
        ),
        (
            "ID,PARAM,date,flow\n" + rows("8A,1,%F,#").replace("1,2021-03-0", "2,2021-03-0", 2),
            "where",
        ),
        ("date,flow\n2021-03-01,980\n2021-03-02,1.254\n2021-03-03,870", "decimal"),
        ("1,10\n2,11\n3,12", "decimal"),
        ("date,flow\n2021-03-01,300\n2021-03-02,-20\n2021-03-03,-9999", "missing"),
        ("date,flow\n2021-03-01,30\n2021-03-02,-1\n2021-03-03,-1", "missing"),
        ("# Missing values are -5\ndate,flow\n2021-03-01,30\n2021-03-02,-5\n2021-03-03,1", "fill"),
        ("water year,month,flow\n2021,3,1\n2021,4,2", "year_is"),
        ("step,flow\n1,1\n2,2\n4,3", "skips"),
        ("when,flow\n2021 III/01,1\n2021 III/02,2\n2021 III/03,3", "first_row"),
        ("date a b\n2021-03-01 100 2\n2021-03-02 3\n2021-03-03 1 22", "row 3"),
    ],
)
def test_two_plausible_readings_name_the_key_that_settles_them(open_reader, table, key):
    with pytest.raises(ModelError, match=key):
        open_reader(t=table).by_step(Series(file="t"), Kind.FLOW)


def test_hours_in_ranges_at_their_ends_and_in_a_finer_period_later(open_reader):
    def read(table, **keys):
        reader = open_reader("2021-03-01T05:00", "hour", t=table)
        return reader.by_step(Series(file="t", **keys), Kind.FLOW) / 3600

    ranges = "".join(f"2021-03-01,{i:02}\u00a0-\u00a0{(i + 1) % 24:02},{i}\n" for i in range(24))
    assert_allclose(read(f"Date,Hours,Flow\n{ranges}"), [5, 6, 7])
    ends = pd.Series(
        np.arange(48) // 2, pd.date_range("2021-03-01 00:30", periods=48, freq="30min")
    )
    assert_allclose(read(ends.to_csv(index_label="SETTLEMENTDATE", header=["Q"])), [5, 6, 7])
    with pytest.raises(ModelError, match="dated_at"):
        read(table := ends.to_csv(index_label="time", header=["Q"]))
    assert_allclose(read(table, dated_at="end"), [5, 6, 7])
    times = pd.date_range("2021-02-28", "2021-03-01 05:00", freq="h")
    times = times.append(pd.date_range("2021-03-01 06:00", periods=40, freq="15min"))
    assert_allclose(read(pd.Series(times.hour, times).to_csv(header=["Q"])), [5, 6, 7])


def test_months_and_a_year_of_366_days_keep_their_dates(open_reader):
    table = "month,flow\n" + "".join(f"{month},{month}\n" for month in range(1, 13))
    reader = open_reader("2021-10-01", "month", 12, flow=None, t=table)
    assert reader.by_step(Series(file="t"), Kind.FLOW)[0] == 10
    reader = open_reader("2023-02-27", flow=None, t="\n".join(map(str, range(1, 367))))
    assert_allclose(reader.by_step(Series(file="t", repeat_from="01-01"), Kind.FLOW), [58, 59, 61])


def test_a_hidden_sheet_is_passed_over_and_two_others_need_a_choice(open_reader):
    def read(state):
        book = openpyxl.Workbook()
        for sheet, flows in ((book.active, [5, 5, 5]), (book.create_sheet("new"), [980, 1.254, 8])):
            for cell in ("flow", *flows):
                sheet.append([cell])
        book.active, book.worksheets[0].sheet_state = 1, state
        book.save(content := io.BytesIO())
        return open_reader(flow=None, t=content.getvalue()).by_step(Series(file="t"), Kind.FLOW)

    assert_allclose(read("hidden"), [980, 1.254, 8])
    with pytest.raises(ModelError, match="`sheet`"):
        read("visible")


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
