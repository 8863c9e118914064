"""Write a Geometry in each file format. The text is built from the formats' rules alone.

Interface records come from `joined`, pairs of (patch, side); their orientation is left at a
default, since the geometry decides it. In MFEM, corners that coincide share a vertex.
"""

import base64
from itertools import combinations
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

CORNERS = np.array([(u, v, w) for w in (0, 1) for u, v in ((0, 0), (1, 0), (1, 1), (0, 1))])
FACES = ((3, 2, 1, 0), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7), (4, 5, 6, 7))


def write(geometry, path, **options):
    """Write in the format that the suffix names, and return the path."""
    path = Path(path)
    writer = {".txt": geopdes, ".xml": gismo, ".mesh": mfem}[path.suffix.lower()]
    path.write_text(writer(geometry, **options), encoding="utf-8")
    return path


def line(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def parts(patch):
    """Degrees, counts, and the points and weights with u fastest."""
    *sizes, dimension = patch.control_points.shape
    degrees = [len(knots) - size - 1 for knots, size in zip(patch.knots, sizes, strict=True)]
    weights = np.ones(sizes) if patch.weights is None else patch.weights
    points = patch.control_points.T.reshape(dimension, -1).T
    return degrees, sizes, points, weights.T.ravel()


def geopdes(geometry, joined=(), version="2.1"):
    d = geometry.dimension
    subdomains = geometry._subdomains if version != "0.6" else ()
    header = [d, d, len(geometry.patches), len(joined), len(subdomains)]
    header = {"2.1": header, "0.7": header[1:], "0.6": header[1:-1]}[version]
    lines = [f"# nurbs mesh v.{version}", line(header)]
    for number, patch in enumerate(geometry.patches, start=1):
        degrees, sizes, points, weights = parts(patch)
        lines += [f"PATCH {number}"] * (version == "2.1")
        lines += map(line, [degrees, sizes, *patch.knots, *(points.T * weights), weights])
    for number, pair in enumerate(joined, start=1):
        lines += [f"INTERFACE {number}", *map(line, np.add(pair, 1)), line([1] * (2 * d - 3))]
    for number, name, patches in subdomains:
        lines += [name or f"SUBDOMAIN {number}", line(np.add(patches, 1))]
    for number, name, faces in geometry._boundaries:
        lines += [name or f"BOUNDARY {number}", str(len(faces)), *map(line, np.add(faces, 1))]
    return "\n".join(lines) + "\n"


def gismo(geometry, joined=(), form="ASCII", first_id=100, multipatch=True):
    d = geometry.dimension

    def array(tag, values, attribute=""):
        text = line(values)
        if form != "ASCII":
            text = base64.b64encode(values.astype(f"<f{int(form[-2:]) // 8}").tobytes()).decode()
            attribute += f' format="{form}"'
        return f"<{tag}{attribute}>{text}</{tag}>"

    lines = ['<?xml version="1.0" encoding="UTF-8"?>', "<xml>"]
    for key, patch in enumerate(geometry.patches, start=first_id):
        degrees, _, points, weights = parts(patch)
        basis = [f'<Basis type="TensorBSplineBasis{d}">']
        for degree, knots in zip(degrees, patch.knots, strict=True):
            vector = array("KnotVector", knots, f' degree="{degree}"')
            basis.append(f'<Basis type="BSplineBasis">{vector}</Basis>')
        basis.append("</Basis>")
        kind = "BSpline" if patch.weights is None else "Nurbs"
        if kind == "Nurbs":
            basis = [f'<Basis type="TensorNurbsBasis{d}">', *basis, array("weights", weights)]
            basis.append("</Basis>")
        lines += [f'<Geometry type="Tensor{kind}{d}" id="{key}">', *basis]
        lines += [array("coefs", points, f' geoDim="{d}"'), "</Geometry>"]
    if multipatch:
        lines += [f'<MultiPatch parDim="{d}">']
        lines += [f'<patches type="id_range">{first_id} {key}</patches>', "<interfaces>"]
        for pair in joined:
            lines.append(line([*np.add(pair, (first_id, 1)).ravel(), *range(d), *[1] * d]))
        lines.append("</interfaces>")
        for _, name, faces in geometry._boundaries:
            named = f" name={quoteattr(name)}" if name else ""
            lines.append(f"<boundary{named}>{line(np.add(faces, (first_id, 1)))}</boundary>")
        lines.append("</MultiPatch>")
    return "\n".join([*lines, "</xml>\n"])


def mfem(geometry, layout="patches", form="controlpoints", ordering=1, slit=False):
    """With `slit`, no two patches share a vertex."""
    d, corners = geometry.dimension, CORNERS[: 2**geometry.dimension, : geometry.dimension]
    places, elements = {}, []
    for number, patch in enumerate(geometry.patches):
        points = patch.control_points[*-corners.T].round(9).tolist()
        elements.append([places.setdefault((slit * number, *p), len(places)) for p in points])
    shuffle = np.random.default_rng(0).permutation(len(places))
    elements = shuffle[np.array(elements)]
    attributes = {p: number for number, _, patches in geometry._subdomains for p in patches}
    lines = ["MFEM NURBS mesh v1.0", "dimension", str(d), "elements", str(len(elements))]
    lines += [line([attributes.get(p, 1), 2 * d - 1, *e]) for p, e in enumerate(elements)]
    faces = [
        line([number, 2 * d - 3, *elements[patch][corners[:, side // 2] == side % 2]])
        for number, _, group in geometry._boundaries
        for patch, side in group
    ]
    lines += ["boundary", str(len(faces)), *faces, "edges"]
    if layout == "knotvectors":
        return "\n".join(lines + _shared_points(geometry, elements, corners, ordering)) + "\n"
    lines += ["0", "vertices", str(len(places)), "patches"]
    for patch in geometry.patches:
        degrees, sizes, points, weights = parts(patch)
        lines += ["knotvectors", str(d)]
        lines += [f"{p} {n} {line(k)}" for p, n, k in zip(degrees, sizes, patch.knots, strict=True)]
        points = points if form == "controlpoints_cartesian" else points * weights[:, None]
        lines += ["dimension", str(d), form, *map(line, np.column_stack([points, weights]))]
    return "\n".join(lines) + "\n"


def _shared_points(geometry, elements, corners, ordering):
    """From the edges on. Each edge gets a knot vector of its own."""
    d, vertices, edges, faces, interiors = geometry.dimension, {}, {}, {}, []

    def inner(table, origin, *ends):
        last = np.array(table.shape[:d]) - 1
        indices = [corners[origin] * last]
        for step in (corners[end] - corners[origin] for end in ends):
            indices = [i + k * step for k in range(1, abs(step) @ last) for i in indices]
        return [table[*i] for i in indices]

    for patch, element in zip(geometry.patches, elements.tolist(), strict=True):
        degrees, sizes, _, weights = parts(patch)
        weights = weights.reshape(sizes, order="F")[..., None]
        table = np.concatenate([patch.control_points, weights], axis=-1)
        vertices |= {vertex: inner(table, corner) for corner, vertex in enumerate(element)}
        for a, b in combinations(range(2**d), 2):
            if abs(step := corners[b] - corners[a]).sum() == 1:
                axis = abs(step).argmax()
                start, end = (element[a], element[b])[:: step[axis]]
                knots = f"{degrees[axis]} {sizes[axis]} {line(patch.knots[axis])}"
                points = inner(table, *sorted((a, b), key=element.__getitem__))
                edges.setdefault(frozenset((start, end)), (f"{start} {end}", knots, points))
        for face in FACES if d == 3 else ():
            key = frozenset(element[corner] for corner in face)
            faces.setdefault(key, inner(table, face[0], face[1], face[3]))
        interiors.append(inner(table, 0, *(1, 3, 4)[:d]))
    ends, knots, along = zip(*edges.values(), strict=True)
    blocks = [*(vertices[v] for v in sorted(vertices)), *along, *faces.values(), *interiors]
    table = np.array([row for block in blocks for row in block])
    return [
        *(str(len(edges)), *(f"{number} {pair}" for number, pair in enumerate(ends))),
        *("vertices", str(len(vertices)), "knotvectors", str(len(edges)), *knots),
        *("weights", *map(line, table[:, -1])),
        *("FiniteElementSpace", "FiniteElementCollection: NURBS2", f"VDim: {d}"),
        *(f"Ordering: {ordering}", *map(line, table[:, :-1] if ordering else table[:, :-1].T)),
    ]
