"""Bytes to text, whatever the encoding and the line ends."""

import codecs
import html
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from torchnum.errors import InputError
from torchnum.io.decoding.code_pages import likely_code_pages

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_ENTITY = re.compile(r"&#?\w{1,10};")


class EmptyInputError(InputError):
    """A file or table with nothing in it. In a series, that is a hole and no fault."""


@dataclass
class Document:
    """A decoded file whose lines end in `\\n`, and the assumptions made in reading it."""

    name: str
    text: str
    notices: list[str] = field(default_factory=list)
    title: str = ""
    """The name of the sheet or section, for one of a file's several tables."""
    lines_above: int = 0
    """How many of the file's lines come before the text."""
    separator: str = ""
    """That of the cells, if the text is a table that we laid out ourselves."""
    unit: float | None = None
    """The unit of rate that the file around the text states, in bit/s."""
    in_series: bool = False
    """Whether it is one of several snapshots, in which a value may be missing."""

    def at(self, line: int) -> str:
        """The place of a line, to begin a message with."""
        return f"{self.name}, line {line + self.lines_above}"

    def note(self, message: str) -> None:
        """Record an assumption for the user to see."""
        self.notices.append(self.about(message))

    def about(self, message: str) -> str:
        """A notice that names the file."""
        return f"{Path(self.name).name}: {message}"


def decode(data: bytes, name: str, expected: Iterable[str] = ()) -> Document:
    """Decode a file. Names that are `expected` in it settle the code page if it has one."""
    document = Document(name, "")
    encoding = _marked_encoding(data)
    data = data.removeprefix(codecs.BOM_UTF8)  # left in, it doubles the size of ASCII text
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        pages = [] if encoding else likely_code_pages(data, expected)
        page = next((page for page in pages if _decoded(data, page) is not None), None)
        if page is None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{document.at(line)}: not valid {(encoding or 'utf-8').upper()}; the file is "
                "damaged, is not text, or mixes encodings. Save it as UTF-8."
            ) from None
        text = data.decode(page)
        document.note(
            f"not UTF-8, so read as code page {page}. If names look wrong, save as UTF-8."
        )
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    # Concatenated files keep their byte-order marks, and DOS tools end with Ctrl-Z.
    document.text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in document.text:
        line = document.text.count("\n", 0, document.text.index("\0")) + 1
        raise InputError(
            f"{document.at(line)}: a NUL character, so the file is "
            "damaged or is not text. Save it as UTF-8 text."
        )
    if not document.text or document.text.isspace():
        raise EmptyInputError(f"{name} is empty. Save or export it again.")
    return document


def unescape(text: str) -> str:
    """Replace HTML's entities, such as `&amp;`."""
    # Entity by entity, because html.unescape would also rewrite the "&micro" in "R&microwave".
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text) if "&" in text else text


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that the file itself indicates, other than plain UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:1024]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _DECLARED.match(head)
    if declared is None or _decoded(data, "utf-8") is not None:
        return None  # editors save as UTF-8 and leave the old declaration in place
    encoding = declared[1].decode()
    readable = (_decoded(declared[0], encoding) or "").endswith(encoding)
    return encoding if readable else None


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError):
        return None
