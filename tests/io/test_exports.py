"""What inventories, spreadsheets and simulators export."""

import pytest

from tests.io.reading import SAMPLES, links, notices, save, sessions
from tests.io.test_planning_formats import workbook
from torchnum import InputError, read_network
from torchnum.io.formats.cell_formats import shown

DOWN = ["planned", "Provisioning", "Offline", "Deprovisioning", "Decommissioning", "down(2)"]


@pytest.mark.parametrize("status", [*DOWN, "Not in service", "admin-down", "FALSE"])
def test_a_link_that_is_not_in_service_carries_nothing(tmp_path, status):
    text = f"u,v,bw,Circuit Status\nA,B,1,Connected\nA,C,1,{status}\nB,C,1,"
    network = read_network(save(tmp_path, text))
    assert sorted(links(network)) == [("A", "B"), ("B", "A"), ("B", "C"), ("C", "B")]
    assert "1 edge that 'Circuit Status' marks as not in service" in notices(network)
    assert "may or may not" not in notices(network)


def test_an_unknown_status_is_named_and_a_planned_demand_is_routed(tmp_path):
    path = save(tmp_path, "u,v,bw,status\nA,B,1,amber")
    network = read_network(path, save(tmp_path, "u,v,demand,status\nA,B,2,planned", "demands"))
    assert sessions(network) == [("A", "B", 2)]
    assert "kept 1 edge whose 'status' is 'amber'" in notices(network)


TIERED = '[>=1000000000]0.0,,," Gbps";[>=1000000]0,," Mbps";0" bps"'


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [
        (10, 'General" Gbps"', "10 Gbps"),
        (10_000, '#,##0.0,"Gbps"', "10 Gbps"),
        (10, r"0\ \G\b\p\s", "10 Gbps"),
        (2.55, '[Blue]0.0_ "Gbit/s";[Red]-0.0" kbps"', "2.55 Gbit/s"),
        (10, '"Gbps "0', "10 Gbps"),
        (2.5e9, TIERED, "2.5 Gbps"),
        (5e8, TIERED, "500 Mbps"),
        (64, TIERED, "64 bps"),
        (10_000, "#,##0,", "10"),
        (10_000, '0,"K"', "10000"),
        (12, '0" km"', "12 km"),
        (7, '"R"00', "R07"),
        (1500, '[$€-407] #,##0.00;"-"', "1500"),
        (0.25, "0.0%_)", "25%"),
        (0, "0;-0;;@", "0"),
    ],
)
def test_a_cell_means_what_it_shows(value, style, text):
    assert shown(value, style) == text


def test_a_number_that_is_merged_across_holds_under_each_heading(tmp_path):
    def read(rows, merged):
        data = workbook({"Links": rows}, lambda book: book["Links"].merge_cells(merged))
        return links(read_network(save(tmp_path, data)))

    matrix = [[None, "a", "b", "c"], ["a", None, 10], ["b", 1, None, 5], ["c", 1, 5]]
    assert read(matrix, "C2:D2")["a", "c"] == 10
    assert read([["from", "to", "bw"], ["a", "b", 10]], "C2:D2")["a", "b"] == 10


def test_hidden_rows_and_columns_are_read_with_a_notice(tmp_path):
    def hide(book):
        book["Links"].row_dimensions[3].hidden = book["Links"].row_dimensions[9].hidden = True
        book["Links"].column_dimensions["C"].hidden = True

    rows = [["from", "to", "bw"], ["a", "b", 10], ["b", "c", 5]]
    network = read_network(save(tmp_path, workbook({"Links": rows}, hide)))
    assert links(network)["b", "c"] == 5
    assert "read 1 hidden row and 1 hidden column too" in notices(network)


LINKS = "0 2 100Gbps 0.001ms 0\n1 2 25Gbps 1000ns 0.0\n"


@pytest.mark.parametrize(
    "text",
    [
        f"3 1 2\n2\n{LINKS}",
        f"3 2 1 0 2 A100\n2 \n{LINKS}",
        f"3 1 2\n2\n{LINKS}0 1 1Gbps 1ms 0\n\nFirst line: nodes, switches and links",
    ],
)
def test_a_simulator_topology(tmp_path, text):
    network = read_network(save(tmp_path, text), save(tmp_path, "0 5\n0 0", "hosts"))
    each_way = {("0", "2"): 100e9, ("1", "2"): 25e9}
    assert links(network) == each_way | {(v, u): rate for (u, v), rate in each_way.items()}
    assert sessions(network) == [("0", "1", 5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"3 1 3\n2\n{LINKS}", "announces 3 nodes, 1 switches and 3 links"),
        ("seed: 1\nnetwork:\n  nodes:\n    A: {}\n  links:\n    - source: A", "NetGraph"),
        ("---\nname: lab\ntopology:\n  nodes:\n    a:", "containerlab"),
        ("links:\n- {source: A, target: B}", "is YAML"),
        ("# grid\nrouter\nA NA 3 1\nB NA 3 2\nlink\n# a b\nA B 1Mbps 1 10ms 10", "ndnSIM"),
        ("#!/usr/bin/python\nfrom mininet.topo import Topo", "Mininet"),
        ("graph LR\n A --> B", "Mermaid"),
        ('<mxfile host="x"><diagram/></mxfile>', "draw.io"),
    ],
)
def test_a_file_that_is_not_read_is_told_what_it_is(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_network(save(tmp_path, text))


@pytest.mark.parametrize("name", ["triangle.txt", "triangle.xml"])
def test_sndlib_names_its_link_model(name):
    assert "BIDIRECTED" in notices(read_network(SAMPLES / name, capacity=1))


def test_a_title_with_a_colon_is_no_yaml(tmp_path):
    matrix = save(tmp_path, "demands:\n- 5\n3 -", "matrix")
    assert len(sessions(read_network(save(tmp_path, "u,v,bw\nA,B,1"), matrix))) == 2


def test_a_slip_in_a_matrix_of_capacities_is_reported_in_its_place(tmp_path):
    with pytest.raises(InputError, match="line 2, column 3: '#REF!'"):
        read_network(save(tmp_path, ",A,B,C\nA,0,#REF!,1\nB,1,0,1\nC,1,1,0"))


def test_a_no_break_space_finds_the_node_with_a_space(tmp_path):
    demands = save(tmp_path, "u,v,demand\nA,New\xa0York,2", "demands")
    network = read_network(save(tmp_path, "u,v,bw\nA,New York,1"), demands)
    assert sessions(network) == [("A", "New York", 2)]
