"""An Abaqus or CalculiX input file is split here into cards: keyword lines, with their data."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from ...base.checks import labelled, shown
from ...base.errors import InputError
from ...base.files import read_text
from ...base.limits import MAX_GEOMETRY_BYTES, MAX_INCLUDES
from .text import sections_of

_COMMENT = re.compile(r"\n[ \t]*\*\*.*")
_INCLUDE = re.compile(r"\n[ \t]*\*[ \t]*incl(?:u|ud|ude)?[ \t]*,(.*)", re.IGNORECASE)
# A keyword line that ends in a comma goes on, if the next line has a parameter.
_PARAMETER = r"[a-z][\w ]*=|(?:gen|gene|gener|generate|internal|unsorted)[ \t]*[,\n]"
_KEYWORD = re.compile(rf"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*(?:{_PARAMETER})))*.*)", re.IGNORECASE)
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')

_BLANK_OR_QUOTED = re.compile(r'\s|"([^"]*)"')
_INNER_EMPTY_FIELD = re.compile(r",(?=[ \t]*,[ \t,]*[^\s,])")
_BARE_EXPONENT = re.compile(r"[+-](?<=[\d.][+-])")  # Fortran reads 1.5-3 as 1.5e-3.
_NO_BLANKS = str.maketrans("", "", " \t")
_SHORTEST_KEYWORD = 3  # Fewer letters never tell a keyword from all that Abaqus knows.

# The keywords that are read, with the parameters that Abaqus gives them.
_PARAMETERS = {
    "NODE": ("NSET", "SYSTEM", "INPUT"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "FILE", "OFFSET", "SOLIDELEMENTNUMBERING"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED", "INPUT"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED", "INPUT"),
    "SURFACE": ("NAME", "TYPE", "INTERNAL", "TRIM", "PROPERTY", "COMBINE", "CROP"),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART", "INSTANCE", "LIBRARY"),
}
MAKE_MESH = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYSTEM")
_SECTIONS = ("SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION", "BEAMSECTION")
_KEYWORDS = (*_PARAMETERS, *MAKE_MESH, *_SECTIONS, "ENDPART", "ENDINSTANCE")


class Card(NamedTuple):
    """A keyword and its parameters' names are spelled out, in upper case and without blanks."""

    keyword: str
    parameters: dict[str, str]
    data: str
    written: str  # the keyword with its spaces, for messages
    place: str
    position: int  # in the deck's text

    def required(self, parameter: str) -> str:
        """Return the value of a parameter that must be given."""
        if not self.parameters.get(parameter):
            raise InputError(f"it needs {parameter}=")
        return self.parameters[parameter]

    def refuse(self, *unsupported: str) -> None:
        """Refuse these parameters, which change the mesh or a set."""
        for parameter in self.parameters:
            if parameter in unsupported:
                raise InputError(f"its parameter {shown(parameter)} is not supported")

    def unknown_parameters(self) -> list[str]:
        """Return the parameters that a keyword which is read does not have."""
        known = _PARAMETERS.get(self.keyword, self.parameters)
        return [parameter for parameter in self.parameters if parameter not in known]


def key(name: str) -> str:
    """Return what identifies a name: its case never counts, and its blanks only in quotes."""
    return _BLANK_OR_QUOTED.sub(lambda match: match[1] or "", name).upper()


def spelled_out(word: str, known: Collection[str]) -> str:
    """Return the one known word that starts with these letters, or else the letters."""
    matches = [full for full in known if full.startswith(word)]
    return matches[0] if len(matches) == 1 else word


def spaced(data: str) -> str:
    """Return lines of numbers with blanks for commas. An empty field between two numbers is 0."""
    if ",," in data.translate(_NO_BLANKS):  # This test is much faster than the pattern.
        data = _INNER_EMPTY_FIELD.sub(",0", data)
    if "-" in data or "+" in data:
        data = _BARE_EXPONENT.sub(r"e\g<0>", data)
    return data.replace(",", " ")


def fields(line: str) -> list[str]:
    """Split data at commas and line ends, and drop empty fields."""
    return [name for field in _FIELD.findall(line) if (name := field.strip())]


class _Origin(NamedTuple):
    """Where a stretch of a deck's text comes from."""

    start: int  # the number of lines before it in the deck
    file: str  # the start of a message; empty for the main file
    before: int  # the number of lines before it in that file


class Deck:
    """An input file, with the files that it includes from its folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._files, self._bytes = folder, 0, MAX_GEOMETRY_BYTES

    def cards(self, text: str) -> Iterator[Card]:
        """Yield the cards of the main file's text, with all that it includes in place."""
        text, origins = self._expanded(text, "")
        line, position, origin = 0, 0, origins.pop(0)
        for match, data in sections_of(text, _KEYWORD):
            line, position = line + text.count("\n", position, match.start() + 1), match.start() + 1
            while origins and origins[0].start < line:
                origin = origins.pop(0)
            written, *given = fields(match[1]) or [""]
            written = shown("*" + " ".join(written.upper().split()))[1:-1]
            place = f"{origin.file}line {line - origin.start + origin.before}: {written}"
            keyword = written[1:].replace(" ", "")
            if len(keyword) >= _SHORTEST_KEYWORD:
                keyword = spelled_out(keyword, _KEYWORDS)
            parameters = _parameters(given, _PARAMETERS.get(keyword, ("ELSET",)))
            if keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and "INPUT" in parameters:
                with labelled(place):
                    file = parameters.pop("INPUT").replace('"', "")
                    data = _COMMENT.sub("\n", "\n" + self._read(file)) + data
            yield Card(keyword, parameters, data, written, place, position)

    def _expanded(self, text: str, name: str) -> tuple[str, list[_Origin]]:
        """Return the text with its includes, each line after a line end, and its origins."""
        pieces = _INCLUDE.split(_COMMENT.sub("\n", "\n" + text))
        origins, total, own = [], 0, 0
        for position, piece in enumerate(pieces):
            if position % 2:
                own += 1
                file = _parameters(fields(piece), ("INPUT",)).get("INPUT", "").replace('"', "")
                with labelled(f"{name}line {own}: *INCLUDE" if not name else ""):
                    piece, inner = self._expanded(self._read(file), f"{shown(file)}, ")
                origins += [origin._replace(start=total + origin.start) for origin in inner]
                pieces[position] = piece
            else:
                origins.append(_Origin(total, name, own))
                own += piece.count("\n")
            total += piece.count("\n")
        return "".join(pieces), origins

    def _read(self, name: str) -> str:
        self._files += 1
        if self._files > MAX_INCLUDES:
            raise InputError(f"over {MAX_INCLUDES} files are included; does one include itself?")
        with labelled(shown(name)):
            text = read_text(self._folder / name.replace("\\", "/"), self._bytes)
        self._bytes -= len(text)
        return text


def _parameters(given: list[str], known: Collection[str]) -> dict[str, str]:
    pairs = (field.partition("=") for field in given)
    return {spelled_out(key(name), known): value.strip() for name, _, value in pairs}
