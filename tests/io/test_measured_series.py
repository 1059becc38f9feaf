"""Series as collectors and dashboards leave them: with holes, mixed spellings, a column a pair."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.reading import notices, save, sessions
from tests.io.test_series import npy
from torchnum import InputError, read_network, read_series

HEADER = "time,source,target,demand\n"


def read(folder, demands, network="u,v,bw\nA,B,9\nB,C,9\nC,A,9"):
    if isinstance(demands, list):
        (folder / "week").mkdir()
        for at, content in enumerate(demands):
            save(folder / "week", content, f"tm{at}")
    path = folder / "week" if isinstance(demands, list) else save(folder, demands, "demands")
    return read_series(save(folder, network), path)


def totem(**cells):
    targets = "".join(f'<dst id="{name}">{value}</dst>' for name, value in cells.items())
    return f'<TrafficMatrixFile><IntraTM><src id="A">{targets}</src></IntraTM></TrafficMatrixFile>'


def sndlib(**cells):
    rows = "".join(
        f'<demand id="A_{name}"><source>A</source><target>{name}</target>'
        f"<demandValue> {value} </demandValue></demand>"
        for name, value in cells.items()
    )
    return f'<network xmlns="http://sndlib.zib.de/network"><demands>{rows}</demands></network>'


@pytest.mark.parametrize(
    "demands",
    [
        *(f"{HEADER}1,A,B,4\n1,A,C,2\n2,A,B,{blank}\n2,A,C,3" for blank in ("", "NaN", "null")),
        ["u,v,demand\nA,B,4\nA,C,2", "u,v,demand\nA,B,n/a\nA,C,3"],
        [totem(B=4, C=2), totem(B="", C=3)],
        [sndlib(B=4, C=2), sndlib(B="NaN", C=3)],
        "time,A->B,A->C\n1,4,2\n2,,3",
        "0 4 2 0 0 0 0 0 0\n0 nan 3 0 0 0 0 0 0",
        npy(np.array([[0, 4, 2, *[0] * 6], [0, np.nan, 3, *[0] * 6]])),
    ],
    ids=range(9),
)
def test_a_blank_is_a_missing_measurement(tmp_path, demands):
    series = read(tmp_path, demands)
    assert series.demand.tolist() == [[4, 2], [0, 3]]
    assert "1 blank demand" in notices(series.network)


def test_one_snapshot_of_a_series_reads_blanks_as_the_whole_does(tmp_path):
    series = read(tmp_path, f"{HEADER}09:00,A,B,inf\n09:05,A,B,\n09:05,A,C,3")
    network = read_network(tmp_path / "file.csv", tmp_path / "demands", at="9:05:00")
    assert sessions(network) == sessions(series[1]) == [("A", "B", 0), ("A", "C", 3)]
    assert series.demand[0, 0] == np.inf
    assert "no upper bound to" not in notices(network)


@pytest.mark.parametrize(
    "hole", [totem(), sndlib(), "", "u,v,demand\n", "u,v,demand\nA,B,", "[]", "0 0 0\n" * 3]
)
@pytest.mark.parametrize("place", [0, 1])
def test_an_empty_snapshot_is_left_out(tmp_path, hole, place):
    files = [totem(B=4), totem(B=8)]
    files.insert(place, hole)
    series = read(tmp_path, files)
    assert series.demand.tolist() == [[4], [8]]
    assert f"1 empty snapshot: 'tm{place}'" in notices(series.network)
    assert f"tm{place}" not in series.times


def test_a_measured_zero_is_no_hole(tmp_path):
    assert read(tmp_path, f"{HEADER}1,A,B,4\n2,A,B,0\n3,A,B,").times == ("1", "2")


def test_a_fault_in_a_folder_names_its_file_and_line(tmp_path):
    with pytest.raises(InputError, match=r"tm1, line 2.*'lots'"):
        read(tmp_path, [totem(B=4), totem(B="\n1", C="lots")])


SPELLINGS = [
    *("%Y-%m-%d %H:%M%z", "%Y-%m-%dT%H:%M:%S.000%z", "%Y/%m/%d %H:%M:%S %z"),
    *("%d.%m.%Y %H:%M UTC%z", "%a, %d %b %Y %H:%M:%S %z", "%B %d, %Y %I:%M %p %z"),
]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 10**6), min_size=2, max_size=4, unique=True),
    st.randoms(use_true_random=False),
)
def test_any_spelling_in_any_zone_is_one_time(tmp_path_factory, minutes, random):
    def spelt(minute):
        zone = timezone(timedelta(minutes=30 * random.randint(-20, 20)))
        moment = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=minute)
        return moment.astimezone(zone).strftime(random.choice(SPELLINGS))

    rows = [f'"{spelt(minute)}",A,{end},{minute}' for minute in minutes for end in "BC"]
    series = read(tmp_path_factory.mktemp("times"), HEADER + "\n".join(rows))
    assert series.demand.tolist() == [[minute] * 2 for minute in sorted(minutes)]


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("9:00", "09:00:00", True),
        ("1", "1.0", True),
        ("2026.1", "2026.10", False),
        ("2026-03-02", "2026-03-01 24:00", True),
        ("3/2/2026 9:00", "03/02/2026 09:00:00", True),
        ("3/2/2026 9:00 AM", "2026-03-02 09:00", True),
        ("2026-03-02 10:00 CET", "1772442000", True),
        ("2026-03-02 09:00 IST", "2026-03-02 09:00:00 IST", True),
        ("2026-07-02 09:00 Europe/Berlin", "2026-07-02 07:00Z", True),
        ("2026-03-02 09:00Z", "2026-03-02 09:00", True),
        ("2026-10-25T02:30+02:00", "2026-10-25T02:30+01:00", False),
    ],
)
def test_which_times_are_the_same(tmp_path, first, second, same):
    series = read(tmp_path, f"{HEADER}{first},A,B,1\n{second},A,C,2")
    assert series.times == ((first,) if same else (first, second))


def test_a_time_with_no_zone_among_several_zones_is_refused(tmp_path):
    with pytest.raises(InputError, match="'09:00' has no zone"):
        read(tmp_path, f"{HEADER}09:00Z,A,B,1\n09:00+01:00,A,B,2\n09:00,A,B,3")


@pytest.mark.parametrize(
    "form",
    [
        *(f"{{0}}{mark}{{1}}" for mark in ("->", " → ", "-", "_", " to ", "|", ":", " => ", "/")),
        *("{1}<-{0}", "('{0}', '{1}')", "demand_{0}_{1}", 'rate{{dst="{1}", src="{0}"}}'),
    ],
)
def test_a_column_for_each_pair(tmp_path, form):
    names = [form.format("core-1", end) for end in ("core-2", "New York")]
    frame = pd.DataFrame(
        [["09:05", 6, 4, 10], ["09:00", 4, 2, 6]], columns=["Time", *names, "Total"]
    )
    series = read(tmp_path, frame.to_csv(), "u,v,bw\ncore-1,core-2,9\ncore-2,New York,9")
    assert (series.times, series.demand.tolist()) == (("09:00", "09:05"), [[4, 2], [6, 4]])
    assert sessions(series[0]) == [("core-1", "core-2", 4), ("core-1", "New York", 2)]


def test_a_pivot_table_and_units_in_headings(tmp_path):
    rows = [(time, "A", end, time + at) for time in (1, 2) for at, end in enumerate("BC")]
    frame = pd.DataFrame(rows, columns=["time", "source", "target", "demand"])
    for values in ("demand", ["demand"]):
        pivot = frame.pivot_table(values, "time", ["source", "target"])
        assert read(tmp_path, pivot.to_csv()).demand.tolist() == [[1, 2], [2, 3]]
    series = read(tmp_path, "Time;A->B (Mbps);A->C (Gbps)\n1;1,5;2\n2;3;4 kbps")
    assert series.demand.tolist() == [[1.5e6, 2e9], [3e6, 4e3]]
    assert read(tmp_path, "Time,A-B,A-C\n,Mbps,Mbps\n1,1,2\n2,3,4").network.unit == "Mbit/s"


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("t,A->B,A->D", "unknown node 'D'"),
        ("t,A-B,A-D", "'A-D' names no pair"),
        ("t,pair,demand\n0,A->B,1", "holds both ends"),
        ("t,A<->B,A<->C", "runs both ways"),
        ("t,A->B,A->C,B->C", "line 2: 3 cells"),
    ],
)
def test_columns_that_are_refused(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"{header}\n1,2,3\n2,3,4")
