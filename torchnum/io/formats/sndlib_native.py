"""The syntax of SNDlib's native text format."""

import re

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.records import Entries, Record
from torchnum.io.formats.sndlib import Sections
from torchnum.io.tables.names import tidy_name
from torchnum.io.wording import quoted

_TOKEN = re.compile(r"[()]|[^\s()]+")
_COMMENT = re.compile(r"#.*|^\?.*", re.MULTILINE)
_META = re.compile(r"^[ \t]*META[ \t]*\(((?:.*\n)*?)[ \t]*\)[ \t]*$", re.MULTILINE)
_UNIT = re.compile(r"^[ \t]*unit[ \t]*=?[ \t]*(\S+)", re.MULTILINE)
_LINK_FIELDS = ("capacity", "capacity_cost", "routing_cost", "setup_cost")
_DEMAND_FIELDS = ("routing_unit", "demand_value", "max_path_length")


def parse_sndlib_native(document: Document) -> Sections:
    """The sections of a network file or a traffic matrix."""
    if re.match(r"\s*\?SNDlib[^\n]*type: *(solution|model)", document.text):
        raise InputError(f"{document.name} is an SNDlib solution or model. Give the network file.")
    unit, text = _take_meta(_COMMENT.sub("", document.text))
    tokens = _Tokens(text, document)
    readers = {"NODES": _node, "LINKS": _link, "DEMANDS": _demand, "ADMISSIBLE_PATHS": _paths}
    records: dict[str, list[Record]] = {title: [] for title in readers}
    while tokens.next:
        if tokens.next not in readers:
            raise tokens.error(f"one of the sections {', '.join(readers)}")
        title = tokens.word()
        tokens.expect("(")
        while not tokens.skip(")"):
            records[title] += readers[title](tokens)
    nodes, links, demands, paths = records.values()
    entries = Entries.of(demands, ("id", "source", "target", *_DEMAND_FIELDS))
    return Sections(entries, unit, nodes, links, paths)


def _take_meta(text: str) -> tuple[str, str]:
    """The unit, and the text without its META section, whose free text may hold any bracket."""
    start = re.search(r"^[ \t]*META[ \t]*\(", text, re.MULTILINE)
    meta = _META.match(text, start.start()) if start else None
    if meta is None:
        return "", text
    unit = _UNIT.search(meta[1])
    rest = text[: meta.start()] + "\n" * meta[0].count("\n") + text[meta.end() :]
    return (unit[1] if unit else ""), rest


class _Tokens:
    """Words and brackets, with one token of look-ahead. `next` is empty at the end."""

    def __init__(self, text: str, document: Document) -> None:
        self._document = document
        self._stream = (
            (token[0], number)
            for number, line in enumerate(text.split("\n"), 1)
            for token in _TOKEN.finditer(line)
        )
        self.next, self._line = "", 1
        self._advance()

    @property
    def where(self) -> str:
        return self._document.at(self._line)

    def word(self, meaning: str = "a name") -> str:
        word = self.next
        if word in ("", "(", ")"):
            raise self.error(meaning)
        self._advance()
        return tidy_name(word)

    def skip(self, bracket: str) -> bool:
        if self.next != bracket:
            return False
        self._advance()
        return True

    def expect(self, bracket: str) -> None:
        if not self.skip(bracket):
            raise self.error(f"'{bracket}'")

    def group(self) -> list[str]:
        """The words of a bracketed group, if one comes next."""
        words = []
        if self.skip("("):
            while not self.skip(")"):
                words.append(self.word("')'"))
        return words

    def error(self, expected: str) -> InputError:
        found = quoted(self.next) if self.next else "the end of the file"
        return InputError(
            f"{self.where}: expected {expected} but found {found}. Correct the entry or, if "
            "the file is cut short, get a fresh copy."
        )

    def _advance(self) -> None:
        self.next, self._line = next(self._stream, ("", self._line))


def _node(tokens: _Tokens) -> list[Record]:
    where, name = tokens.where, tokens.word()
    position = [word.rstrip(",") for word in tokens.group()]
    while tokens.next == "(":  # the node's designs and options, which version 1.0 leaves empty
        tokens.group()
    return [Record(where, {"id": name, "pos": position})]


def _link(tokens: _Tokens) -> list[Record]:
    link = _between_nodes(tokens, _LINK_FIELDS)
    link.attributes["modules"] = tokens.group()
    return [link]


def _demand(tokens: _Tokens) -> list[Record]:
    demand = _between_nodes(tokens, _DEMAND_FIELDS)
    tokens.group()
    return [demand]


def _between_nodes(tokens: _Tokens, fields: tuple[str, ...]) -> Record:
    where, attributes = tokens.where, {"id": tokens.word()}
    tokens.expect("(")
    attributes |= {"source": tokens.word("a source"), "target": tokens.word("a target")}
    tokens.expect(")")
    attributes |= {name: tokens.word(f"a {name}") for name in fields}
    return Record(where, attributes)


def _paths(tokens: _Tokens) -> list[Record]:
    demand, paths = tokens.word(), []
    tokens.expect("(")
    while not tokens.skip(")"):
        where, _ = tokens.where, tokens.word()
        paths.append(Record(where, {"demand": demand, "links": tokens.group()}))
    return paths
