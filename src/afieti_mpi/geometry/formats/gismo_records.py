"""This module reads the interface and boundary records of a G+Smo file.

Their layout has changed over the years, and no file states which it uses. An interface record
starts with two faces, each a patch and a side, and ends in their relative orientation. The
orientation is found from the geometry, so it serves here only to tell where a record ends.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from ...base.checks import shown
from ...base.errors import InputError
from ..topology import Face
from .contents import Contents, NamedId, new_id, side_of
from .text import integer, words
from .xml_tree import Element

# A face as the file writes it: a patch's id or position, and a side from 1.
_Written = tuple[int, int]
_TAGS = {"patches", "interfaces", "boundary", "subdomain"}
_FACE_WORDS = 4  # An interface record starts with this many numbers, for its two faces.


def read_records(root: Element, multipatch: Element, ids: list[int], contents: Contents) -> None:
    """Add the interfaces and boundaries to `contents`, whose patches have the given ids."""
    dimension = len(contents.patches[0].knots)
    by_id = {key: number for number, key in enumerate(ids)}
    warnings = []
    if (stated := integer(multipatch.get("parDim", str(dimension)))) != dimension:
        warnings.append(f"parDim is {stated}, but the patches are {dimension}D, and are read so")
    written: list[tuple[Element, list[_Written]]] = []
    for element in multipatch.all("interfaces"):
        with element.locating_errors():
            listed, remark = _interface_faces(element, by_id, dimension)
        written.append((element, listed))
        warnings += [remark] if remark else []
    for element in multipatch.all("boundary"):
        with element.locating_errors():
            written.append((element, _boundary_faces(element)))
    from_zero = _tags_that_count_from_zero(written, by_id)
    if from_zero:
        warnings.append(
            f"the records of <{'> and <'.join(from_zero)}> count the patches from 0, though "
            f"their ids start at {ids[0]}; they are read as positions in <patches>"
        )
    by_position = {number: number for number in range(len(ids))}
    for element, listed in written:
        with element.locating_errors():
            faces = _faces(listed, by_position if element.tag in from_zero else by_id, dimension)
            if element.tag == "interfaces":
                for first, second in zip(faces[::2], faces[1::2], strict=True):
                    contents.join(first, second)
            else:
                if element.get("number", "") != "none":
                    contents.boundaries[_key(element, contents.boundaries)] = faces
                contents.apart.update(faces)
    _read_subdomains(multipatch, by_id, dimension, contents)
    for tag in sorted({c.tag for c in multipatch.children} - _TAGS):
        warnings.append(f"the element {shown(tag)} in <MultiPatch> is not read")
    contents.warnings.extend(dict.fromkeys(warnings))
    if [*contents.boundaries] == [1] and not multipatch.all("boundary")[0].get("name", ""):
        _split_by_conditions(root, (by_position, by_id), dimension, contents)


def _key(element: Element, known: Collection[int | str]) -> NamedId:
    """Return a label's id, which is its position unless it has a number, and its name."""
    number = integer(element.get("number", str(len(known) + 1)))
    return new_id(number, element.get("name", "") or None, known)


def _read_subdomains(
    multipatch: Element, by_id: Mapping[int, int], dimension: int, contents: Contents
) -> None:
    """Read the subdomains, which only we write."""
    for element in multipatch.all("subdomain"):
        with element.locating_errors():
            faces = _faces([(integer(word), 1) for word in words(element.text)], by_id, dimension)
            contents.subdomains[_key(element, contents.subdomains)] = [patch for patch, _ in faces]


def _faces(listed: Iterable[_Written], numbers: Mapping[int, int], dimension: int) -> list[Face]:
    """Convert faces to our numbering. `numbers` maps the file's label of a patch to its number."""
    faces = []
    for key, side in listed:
        if key not in numbers:
            raise InputError(f"the id {key} is not among the <patches>")
        faces.append((numbers[key], side_of(side, dimension)))
    return faces


def _boundary_faces(element: Element) -> list[_Written]:
    """Return the faces in a boundary's text, or else in `faces`, which only we write."""
    element.allow()
    values = list(map(integer, words(element.get("faces", element.text))))
    if len(values) % 2:
        raise InputError(f"its {len(values)} numbers are not pairs of a patch's id and a side")
    return list(zip(values[::2], values[1::2], strict=True))


def _interface_faces(
    element: Element, by_id: Mapping[int, int], dimension: int
) -> tuple[list[_Written], str]:
    """Return the faces of all records, two per record, and a warning unless the layout is today's.

    Today's records end in d directions and d flags, each from 0 to d − 1. Any other layout is
    accepted if every record then starts with two faces that exist.
    """
    element.allow()
    values, length = list(words(element.text)), _FACE_WORDS + 2 * dimension
    if len(values) % length == 0:
        records = _chunks(values, length)
        with suppress(InputError):
            if all(0 <= integer(flag) < dimension for r in records for flag in r[_FACE_WORDS:]):
                return _leading_faces(records), ""
    for records in _possible_records(element.text, values, dimension):
        with suppress(InputError):
            listed = _leading_faces(records)
            if all(
                (key in by_id or 0 <= key < len(by_id)) and 1 <= side <= 2 * dimension
                for key, side in listed
            ):
                fault = "have invalid orientation flags"
                if min(map(len, records)) < length:
                    fault = "are in the short form of 2014"
                return listed, f"the interface records {fault}; the geometry gives the orientations"
    raise InputError(
        f"its {len(values)} numbers are not records of id, side, id, side, {dimension} directions "
        f"and {dimension} flags; mend or remove them, since the geometry gives the interfaces"
    )


def _possible_records(text: str, values: list[str], dimension: int) -> Iterator[list[list[str]]]:
    """Yield the ways to cut the numbers into records: one per line, or by each known length."""
    longest = _FACE_WORDS + 2 * dimension
    lines = [line.split() for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and all(_FACE_WORDS <= len(line) <= longest for line in lines):
        yield lines
    # The records of 2014 have a flag per direction of the face, or a single flag. Full records are
    # the likelier reading if their directions are permutations, whatever their flags are.
    short = [_FACE_WORDS + dimension - 1, _FACE_WORDS + 1]
    maps = (sorted(record[_FACE_WORDS:][:dimension]) for record in _chunks(values, longest))
    full = all(directions == list("012"[:dimension]) for directions in maps)
    for length in [longest, *short] if full else [*short, longest]:
        if len(values) % length == 0:
            yield _chunks(values, length)


def _chunks(values: list[str], length: int) -> list[list[str]]:
    return [values[start : start + length] for start in range(0, len(values), length)]


def _leading_faces(records: list[list[str]]) -> list[_Written]:
    return [(integer(r[start]), integer(r[start + 1])) for r in records for start in (0, 2)]


def _tags_that_count_from_zero(
    written: list[tuple[Element, list[_Written]]], by_id: Mapping[int, int]
) -> list[str]:
    """Return the kinds of record that name patches by position. Ids are used wherever all fit."""
    keys: dict[str, set[int]] = {}
    for element, listed in written:
        keys.setdefault(element.tag, set()).update(key for key, _ in listed)
    positional = [
        tag for tag, used in keys.items() if used and 0 <= min(used) <= max(used) < len(by_id)
    ]
    return positional if any(not keys[tag] <= by_id.keys() for tag in positional) else []


def _split_by_conditions(
    root: Element, numberings: Sequence[Mapping[int, int]], dimension: int, contents: Contents
) -> None:
    """Add the groups of faces that <bc> elements list, in a file with one unnamed <boundary>.

    Groups that partition that boundary replace it, since this is how splinepy writes its boundary
    ids when it does not name them. Other groups on that boundary are numbered after it.
    """
    blocks = (block.all("bc") for block in root.all("boundaryConditions"))
    conditions = next((bcs for bcs in blocks if any(bc.text.strip() for bc in bcs)), None)
    if conditions is None:
        return
    whole = set(contents.boundaries[1])
    for numbers in numberings:
        try:
            groups = [_faces(_boundary_faces(bc), numbers, dimension) for bc in conditions]
        except InputError:
            continue
        listed = [face for group in groups for face in group]
        if whole.issuperset(listed):
            break
    else:
        contents.warnings.append(
            f"the <bc> groups from line {conditions[0].line} are not read, since they list faces "
            "that are not in <boundary>"
        )
        return
    if len(listed) == len(set(listed)) == len(whole):
        if sum(map(bool, groups)) == 1:
            return
        contents.boundaries.clear()
    for bc, group in zip(conditions, groups, strict=True):
        key = NamedId(len(contents.boundaries) + 1, bc.get("name", "") or None)
        contents.boundaries[key] = group
