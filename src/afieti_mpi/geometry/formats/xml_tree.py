"""XML is parsed here as leniently as G+Smo does it, with line numbers and without entities."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from xml.parsers import expat

from ...base.checks import shown
from ...base.errors import InputError
from ...base.limits import MAX_XML_DEPTH

# A comment may hold "--", and may come before the declaration.
_SKIPPED = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml\s[^<>]*+>", re.DOTALL)
_BARE_AMPERSAND = re.compile(r"&(?!#?\w++;)")


class _LocatedError(InputError):
    """This error already names its element, so the enclosing elements do not label it again."""


@dataclass(slots=True)
class Element:
    """An element of the XML tree remembers the line on which it starts."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.texts)

    def get(self, name: str, default: str | None = None) -> str:
        """Return an attribute, which is required if it has no default."""
        value = self.attributes.get(name, default)
        if value is None:
            raise InputError(f"the attribute {name} is missing")
        return value.strip()

    def all(self, tag: str) -> list["Element"]:
        """Return the direct children that have this tag."""
        return [child for child in self.children if child.tag == tag]

    def one(self, tag: str) -> "Element":
        """Return the direct child that has this tag, and refuse none or several."""
        found = self.all(tag)
        if len(found) != 1:
            raise InputError(f"it should hold one <{tag}>, not {len(found)}")
        return found[0]

    def allow(self, *tags: str) -> None:
        """Refuse children with other tags, since they might change the shape."""
        for child in self.children:
            if child.tag not in tags:
                raise InputError(
                    f"the element {shown(child.tag)} on line {child.line} is not supported here; "
                    "save the geometry again from G+Smo, which writes it out in full"
                )

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Prefix the message of any InputError in the block with this element and its line."""
        try:
            yield
        except _LocatedError:
            raise
        except InputError as error:
            raise _LocatedError(f"line {self.line}: <{self.tag}>: {error}") from None


def parse_xml(text: str) -> Element:
    """Parse the text, and return its root element."""
    parser = expat.ParserCreate()
    path = [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(path) > MAX_XML_DEPTH:
            raise InputError(f"elements are nested deeper than the limit of {MAX_XML_DEPTH}")
        element = Element(tag, attributes, parser.CurrentLineNumber)
        path[-1].children.append(element)
        path.append(element)

    def doctype(name: str, system: str | None, public: str | None, internal: bool) -> None:
        if system or internal:
            raise InputError("a DOCTYPE that can define entities is not read; remove it")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: path.pop()
    parser.CharacterDataHandler = lambda data: path[-1].texts.append(data)
    parser.StartDoctypeDeclHandler = doctype
    text = _SKIPPED.sub(lambda match: " " + "\n" * match[0].count("\n"), text)
    try:
        parser.Parse(_BARE_AMPERSAND.sub("&amp;", text).encode(errors="replace"), True)
    except InputError as error:
        raise InputError(f"line {parser.CurrentLineNumber}: {error}") from None
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if len(path) > 1:
            cause += f", inside {shown(path[-1].tag)} from line {path[-1].line}"
        cause = f"the XML is damaged or cut short ({cause})"
        raise InputError(f"line {error.lineno}: {cause}") from None
    return path[0].children[0]
