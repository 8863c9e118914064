"""This module writes a geometry in G+Smo's and GeoPDEs' formats, and its edges as SVG.

Neither format can hold all of a geometry's labels. The rest goes into attributes, elements and
comments that those programs pass over, and that our readers take.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from ...base.arrays import Array
from ...base.checks import shown
from ...base.errors import InputError
from ...splines.nurbs import Nurbs
from ..patch import Patch
from ..topology import Face, Interfaces

_ROOM = np.array([520, 360])  # of a sketch, in pixels
_MOST_PATCHES = 2000  # Of more, an even selection is drawn, so that the notebook stays small.
# Rightwards and upwards on the page, as seen from an azimuth of −58° and an elevation of 26°.
_VIEW = np.array([[0.848, 0.530, 0.0], [-0.232, 0.372, 0.899]])


class Document(NamedTuple):
    """All that is written of a geometry. Each label is an id, a name or None, and its members."""

    patches: Sequence[Patch]
    interfaces: Interfaces
    boundaries: Sequence[tuple[int, str | None, Sequence[Face]]]
    subdomains: Sequence[tuple[int, str | None, Sequence[int]]]
    unlabelled: Sequence[Face]  # the outer faces that are in no boundary
    apart: Collection[Face]  # faces that stay open where they coincide


def write(path: Path, document: Callable[[], Document]) -> None:
    """Write a file in the format of its suffix. The document is asked for once that is known."""
    writer = {".xml": _gismo, ".txt": _geopdes}.get(path.suffix.lower())
    if writer is None:
        raise InputError("a geometry is written as G+Smo .xml or GeoPDEs .txt; end the name so")
    contents = document()
    for _, name, _ in [*contents.boundaries, *contents.subdomains]:
        if name and not name.isprintable():
            raise InputError(f"the name {shown(name)} has a character that cannot be written")
    text = "\n".join(writer(contents)) + "\n"
    try:
        path.write_text(text, encoding="utf-8")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write it: {getattr(error, 'strerror', error)}") from None


def _numbers(values: Array | Iterable[float]) -> str:
    return " ".join(map(repr, np.asarray(values).ravel().tolist()))


def _rows(patch: Patch) -> tuple[Array, Array]:
    """Return the control points, one per row with u fastest, and their weights."""
    points = patch.control_points.reshape(-1, len(patch.knots), order="F")
    return points, np.ones(len(points)) if patch.weights is None else patch.weights.ravel("F")


def _gismo(document: Document) -> Iterator[str]:
    def faces(listed: Sequence[Face]) -> str:
        return "".join(f"\n   {patch} {side + 1}" for patch, side in listed) + "\n  "

    def label(number: int, name: str | None) -> str:
        return f'number="{number}"' + (f" name={quoteattr(name)}" if name else "")

    yield from ('<?xml version="1.0" encoding="UTF-8"?>', "<xml>")
    for number, patch in enumerate(document.patches):
        yield from _gismo_patch(number, patch)
    count, joins = len(document.patches), document.interfaces
    yield f' <MultiPatch parDim="{joins.axes.shape[1]}" id="{count}">'
    yield f'  <patches type="id_range">0 {count - 1}</patches>'
    if len(joins):
        pairs = np.stack([joins.patches, joins.sides + 1], axis=2).reshape(-1, 4)
        flags = ~joins.flips
        # The normal directions run the same way if one side is a low end and the other a high one.
        flags[np.arange(len(joins)), joins.sides[:, 0] // 2] = joins.sides.sum(axis=1) % 2
        records = (f"   {_numbers(row)}" for row in np.hstack([pairs, joins.axes, flags]))
        yield from ("  <interfaces>", *records, "  </interfaces>")
    # G+Smo keeps one record of each face, so only the smallest boundary that has it lists it.
    largest_first = sorted(document.boundaries, key=lambda boundary: len(boundary[2]))[::-1]
    owners = {face: number for number, _, listed in largest_first for face in listed}
    for number, name, listed in document.boundaries:
        own = [face for face in listed if owners[face] == number]
        whole = f' faces="{_numbers(np.add(listed, [0, 1]))}"' if len(own) < len(listed) else ""
        yield f"  <boundary {label(number, name)}{whole}>{faces(own)}</boundary>"
    for number, name, members in document.subdomains:
        yield f"  <subdomain {label(number, name)}>{_numbers(members)}</subdomain>"
    if document.unlabelled:  # G+Smo expects every outer face in some <boundary>.
        yield f'  <boundary number="none">{faces(document.unlabelled)}</boundary>'
    yield from (" </MultiPatch>", "</xml>")


def _gismo_patch(number: int, patch: Patch) -> Iterator[str]:
    d, (points, weights), rational = len(patch.knots), _rows(patch), patch.weights is not None
    yield f' <Geometry type="Tensor{"Nurbs" if rational else "BSpline"}{d}" id="{number}">'
    if rational:
        yield f'  <Basis type="TensorNurbsBasis{d}">'
    yield f'  <Basis type="TensorBSplineBasis{d}">'
    for axis, (knots, basis) in enumerate(zip(patch.knots, patch._bases, strict=True)):
        vector = f'<KnotVector degree="{basis.degree}">{_numbers(knots)}</KnotVector>'
        yield f'   <Basis type="BSplineBasis" index="{axis}">{vector}</Basis>'
    yield "  </Basis>"
    if rational:
        yield from (f"  <weights>{_numbers(weights)}</weights>", "  </Basis>")
    yield from (f'  <coefs geoDim="{d}">{_numbers(points)}</coefs>', " </Geometry>")


def _geopdes(document: Document) -> Iterator[str]:
    joins, d = document.interfaces, document.interfaces.axes.shape[1]
    yield "# nurbs mesh v.2.1"
    apart = (face for face in document.unlabelled if face in document.apart)
    yield from (f"# apart {patch + 1} {side + 1}" for patch, side in apart)
    yield _numbers([d, d, len(document.patches), len(joins), len(document.subdomains)])
    for number, patch in enumerate(document.patches, start=1):
        points, weights = _rows(patch)
        yield f"PATCH {number}"
        yield _numbers([basis.degree for basis in patch._bases])
        yield _numbers(patch.control_points.shape[:-1])
        yield from map(_numbers, [*patch.knots, *points.T * weights, weights])
    for row, (patches, sides) in enumerate(zip(joins.patches, joins.sides, strict=True)):
        yield f"INTERFACE {row + 1}"
        yield from (f"{patch + 1} {side + 1}" for patch, side in zip(patches, sides, strict=True))
        tangent = np.arange(d) != sides[0] // 2
        crossed = np.diff(joins.axes[row, tangent]) < 0
        yield _numbers(np.where([*crossed, *joins.flips[row, tangent]], -1, 1))
    for position, (number, name, members) in enumerate(document.subdomains, start=1):
        yield from (_title("SUBDOMAIN", position, number, name), _numbers(np.add(members, 1)))
    for position, (number, name, faces) in enumerate(document.boundaries, start=1):
        yield from (_title("BOUNDARY", position, number, name), str(len(faces)))
        yield from (f"{patch + 1} {side + 1}" for patch, side in faces)


def _title(kind: str, position: int, number: int, name: str | None) -> str:
    """Return the name line of a record, with a remark if its position does not give its id."""
    if not name:
        return f"{kind} {number} # id {number}, no name"
    if name != name.strip() or name.startswith("#"):
        raise InputError(f"GeoPDEs cannot hold the name {shown(name)}; write .xml")
    return name if number == position and "#" not in name else f"{name} # id {number}"


def sketch(patches: Sequence[Nurbs]) -> str:
    """Return the edges of the patches in parallel projection, with z up, or in 2D with y up."""
    some = patches[:: 1 + (len(patches) - 1) // _MOST_PATCHES]
    view = _VIEW if len(patches[0].bases) == 3 else np.eye(2)
    curves = [edge @ view.T * [1, -1] for patch in some for edge in _edges(patch)]
    points = np.concatenate(curves)
    low, spans = points.min(axis=0), np.ptp(points, axis=0)
    scale = 1 / ((spans / _ROOM).max() or 1)
    width, height = np.ceil(spans * scale + 8).astype(int)
    pixels = ((curve - low) * scale + 4 for curve in curves)
    lines = dict.fromkeys("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line) for line in pixels)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}">'
        f'<path fill="none" stroke="#3a76b0" stroke-linejoin="round" d="{"".join(lines)}"/></svg>'
    )


def _edges(patch: Nurbs) -> list[Array]:
    """Return points (n, d) along each edge of a patch."""
    d, edges = len(patch.bases), []
    for axis, basis in enumerate(patch.bases):
        along = np.linspace(0, 1, min(16 * len(basis.edges), 200))
        along = basis.edges if basis.degree == 1 else np.union1d(along, basis.edges)
        points = patch.values([along if k == axis else np.array([0.0, 1.0]) for k in range(d)])
        points = np.moveaxis(points, (1 + axis, 0), (-2, -1))
        edges += [points[corner] for corner in product((0, 1), repeat=d - 1)]
    return edges
