"""Bytes to text, whatever the encoding and the line ends."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from torchnum.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950"),
)
_OLDER_PAGES = ("cp850", "mac_roman")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_SAMPLE_BYTES = 1 << 16


@dataclass
class Document:
    """A decoded file whose lines end in `\\n`, and the assumptions made in reading it."""

    name: str
    text: str
    notices: list[str] = field(default_factory=list)

    def at(self, line: int) -> str:
        """The place of a line, to begin a message with."""
        return f"{self.name}, line {line}"

    def at_offset(self, offset: int) -> str:
        """The place of a character, to begin a message with."""
        return self.at(self.text.count("\n", 0, offset) + 1)

    def note(self, message: str) -> None:
        """Record an assumption for the user to see."""
        self.notices.append(f"{Path(self.name).name}: {message}")


def decode(data: bytes, name: str, expected: Iterable[str] = ()) -> Document:
    """Decode a file. Names that are `expected` in it settle the code page if it has one."""
    document = Document(name, "")
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        page = None if encoding else _code_page(data, expected)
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
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files keep a byte-order mark at each seam, and DOS tools end with Ctrl-Z.
    document.text = text.replace("\ufeff", "").rstrip("\0\x1a \n")
    if "\0" in document.text:
        raise InputError(
            f"{document.at_offset(document.text.index(chr(0)))}: a NUL character, so the file is "
            "damaged or is not text. Save it as UTF-8 text."
        )
    if not document.text or document.text.isspace():
        raise InputError(f"{name} is empty. Save or export it again.")
    return document


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that the file itself gives away, other than plain UTF-8."""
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


def _code_page(data: bytes, expected: Iterable[str]) -> str | None:
    """The likeliest code page, or None if the data looks like damaged UTF-8."""
    lines = dict.fromkeys(line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(lines)[:_SAMPLE_BYTES]
    sample = sample.rpartition(b"\n")[0] if len(sample) == _SAMPLE_BYTES else sample
    ranked = _pages_showing(sample, expected)
    if not ranked:
        as_utf8 = sample.decode("utf-8", "replace")
        if sum(char > "\x7f" for char in as_utf8) >= 2 * as_utf8.count("\ufffd"):
            return None
        ranked = _pages_by_look(sample)
    return next((page for page in ranked if _decoded(data, page) is not None), None)


def _pages_showing(sample: bytes, expected: Iterable[str]) -> list[str]:
    """The code pages in which expected names appear, those with the most first."""
    names = [name for name in expected if not name.isascii()][:1000]
    found = {}
    for page in _WINDOWS_PAGES + _OLDER_PAGES:
        text = sample.decode(page, "replace")
        found[page] = sum(name in text for name in names)
    return sorted((page for page in found if found[page]), key=lambda page: -found[page])


def _pages_by_look(sample: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    # Statistics mislead on a few accents in Latin words, where Western is much the likeliest.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(len(run) > 2 for run in runs) * 4 < len(runs):
        central = re.search(rb"[A-Za-z][\xa3\xa5\xb3\xb9\xbf][a-z]|\xa3[a-z\xf3]|\x9f", sample)
        return ["cp1250", "cp1252"] if central else ["cp1252", "cp1250", *_OLDER_PAGES]
    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample))
    guesses = from_bytes(words, cp_isolation=list(_WINDOWS_PAGES))
    return [*(guess.encoding for guess in guesses), "cp1252"]
