"""Statuses, times, number formats and labels as other tools write them."""

import pytest

from tests.io.reading import notices, save
from tests.io.test_measured_series import HEADER, read
from torchnum import InputError, read_network
from torchnum.io.formats.cell_formats import shown


@pytest.mark.parametrize(
    ("heading", "cell", "links"),
    [
        ("active", "inactive", 2),
        ("enabled", "off", 2),
        ("in_service", "planned", 2),
        ("status.label", "Planned", 2),
        ("planned", "yes", 2),
        ("planned", "no", 4),
        ("enabled", "Y", 4),
    ],
)
def test_a_column_of_yes_or_no_may_hold_a_status(tmp_path, heading, cell, links):
    path = save(tmp_path, f"u,v,capacity,{heading}\nA,B,1,\nB,C,2,{cell}")
    assert read_network(path).num_links == links


def test_planned_capacities_are_no_status(tmp_path):
    assert read_network(save(tmp_path, "u,v,capacity,planned\nA,B,1,1\nB,C,2,4")).num_links == 4


@pytest.mark.parametrize(
    ("rows", "links"), [("A,B,1,up\nB,C,1,up\nC,B,5,planned", 4), ("A,B,1,up\nB,A,1,down", 1)]
)
def test_a_link_out_of_service_leaves_the_directions_of_the_others(tmp_path, rows, links):
    assert read_network(save(tmp_path, f"u,v,capacity,status\n{rows}")).num_links == links


@pytest.mark.parametrize(
    "spelling",
    [
        *("Mon Mar  2 09:00:00 UTC 2026", "02/Mar/2026:10:00:00 +0100", "2026-03-02_09-00-00"),
        *("Mar 2, 2026 @ 09:00:00.000", "March 2nd, 2026 9:00 a.m.", "2026-03-02 04:00 −05:00"),
        *("2026-03-02 09:00 (UTC)", "1772442000.0", "1772442000000", "1772442000000000000"),
    ],
)
def test_spellings_of_one_unix_time(tmp_path, spelling):
    series = read(tmp_path, f'{HEADER}1772442300,A,B,3\n1772442000,A,B,1\n"{spelling}",A,C,2')
    assert series.demand.tolist() == [[1, 2], [3, 0]]


def test_statistics_under_a_dashboard_are_no_snapshots(tmp_path):
    rows = "Time,A->B: mean,A->C: mean\n9:00,1,2\n9:05,--,3\nMax,1,3\n95th percentile,1,3"
    assert read(tmp_path, rows).demand.tolist() == [[1, 2], [0, 3]]
    one = read_network(tmp_path / "file.csv", tmp_path / "demands", at=1)
    assert "1 blank demand" in notices(one)


def test_packets_under_pairs_are_no_bit_rate(tmp_path):
    with pytest.raises(InputError, match="packets/s"):
        read(tmp_path, "Time,A->B (packets/s)\n9:00,1\n9:05,2", "u,v,bw\nA,B,9G")


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [
        (5e8, '0.0,,"M"', "500 M"),
        (10, "0 [$Gbps]", "10 Gbps"),
        (4, '0" x 10G"', "4 x 10G"),
        ("10", '0;0;0;@" Gbps"', "10 Gbps"),
        (5, '0.00" per Gbps"', "5"),
        (5, "[$€-407] 0", "5"),
    ],
)
def test_a_unit_anywhere_in_a_number_format(value, style, text):
    assert shown(value, style) == text


def test_delays_follow_the_rules_of_lengths(tmp_path):
    path = save(tmp_path, "u;v;capacity;delay;delay unit\nA;B;1;1,500;ms\nB;C;1;200;us")
    assert read_network(path).delay.tolist() == [1.5, 1.5, 0.2, 0.2]
    path = save(tmp_path, "u,v,capacity,length,unit,delay\nA,B,1,2,km,1\nB,C,1,500,m,3")
    assert read_network(path).delay.tolist() == [1, 1, 3, 3]


def test_a_simulator_takes_a_bare_rate_as_bits_per_second(tmp_path):
    network = read_network(save(tmp_path, "2 0 1\n\n0 1 25000000000.0 1000ns 0.0\n"))
    assert (network.links.capacity.tolist(), network.unit) == ([25e9, 25e9], "bit/s")


def test_dot_shows_neither_markup_nor_a_clear_edge(tmp_path):
    drawing = """graph { edge [capacity=1]; a [label=<<b>R</b>1>];
        b [shape=record, label="{<in> R2}"]; a -- b:in; a -- b [color="#ffffff00"] }"""
    network = read_network(save(tmp_path, drawing))
    assert (list(network.nodes.labels), network.links.capacity.tolist()) == (["R1", "R2"], [1, 1])


def test_a_column_of_zones_belongs_to_the_times(tmp_path):
    rows = "time,tz,u,v,demand\n2026-03-02 9:00,UTC,A,B,1\n2026-03-02 10:00,Europe/Paris,A,C,2"
    assert read(tmp_path, rows).demand.tolist() == [[1, 2]]


def test_a_time_alone_in_its_row_is_a_hole(tmp_path):
    series = read(tmp_path, "Time,A->B,A->C\n9:00,1,2\n9:05\n9:10,3,4\n9:15,5,6")
    assert series.positions == (0, 2, 3)


@pytest.mark.parametrize(
    ("style", "links"),
    [
        ('<s:PolylineEdgeStyle stroke="BLACK"/>', [(0, 1), (1, 0)]),
        ('<s:PolylineEdgeStyle targetArrow="TRIANGLE" sourceArrow="NONE"/>', [(0, 1)]),
        ('<s:ArcEdgeStyle targetArrow="{y:GraphMLReference 2}"/>', [(0, 1), (1, 0)]),
        ("{y:GraphMLReference 1}", [(1, 0)]),
    ],
)
def test_yed_live_means_what_it_shows(tmp_path, style, links):
    drawing = f"""<graphml xmlns:x="urn:x" xmlns:y="urn:y" xmlns:s="urn:s">
        <data key="shared"><y:SharedData>
          <s:PolylineEdgeStyle x:Key="1"><s:PolylineEdgeStyle.sourceArrow>
            <s:Arrow type="TRIANGLE"/></s:PolylineEdgeStyle.sourceArrow></s:PolylineEdgeStyle>
          <s:Arrow x:Key="2" type="NONE"/>
        </y:SharedData></data>
        <graph edgedefault="directed">
          <node id="n0"><data key="l"><y:Label><y:Label.Text>Oslo</y:Label.Text></y:Label></data>
          </node>
          <node id="n1"><data key="l"><y:Label Text="Bergen"/></data></node>
          <edge source="n0" target="n1"><data key="style">{style}</data></edge>
        </graph></graphml>"""
    network = read_network(save(tmp_path, drawing), capacity=1)
    assert list(zip(network.links.source, network.links.target, strict=True)) == links
    assert list(network.nodes.labels) == ["Oslo", "Bergen"]


def test_a_row_of_dashes_for_units_is_no_snapshot(tmp_path):
    assert read(tmp_path, "Time,A->B,A->C\n,-,-\n9:00,1,2\n9:05,3,4").times == ("9:00", "9:05")
