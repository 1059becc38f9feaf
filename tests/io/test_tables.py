import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.benchmarks import reading
from tests.io.reading import EDGES, links, notices, save, sessions
from torchnum import InputError, NUMWarning, read_network

CLEAN = "source,target,bw\nAsh,Birch,1500.5\nBirch,Cedar,20000\nCedar,Ash,1250000\n"
ROWS = [("Ash", "Birch", 1500.5), ("Birch", "Cedar", 20000), ("Cedar", "Ash", 1250000)]
HEADER, BODY = CLEAN.split("\n", 1)


def renumbered(separator, *numbers):
    rows = [(*row[:2], number) for row, number in zip(ROWS, numbers, strict=True)]
    return "\n".join(separator.join(row) for row in [HEADER.split(","), *rows])


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\r\n", 2) + "\x1a",
    "spaces": CLEAN.replace(",", "  \t "),
    "only spaces": CLEAN.replace(",", "   "),
    "pipes": CLEAN.replace(",", " | "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": '"' + CLEAN.strip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "stated separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "synonyms": "SRC,Dest,Band Width\n" + BODY,
    "more synonyms": "From Node,To_Node,RATE\n" + BODY,
    "an inventory's names": "Local Device,Remote Device,Bandwidth\n" + BODY,
    "no header": BODY,
    "a title and no header": "Backbone,,\n,,\n" + BODY,
    "joined files": CLEAN.replace("20000\n", f"20000\n\ufeff{HEADER}\n"),
    "title": "Traffic from A to B, 2024\nExported:,Monday\n,,\n" + CLEAN,
    "dates above": "From,2024-01,To,2024-06\n" + CLEAN,
    "comments": "# from here, to there\n" + CLEAN + "#Ash,Cedar,5\n# the end",
    "commented header": "# made by a script\n# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```",
    "blank rows": CLEAN.replace("\n", "\n\n , ,\n   \n") + ",,\n" * 2000,
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",,\n"),
    "index column": "".join(f"{n or ''},{row}\n" for n, row in enumerate(CLEAN.split())),
    "other columns": HEADER + ",notes\n" + BODY.replace("\n", ',"a, b\n# c"\n', 1),
    "totals": CLEAN + "Total,,1271500.5\n",
    "decimal comma": renumbered(";", "1500,5", "20000", "1250000"),
    "thousands points": renumbered(";", "1.500,5", "20.000", "1.250.000"),
    "thousands spaces": renumbered(";", "1\xa0500,5", "20\u202f000", "1 250 000"),
    "thousands commas": renumbered(",", '"1,500.5"', '"20,000"', '"12,50,000"'),
    "exponents": renumbered(";", "1,5005E+03", "2,00E+04", "1,25E+06"),
    "units": renumbered(",", "1500.5 bps", "20k", "1.25 Mbit/s"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_reads_like_the_clean_one(tmp_path, form):
    path = save(tmp_path, SAVED[form])
    assert sessions(read_network(EDGES, path)) == ROWS
    assert links(read_network(path, directed=True)) == {row[:2]: row[2] for row in ROWS}


@pytest.mark.parametrize(
    ("page", "name"),
    {
        "cp1252": "Besançon–Zürich",
        "cp1250": "Wrocław",
        "cp1251": "Нижний Новгород",
        "cp932": "東京ソウル",
        "gbk": "深圳",
        "cp949": "서울",
    }.items(),
)
def test_windows_code_pages(tmp_path, page, name):
    network = read_network(save(tmp_path, CLEAN.replace("Ash", name).encode(page)))
    assert network.nodes.labels[0] == name
    assert f"code page {page}" in notices(network)


@pytest.mark.parametrize(("page", "name"), [("cp1250", "Plzeň"), ("mac_roman", "Orléans")])
def test_the_networks_names_settle_the_code_page_of_its_demands(tmp_path, page, name):
    text = CLEAN.replace("Ash", name)
    network = read_network(save(tmp_path, text), save(tmp_path, text.encode(page), "demands"))
    assert sessions(network)[0] == (name, "Birch", 1500.5)


@pytest.mark.parametrize(
    "names",
    [
        ("NA", "null", "nan"),
        ("007", "7", "1e3"),
        ("1.0", "1", "1.00"),
        ("True", "False", "TRUE"),
        ("#1", "#2", "#3"),
        ("u", "v", "Total"),
        ('5" rack', "O'Hare", "=1+1"),
    ],
)
def test_names_stay_names(tmp_path, names):
    rows = [(names[0], names[1], 1), (names[1], names[2], 2), (names[2], names[0], 3)]
    path = save(tmp_path, "\n".join([HEADER, *(",".join(map(str, row)) for row in rows)]))
    network = read_network(path, path)
    assert network.nodes.labels == names
    assert sessions(network) == rows


def test_accents_match_however_they_are_coded(tmp_path):
    network = read_network(save(tmp_path, "from,to,bw\nNi\xeemes,A,1\nB,Nii\u0302mes,1"))
    assert network.num_nodes == 3


def test_an_edge_list_is_undirected_unless_a_pair_is_listed_both_ways(tmp_path):
    assert len(links(read_network(EDGES))) == 6
    assert "assumed undirected" in notices(read_network(EDGES))
    path = save(tmp_path, CLEAN + "Birch,Ash,4")
    with pytest.warns(NUMWarning, match="2 of 4 have no edge back.*--undirected"):
        network = read_network(path)
    assert len(links(network)) == 4
    assert "assumed directed" in notices(network)
    assert "2 links one-way" in notices(network)
    assert links(read_network(path, directed=False))["Ash", "Birch"] == 1504.5


@pytest.mark.parametrize("cells", [("Type", "Directed", "Undirected"), ("directed", "yes", "0")])
def test_a_column_may_give_each_rows_direction(tmp_path, cells):
    path = save(tmp_path, "from,to,bw,{}\nA,B,1,{}\nB,C,2,{}".format(*cells))
    assert links(read_network(path)) == {("A", "B"): 1, ("B", "C"): 2, ("C", "B"): 2}


def test_the_weight_of_an_edge_is_its_length_unless_named_as_its_capacity():
    assert read_network(EDGES).links.length.tolist() == [1, 1, 2.5, 2.5, 1, 1]
    network = read_network(EDGES, capacity_attribute="weight")
    assert (links(network)["Birch", "Cedar"], set(network.links.length)) == (2.5, {1})


def test_blank_capacities_are_unknown_and_zero_is_a_dead_link(tmp_path):
    path = save(tmp_path, renumbered(",", "", "n/a", "0"))
    with pytest.raises(InputError, match=r"2 of 3 edges.*line 2.*--default-capacity"):
        read_network(path)
    assert read_network(path, default_capacity=5).links.capacity.tolist() == [5, 5, 5, 5, 0, 0]


@pytest.mark.parametrize(
    ("separator", "cell", "value", "notice"),
    [(",", '"1,500"', 1500, "thousands"), (";", "1,500", 1.5, "decimal"), ("\t", "1.500", 1.5, "")],
)
def test_a_number_with_two_readings_follows_the_separator(tmp_path, separator, cell, value, notice):
    network = read_network(EDGES, save(tmp_path, renumbered(separator, cell, "2", "3")))
    assert sessions(network)[0][2] == value
    assert notice in notices(network)


@pytest.mark.parametrize("rows_before", [1, 300])
@pytest.mark.parametrize(
    ("separator", "row", "message"),
    [
        (";", "Ash;Birch;1.500", "'1.500' is ambiguous"),
        ("\t", "Ash\tBirch\t1,500", "'1,500' is ambiguous"),
        (";", "Ash;Birch;1.5\nAsh;Birch;2,5", "does not fit the decimal point"),
        (",", "Ash,Birch,1,500", "4 cells where the table has 3"),
        (",", "Ash,Birch,1,,,500", "6 cells where the table has 3"),
        (",", "Ash,Birch,NaN", "'NaN' is not a number"),
        (",", "Ash,Birch,True", "'True' is not a number"),
        (",", "Ash,Birch,#REF!", "'#REF!' is not a number"),
        (",", "Ash,Birch,5 km", "'5 km' is not a number"),
        (",", "Ash,Birch,Gbps", "'Gbps' is not a number"),
        (",", "Ash,Birch,-5", "demand -5"),
        (",", "Ash,,5", "is blank"),
        (",", "#N/A,Birch,5", "unknown node '#N/A'"),
        ("\t", "Ash\tBirch\t10G, 40G", "'10G, 40G' is not a number"),
        (",", 'Ash,"Birch,5', "quote is never closed"),
        (",", "Ash,Birch\0,5", "NUL"),
        (",", "Ash,Birchwood and a long way on,5", "'Birchwood and a long way on'.*is 'Birch'"),
    ],
)
def test_a_bad_row_is_found_wherever_it_is(tmp_path, rows_before, separator, row, message):
    good = (HEADER + "\n\n" + "Cedar,Ash,1\n" * rows_before).replace(",", separator)
    line = rows_before + 3 + row.count("\n")
    with pytest.raises(InputError, match=rf"line {line}\b.*{message}"):
        read_network(EDGES, save(tmp_path, good + row))


@pytest.mark.parametrize(("other", "noticed"), [("500", True), ("0.5", False)])
def test_a_point_that_may_separate_thousands_is_noticed(tmp_path, other, noticed):
    network = read_network(EDGES, save(tmp_path, renumbered("\t", "1.000", "2.500", other)))
    assert network.demands.demand.tolist() == [1, 2.5, float(other)]
    assert ("such as '1.000' as a decimal mark" in notices(network)) == noticed


def test_without_a_header_the_first_capacity_may_be_blank(tmp_path):
    network = read_network(save(tmp_path, "a,b,\nb,c,5"), default_capacity=7, directed=True)
    assert links(network) == {("a", "b"): 7, ("b", "c"): 5}


@pytest.mark.parametrize(
    ("name", "notice"), [("A", "only in case"), ("1.0", "decimal point"), ("#REF!", "formula")]
)
def test_a_node_that_looks_like_a_slip_is_kept_and_noticed(tmp_path, name, notice):
    network = read_network(save(tmp_path, f"{HEADER}\na,1,5\n{name},b,5"))
    assert network.nodes.labels == ("a", "1", name, "b")
    assert notice in notices(network)


def test_an_extra_cell_is_found_where_pandas_begins_a_chunk(tmp_path):
    rows = "Cedar,Ash,1\n" * 2**17
    with pytest.raises(InputError, match=f"line {2**17 + 2}: 4 cells"):
        read_network(EDGES, save(tmp_path, f"{HEADER}\n{rows}Ash,Birch,1,500"))


def test_a_late_thousands_point_is_not_read_as_a_decimal_point(tmp_path):
    text = "source;target;demand\n" + "Ash;Birch;2,5\n" * 300 + "Ash;Birch;1.500"
    assert sessions(read_network(EDGES, save(tmp_path, text)))[-1][2] == 1500


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "no rows"),
        ("von,nach,menge\n" + BODY, "line 1.*found 'von'.*give it a header"),
        ("source,target,bw,BW\n" + BODY, "'bw' and 'BW' name the same thing"),
        ("Just some words.", "not a known format"),
    ],
)
def test_a_bad_header_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_network(save(tmp_path, text), default_capacity=1)


@given(
    names=st.lists(
        st.text("ab1é ,;\"'.|", min_size=1, max_size=60).filter(lambda name: name == name.strip()),
        min_size=2,
        max_size=6,
        unique=True,
    ),
    demand=st.floats(1e-3, 1e15),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes(tmp_path, names, demand, separator, quoting, encoding):
    rows = [(names[0], other, f"{demand:e}") for other in names[1:]]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([HEADER.split(","), *rows])
    path = save(tmp_path, text.getvalue().encode(encoding))
    expected = [(*row[:2], pytest.approx(float(row[2]), rel=1e-15)) for row in rows]
    assert sessions(read_network(path, path)) == expected


def test_the_benchmark_runs(capsys):
    reading.main(["--quick"])
    assert capsys.readouterr().out.count("×") == len(reading.FORMS) + 4
