import openpyxl
import pytest

from torchnum import InputError, NUMWarning, read_changes, read_network

NETWORK = "source,target,capacity (Gbps),metric,name\nA,B,10,1,w1\nA,B,10,1,w2\nB,C,40,2\nC,D,5,3\n"


@pytest.fixture
def change(tmp_path):
    def change(text, network=NETWORK):
        (tmp_path / "net.csv").write_text(network)
        (tmp_path / "change.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        before = read_network(tmp_path / "net.csv")
        after = before.changed(read_changes(tmp_path / "change.csv", before))
        own, names = after.links, after.nodes.labels
        rows = zip(own.source, own.target, own.capacity, own.length, strict=True)
        return {names[a] + names[b]: (capacity, length) for a, b, capacity, length in rows}

    return change


def both_ways(**edges):
    return edges | {name[::-1]: values for name, values in edges.items()}


@pytest.mark.parametrize(
    "text",
    [
        "action,source,target,capacity,metric,name\nremove,B,A,,,w2\nset,B,C,2.5,,\n"
        "add,A,D,100,7,\nset,C,D,,9,\n",
        "\ufeffPlan for May\r\n\r\nFrom;To;Circuit;Change;New capacity;IGP metric\r\n"
        "A;B;w2;Delete;;\r\nB;C;;Resize;2,5 Gbps;\r\nA;D;;Add;100G;7\r\n# last\r\nD;C;;;;9\r\n",
    ],
)
def test_a_table_adds_removes_and_sets(change, text):
    assert change(text) == both_ways(AB=(10, 1), BC=(2.5, 2), CD=(5, 9), AD=(100, 7))


def test_a_workbook_is_read_too(change, tmp_path):
    book = openpyxl.Workbook()
    for row in (["source", "target", "capacity (Mbps)"], ["C", "D", 500]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert change((tmp_path / "book.xlsx").read_bytes())["DC"] == (0.5, 3)


def test_without_an_action_a_row_sets_a_link_or_adds_a_missing_one(change):
    after = change("source,target,capacity,metric\nC,B,100,\nA,D,1,4\n")
    assert after == both_ways(AB=(20, 1), BC=(100, 2), CD=(5, 3), AD=(1, 4))


def test_a_row_is_one_way_if_it_says_so_or_the_other_way_is_listed(change):
    after = change("source,target,metric\nB,C,7\nC,B,8\n")
    assert (after["BC"], after["CB"]) == ((40, 7), (40, 8))
    assert {"CD", "DC"} & set(change("action,source,target,directed\nremove,C,D,yes\n")) == {"DC"}


def test_a_unit_that_one_side_lacks_is_not_guessed(change):
    with pytest.raises(InputError, match="the network's have none"):
        change("source,target,capacity\nA,B,100G\n", "source,target,capacity\nA,B,10\n")
    with pytest.warns(NUMWarning, match="line 2: read 100 as bit/s"):
        change("source,target,capacity\nA,B,100\n", "source,target,capacity\nA,B,10G\n")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("grow,A,B,1,", "'grow' is no action"),
        ("remove,A,C,,", "no link between 'A' and 'C'"),
        ("set,A,E,1,", "'E'"),
        ("set,A,B,,", "changes nothing"),
        ("set,A,B,-1,", "0 or more"),
        ("set,A,B,+10,", "looks like an increase"),
        ("add,A,C,,1", "needs a capacity"),
        ("add,A,C,1,", "needs a routing length"),
    ],
)
def test_a_bad_row_is_named(change, row, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        change(f"action,source,target,capacity,metric\n{row}\n")
