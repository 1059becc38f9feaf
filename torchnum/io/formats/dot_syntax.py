"""The syntax of Graphviz DOT.

pydot is not used, because its time doubles with each level of nested braces.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import NamedTuple

from torchnum.errors import InputError
from torchnum.io.decoding.limits import check_depth
from torchnum.io.decoding.text import Document
from torchnum.io.wording import quoted

_TOKEN = re.compile(
    r'(?P<skip>\s+|//.*|#.*|/\*(?s:.*?)(?:\*/|\Z))|(?P<open>["<])|(?P<sign>->|--|[{}\[\];,=:+])'
    r"|(?P<word>-?[\w.\x80-\U0010ffff]+)|(?P<stray>.)"
)
_CLOSING = {'"': re.compile(r'\\(?s:.)|"'), "<": re.compile(r"[<>]")}
_KEYWORDS = frozenset(("strict", "graph", "digraph", "subgraph", "node", "edge"))
_KINDS = ("graph", "node", "edge")
_FREE_WORK = 100_000
_WORK_PER_CHARACTER = 4  # `{a b c} -> {d e f}` and defaults make much out of little text

Attributes = dict[str, str]


class _Token(NamedTuple):
    kind: str
    """`id`, a keyword or a sign; empty at the end of the file."""
    text: str
    line: int


class DotEdge(NamedTuple):
    line: int
    source: str
    target: str
    attributes: Attributes


@dataclass
class _Scope:
    """A graph or a subgraph. One that is opened again still has its defaults and its nodes."""

    own: dict[str, Attributes] = field(default_factory=lambda: {kind: {} for kind in _KINDS})
    """The defaults that it sets itself."""
    defaults: dict[str, Attributes] = field(default_factory=lambda: {kind: {} for kind in _KINDS})
    """Its own, over those in force where it was last opened."""
    members: dict[str, None] = field(default_factory=dict)
    subgraphs: dict[str, "_Scope"] = field(default_factory=dict)


class DotGraph:
    """The one graph of a file, with its subgraphs flattened and its defaults applied."""

    def __init__(self, document: Document) -> None:
        root = _Scope()
        self.attributes = root.own["graph"]
        self.nodes: dict[str, Attributes] = {}
        self.edges: list[DotEdge] = []
        self._document, self._tokens = document, _tokens(document)
        self._next = next(self._tokens)
        self._allowance = _FREE_WORK + _WORK_PER_CHARACTER * len(document.text)
        self._known: dict[tuple[str | None, ...], Attributes] = {}
        self._strict = self._skip("strict")
        self.directed = self._skip("digraph")
        if not self.directed:
            self._expect("graph")
        self.name = self._id() if self._next.kind == "id" else ""
        self._block(root, 1)
        if self._next.kind:
            raise self._error("the end of the file, after its one graph,")

    def _block(self, scope: _Scope, depth: int) -> None:
        """Read `{ ... }`."""
        check_depth(depth, self._document.at(self._next.line))
        self._expect("{")
        while not self._skip("}"):
            if self._next.kind in _KINDS:
                kind, attributes = self._take().kind, self._attributes()
                scope.own[kind].update(attributes)
                scope.defaults[kind].update(attributes)
            elif not (self._skip(";") or self._skip(",")):
                self._statement(scope, depth)

    def _statement(self, scope: _Scope, depth: int) -> None:
        line, name = self._next.line, self._id() if self._next.kind == "id" else None
        if name is not None and self._skip("="):
            scope.own["graph"][name] = self._id()
            return
        groups = [self._group(name, scope, depth)]
        while self._skip("->" if self.directed else "--"):
            groups.append(self._group(None, scope, depth))
        own, defaults = self._attributes(), scope.defaults["edge"]
        if len(groups) == 1 and name is not None:
            self._spend(len(groups[0]) * len(own))
            for node in groups[0]:
                self.nodes[node].update(own)
        for sources, targets in pairwise(groups):
            self._spend(len(sources) * len(targets) * (1 + len(own) + len(defaults)))
            for source, target in product(sources, targets):
                self._add_edge(DotEdge(line, source, target, defaults | own), own)
        for group in groups:
            self._spend(len(group))
            scope.members.update(group)

    def _group(self, name: str | None, scope: _Scope, depth: int) -> dict[str, None]:
        """A subgraph, or a list of nodes. Its first `name` may have been read already."""
        if name is None and self._next.kind in ("subgraph", "{"):
            named = self._skip("subgraph") and self._next.kind == "id"
            inner = scope.subgraphs.setdefault(self._id(), _Scope()) if named else _Scope()
            if self._next.kind == "{":
                for kind in ("node", "edge"):
                    inner.defaults[kind] = scope.defaults[kind] | inner.own[kind]
                    self._spend(len(inner.defaults[kind]))
                self._block(inner, depth + 1)
            return inner.members
        members: dict[str, None] = {}
        while not members or self._skip(","):
            node, name = self._id() if name is None else name, None
            while self._skip(":"):
                self._id()  # a port, which only says where to draw the edge
            if node not in self.nodes:
                self._spend(len(scope.defaults["node"]))
                self.nodes[node] = dict(scope.defaults["node"])
            members[node] = None
        return members

    def _add_edge(self, edge: DotEdge, own: Attributes) -> None:
        """Naming an edge again, by its key or in a strict graph, adds to its attributes."""
        ends, key = [edge.source, edge.target], own.get("key")
        if self._strict or key is not None:
            identity = (*(ends if self.directed else sorted(ends)), None if self._strict else key)
            known = self._known.setdefault(identity, edge.attributes)
            if known is not edge.attributes:
                if key in (None, known.get("key")):  # a strict graph drops one with another key
                    known.update(own)
                return
        self.edges.append(edge)

    def _attributes(self) -> Attributes:
        found = {}
        while self._skip("["):
            while not self._skip("]"):
                name = self._id()
                found[name] = self._id() if self._skip("=") else "true"
                if not self._skip(","):
                    self._skip(";")
        return found

    def _id(self) -> str:
        pieces = [self._expect("id").text]
        while self._skip("+"):
            pieces.append(self._expect("id").text)
        return "".join(pieces)

    def _take(self) -> _Token:
        token, self._next = self._next, next(self._tokens, self._next)
        return token

    def _skip(self, kind: str) -> bool:
        return self._next.kind == kind and bool(self._take())

    def _expect(self, kind: str) -> _Token:
        if self._next.kind != kind:
            raise self._error("a name" if kind == "id" else quoted(kind))
        return self._take()

    def _spend(self, work: int) -> None:
        self._allowance -= work
        if self._allowance < 0:
            raise InputError(
                f"{self._document.at(self._next.line)}: subgraphs or defaults make far more edges "
                "and attributes than the file's size accounts for. List the edges one by one."
            )

    def _error(self, expected: str) -> InputError:
        found = quoted(self._next.text) if self._next.kind else "the end of the file"
        return InputError(
            f"{self._document.at(self._next.line)}: Graphviz DOT needs {expected} here, not "
            f"{found}. Edges are -> in a digraph and -- in a graph, and a name with signs in it "
            "needs quotes. If the file is cut short, get a fresh copy."
        )


def _tokens(document: Document) -> Iterator[_Token]:
    text, place, line = document.text, 0, 1
    while match := _TOKEN.match(text, place):
        word, end = match[0], match.end()
        if match.lastgroup == "open":
            end = _closing(text, place, document.at(line))
            inner = text[place + 1 : end - 1].replace('\\"', '"').replace("\\\n", "")
            yield _Token("id", inner, line)
        elif match.lastgroup == "word":
            yield _Token(word.lower() if word.lower() in _KEYWORDS else "id", word, line)
        elif match.lastgroup != "skip":
            yield _Token(word, word, line)
        line, place = line + text.count("\n", place, end), end
    yield _Token("", "", line)


def _closing(text: str, start: int, where: str) -> int:
    """The end of the quoted or HTML string that opens at `start`."""
    depth = 1
    for mark in _CLOSING[text[start]].finditer(text, start + 1):
        depth += {"<": 1, ">": -1, '"': -1}.get(mark[0], 0)
        if not depth:
            return mark.end()
    raise InputError(f"{where}: this {text[start]} is never closed. Close it.")
