"""A drawing means what it shows. The expected DOT graphs are those that Graphviz's gvpr lists."""

import pytest

from tests.io.reading import links, notices, save
from torchnum import InputError, read_network

AB, BA, BOTH = {("a", "b")}, {("b", "a")}, {("a", "b"), ("b", "a")}


def graphml(body):
    return f"""<graphml xmlns="http://graphml.graphdrawing.org/xmlns"
      xmlns:y="http://www.yworks.com/xml/graphml"><graph edgedefault="directed">{body}
      </graph></graphml>"""


def gml(body):
    return f"""Creator "yFiles" graph [ directed 1
      node [ id 0 label "a" ] node [ id 1 label "b" ] {body} ]"""


@pytest.mark.parametrize(
    ("tail", "head", "expected"),
    [("none", "none", BOTH), ("none", "normal", AB), ("normal", "none", BA), ("dot", "vee", BOTH)],
)
def test_arrowheads_give_the_direction(tmp_path, tail, head, expected):
    arrows = f'<y:PolyLineEdge><y:Arrows source="{tail}" target="{head}"/></y:PolyLineEdge>'
    keys = f'sourceArrow "{tail}" ' * (tail != "none") + f'targetArrow "{head}"' * (head != "none")
    for text in (
        graphml(
            '<node id="a"/><node id="b"/>'
            f'<edge source="a" target="b"><data key="g">{arrows}</data></edge>'
        ),
        gml(f"edge [ source 0 target 1 graphics [ {keys} ] ]"),
        f"digraph {{ a -> b [dir=both arrowtail={tail} arrowhead={head}] }}",
    ):
        network = read_network(save(tmp_path, text), capacity=1)
        assert set(links(network)) == expected
        assert ("arrowheads" in notices(network)) == (expected != AB)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("digraph { edge [arrowhead=none] a -> b }", BOTH),
        ("digraph { a -> b [arrowtail=normal] }", AB),
        ("graph { a -- b [dir=forward] }", AB),
        ("graph { a -- b [dir=back] }", BA),
        (
            gml('edge [ source 0 target 1 graphics [ arrow "first" ] ]'),
            BA,
        ),
        (gml("edge [ source 0 target 1 ]"), AB),
    ],
)
def test_other_ways_to_draw_an_arrow(tmp_path, text, expected):
    assert set(links(read_network(save(tmp_path, text), capacity=1))) == expected


@pytest.mark.parametrize(
    ("text", "capacity"),
    [
        ("graph { edge [bw=1] subgraph s { edge [bw=5] x -- y } subgraph s { a -- b } }", 5),
        ("graph { edge [bw=1] subgraph s { x -- y } edge [bw=2] subgraph s { a -- b } }", 2),
        ("graph { edge [bw=1] subgraph s { edge [bw=5] } { subgraph s { a -- b } } }", 1),
        ("graph { a -- b [key=x bw=1] b -- a [key=x bw=2] a -- b [key=y bw=3] a -- b [bw=4] }", 9),
        ("digraph { a -> b [key=x bw=1] b -> a [key=x bw=2] }", 1),
        ("graph { edge [key=x] a -- b [bw=1] a -- b [bw=2] }", 3),
        ("graph { a -- b [key=x bw=1] edge [bw=9] a -- b [key=x] }", 1),
        ("strict graph { a -- b [key=x bw=1] a -- b [key=y bw=2] }", 1),
        ("strict graph { a -- b [key=x bw=1] a -- b [bw=7] }", 7),
    ],
)
def test_dot_defaults_and_keys(tmp_path, text, capacity):
    assert links(read_network(save(tmp_path, text)))["a", "b"] == capacity


@pytest.mark.parametrize(
    ("label", "shown"),
    [
        (r'"AT&amp;T\l"', "AT&T"),
        (r'"\G\r\N"', "core a"),
        (r'"C:\\new"', r"C:\new"),
        ("<<b>Z&#252;rich</b><br/>&lt;1&gt;>", "Zürich <1>"),
    ],
)
def test_dot_labels(tmp_path, label, shown):
    path = save(tmp_path, f"graph core {{ a [label={label}] a -- b }}")
    assert list(read_network(path, capacity=1).nodes.labels) == [shown, "b"]


@pytest.mark.parametrize(
    "text",
    [
        graphml(
            '<node id="a"/><node id="site"><graph><node id="room"><graph><node id="b"/></graph>'
            '</node></graph></node><edge source="a" target="b"/>'
        ),
        gml("node [ id 2 isGroup 1 ] edge [ source 0 target 1 ]"),
        "digraph { a -> b; spacer [style=invis]; a -> spacer [style=invis] }",
    ],
)
def test_groups_and_spacers_are_no_routers(tmp_path, text):
    network = read_network(save(tmp_path, text), capacity=1)
    assert list(network.nodes.labels) == ["a", "b"]
    assert "where no link ends" in notices(network)


def test_a_drawing_with_a_fault_names_its_line(tmp_path):
    with pytest.raises(InputError, match="line 3: the target 'c'"):
        read_network(save(tmp_path, graphml('<node id="a"/>\n<edge source="a" target="c"/>')))
