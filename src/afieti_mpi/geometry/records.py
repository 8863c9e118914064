"""The interfaces and slits that a file declares are checked here against the geometry."""

import numpy as np

from ..base.arrays import Indices, Mask
from .formats.contents import Records
from .repair.body import Body
from .repair.faces import Faces, Pairs
from .repair.matching import NEAR
from .wording import others, pair_name


def declared_pairs(records: Records, faces: Faces) -> Indices:
    """Return the pairs (m, 2) of faces that are declared as interfaces."""
    return _face_numbers(records.joined, faces).reshape(-1, 2)


def doubted_records(records: Records, body: Body, coinciding: Pairs) -> Indices:
    """Return the pairs (m, 2) of faces that are declared as interfaces, but do not coincide."""
    faces = body.faces
    declared = declared_pairs(records, faces)
    partners = np.full(faces.count, -1)
    partners[coinciding.faces] = coinciding.faces[:, ::-1]
    wrong = partners[declared[:, 0]] != declared[:, 1]
    return np.asarray(declared[wrong & body.whole[declared].any(axis=1)])


def record_fault(faces: Faces, pairs: Pairs) -> tuple[str, bool]:
    """Word the fault of records that join these faces, and tell if a tolerance might mend it."""
    shares = pairs.gaps / np.maximum(faces.sizes(pairs.faces), 1e-3 * pairs.gaps + 1e-300)
    worst = shares.argmax()
    size = f", {shares[worst]:.2g} of their diameter" if shares[worst] < 1e2 else ""
    is_close = 0 < shares[worst] <= NEAR
    misfit = "overlap" if is_close and faces.overlapping(pairs)[worst] else "gap"
    message = (
        f"an interface record joins {pair_name(pairs.faces[worst], faces.dimension)}, which do not "
        f"coincide: the {misfit} is {pairs.gaps[worst]:.3g}{size}"
        f"{others(len(shares), 'record')}; mend the record or the patches"
    )
    return message, bool(is_close and faces.opposed(pairs).all())


def kept_apart(records: Records, faces: Faces, pairs: Indices) -> Mask:
    """Return a mask of the pairs of coincident faces that the file declares to be slits."""
    apart = np.zeros(faces.count, bool)
    apart[_face_numbers(list(records.apart), faces)] = True
    declared = faces.among(pairs, declared_pairs(records, faces))
    return np.asarray(apart[pairs].all(axis=1) & ~declared)


def _face_numbers(nested: object, faces: Faces) -> Indices:
    """Flatten nested pairs (patch, side) to the faces' numbers, 2d·patch + side."""
    return np.asarray(np.array(nested, int).reshape(-1, 2) @ [faces.sides, 1])
