"""XML as ElementTree holds it, without namespaces or entities, and with lines for messages."""

import re
from functools import cache, cached_property
from xml.etree.ElementTree import Element, ParseError, fromstring
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from torchnum.errors import InputError
from torchnum.io.decoding.limits import check_depth
from torchnum.io.decoding.text import Document
from torchnum.networks.build import Locate

_DECLARATION = re.compile(r"(\s*+)<\?xml\s[^>]*>")
# Taking the usual namespace off the root spares renaming every element.
_DEFAULT_NAMESPACE = re.compile(r'(\s*+<\w++ )xmlns="[^"<\n]*+"')


class Tree:
    """A parsed file. Finding the lines takes a second, slower pass, so it waits until needed."""

    def __init__(self, document: Document) -> None:
        self.document, text = document, document.text
        # The text is decoded already, and XML allows no blank line before the declaration.
        if declaration := _DECLARATION.match(text):
            text = declaration[1] + text[declaration.end() :]
        if namespace := _DEFAULT_NAMESPACE.match(text):
            text = namespace[1] + text[namespace.end() :]
        self._text = text
        if "<!ENTITY" in text:
            self._scan()
        try:
            self.root = fromstring(self._text)
        except ParseError as error:
            self._scan()
            raise _malformed(error, document) from None
        if "xmlns" in text:
            local = cache(lambda tag: tag.rpartition("}")[2])
            for element in self.root.iter():
                element.tag = local(element.tag)

    def where(self, element: Element) -> str:
        """The place of an element, to begin a message with."""
        return self.document.at(self._lines[element])

    def locator(self, path: str) -> Locate:
        """Gives the place of each element at `path`. It does not keep the tree in memory."""
        document = self.document

        @cache
        def places() -> list[str]:
            tree = Tree(document)
            return [tree.where(element) for element in tree.root.iterfind(path)]

        return lambda row: places()[row]

    @cached_property
    def _lines(self) -> dict[Element, int]:
        return dict(zip(self.root.iter(), self._scan(), strict=True))

    def _scan(self) -> list[int]:
        """The line of each element. This pass refuses entities and deep nesting."""
        scanner = _Scanner(self.document)
        try:
            scanner.parser.feed(self._text)
            scanner.parser.close()
        except DefusedXmlException:
            raise InputError(
                f"{self.document.at(scanner.line)}: the file declares XML entities, which are "
                "never expanded because they can exhaust memory or read other files. Remove the "
                "DOCTYPE and write them out."
            ) from None
        except ParseError as error:
            raise _malformed(error, self.document) from None
        return scanner.lines


class _Scanner:
    def __init__(self, document: Document) -> None:
        self.parser = DefusedXMLParser(target=self)
        self.lines: list[int] = []
        self._expat, self._document, self._depth = self.parser.parser, document, 0

    @property
    def line(self) -> int:
        return self._expat.CurrentLineNumber

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self.lines.append(self.line)
        check_depth(self._depth, self._document.at(self.line))

    def end(self, tag: str) -> None:
        self._depth -= 1


def text_of(element: Element, path: str = ".") -> str:
    """The trimmed text of the first element at `path`; empty if there is none."""
    return element.findtext(path, "").strip()


def _malformed(error: ParseError, document: Document) -> InputError:
    return InputError(
        f"{document.at(error.position[0])}: not well-formed XML ({ErrorString(error.code)}). "
        "Correct it there or, if the file is cut short, get a fresh copy."
    )
