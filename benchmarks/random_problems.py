"""Seeded random problems, and the true error of any answer to one.

The truth is the distance from a reference on a far finer, graded mesh of high degree. For a static
or a conduction problem it is the energy norm of the difference in stress or heat flux over that of
the reference, summed over quasi-random points that crowd towards the patches' sides. For modes and
buckling it is the relative error of each frequency or factor.
"""

import hashlib
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from scipy.interpolate import NdBSpline
from scipy.stats import qmc

import afieti_mpi as af

COUNT = 3  # of modes and of buckling factors
_POINTS = 2048  # in each patch
_CROWDING = 3  # the distance of a point from a side is this power of an even one


@dataclass(frozen=True)
class Shape:
    """Patches, with the faces that are held and loaded, and the mesh of their reference."""

    patches: list
    held: list
    loaded: list
    fine: af.Mesh
    thin: bool = False


@dataclass(frozen=True)
class Case:
    """A problem on a random mesh, with an accuracy to ask of it and the mesh of its reference."""

    seed: int
    label: str
    problem: af.Problem
    accuracy: float
    fine: af.Mesh
    poisson: float
    moduli: list  # for each patch, Young's modulus or the conductivity, as a function of points

    @property
    def kind(self):
        return self.problem.analysis.kind

    @property
    def bare(self):
        """The problem with no mesh, but with its accuracy."""
        return replace(self.problem, mesh=af.Mesh(accuracy=self.accuracy))


@dataclass(frozen=True)
class _Points:
    """A `where` that picks some points."""

    points: list

    def __call__(self, x):
        return np.abs(x[:, None] - self.points).max(axis=2).min(axis=1) < 1e-9

    def __str__(self):
        return " or ".join(f"(x == {x!r} and y == {y!r})" for x, y in self.points)


def _between(rng, low, high):
    """A number of three digits whose logarithm is evenly distributed."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _block(low, high):
    corners = np.stack(np.meshgrid(*zip(low, high, strict=True), indexing="ij"), axis=-1)
    return af.Patch([[0, 0, 1, 1]] * len(low), corners.astype(float))


def _extruded(patches, height):
    return list(af.Geometry(patches).extruded(height).patches)


def _faces(patches, *sides):
    return [f"{number}:{side}" for number in range(len(patches)) for side in sides]


def _corners(patches, layers, ratio=0.55):
    """Grade towards the corners of all plane patches."""
    nets = [np.asarray(patch.control_points) for patch in patches]
    points = {tuple(net[i, j].tolist()) for net in nets for i, j in product((0, -1), repeat=2)}
    return af.Grade(layers, ratio, where=_Points(sorted(points)))


def _strip(rng, patches):
    """A thin row of patches that is loaded on top, and held at one end or at both."""
    held = ["0:u0", f"{len(patches) - 1}:u1"][: rng.integers(1, 3)]
    fine = af.Mesh(5, [16, 2], grade=[_corners(patches, 13)])
    return Shape(patches, held, _faces(patches, "v1"), fine, thin=True)


def beam(rng):
    ends = np.linspace(0, _between(rng, 8, 200), rng.integers(2, 5))
    return _strip(rng, [_block([a, 0], [b, 1]) for a, b in pairwise(ends)])


def _sectors(radius, degrees, count):
    half, patches = np.radians(degrees) / count / 2, []
    weights = np.array([1, np.cos(half), 1])
    for k in range(count):
        angles = half * (2 * k + np.arange(3))
        arc = np.c_[np.cos(angles), np.sin(angles)] / weights[:, None]
        net = np.stack([radius * arc, (radius + 1) * arc], axis=1)
        patches.append(af.Patch([[0, 0, 0, 1, 1, 1], [0, 0, 1, 1]], net, np.c_[weights, weights]))
    return patches


def arch(rng):
    return _strip(rng, _sectors(_between(rng, 4, 150), rng.uniform(50, 170), rng.integers(2, 4)))


def panel(rng):
    """Two skew quadrilaterals in a row."""
    net = np.stack(np.meshgrid([0, 1, 2], [0, 1], indexing="ij"), axis=-1).astype(float)
    net = (net + rng.uniform(-0.25, 0.25, net.shape)).round(2) * [_between(rng, 0.5, 2), 1]
    patches = [af.Patch([[0, 0, 1, 1]] * 2, net[k : k + 2]) for k in range(2)]
    return Shape(patches, ["0:u0"], ["1:u1"], af.Mesh(6, 32, grade=[_corners(patches, 12)]))


def _legs(rng):
    a, b = (1 + _between(rng, 0.5, 4) for _ in range(2))
    return [_block([0, 0], [1, 1]), _block([1, 0], [a, 1]), _block([0, 1], [1, b])]


def ell(rng):
    patches = _legs(rng)
    return Shape(patches, ["2:v1"], ["1:u1"], af.Mesh(5, 8, grade=[_corners(patches, 16)]))


def notch(rng):
    """A quarter of a plate with a hole."""
    net = np.array([[[1, 0], [1, np.tan(np.pi / 8)], [0.5**0.5] * 2], [[1, 0], [1, 0.5], [1, 1]]])
    net[1] *= _between(rng, 1.5, 10)
    knots, weights = [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], [[1, np.cos(np.pi / 8), 1], [1, 1, 1]]
    patches = [af.Patch(knots, points, weights) for points in (net, net[..., ::-1])]
    return Shape(patches, ["0:v0"], ["1:u1"], af.Mesh(5, 16, grade=[_corners(patches, 14)]))


def _sheet(patches, held, top, subdivisions):
    across = af.Grade(3, 0.3, faces=_faces(patches, top, top[0] + "0"))
    fine = af.Mesh(4, subdivisions, grade=[af.Grade(6, 0.4, faces=held), across])
    return Shape(patches, held, _faces(patches, top), fine, thin=True)


def plate(rng):
    width = _between(rng, 8, 100)
    patches = [_block([0, 0, 0], [width * _between(rng, 1, 2), width, 1])]
    return _sheet(patches, ["0:u0", "0:u1", "0:v0", "0:v1"], "w1", [22, 16, 1])


def shell(rng):
    radius = _between(rng, 5, 50)
    patches = _extruded(_sectors(radius, rng.uniform(40, 100), 1), radius * _between(rng, 0.5, 1.5))
    return _sheet(patches, ["0:u0", "0:u1", "0:w0", "0:w1"], "v1", [14, 1, 10])


def brick(rng):
    patches = [_block([0, 0, 0], [_between(rng, 0.7, 5), _between(rng, 0.5, 2), 1])]
    sides = af.Grade(7, 0.45, faces=_faces(patches, "v0", "v1", "w0", "w1"))
    fine = af.Mesh(4, [8, 5, 5], grade=[af.Grade(9, 0.45, faces="0:u0"), sides])
    return Shape(patches, ["0:u0"], ["0:w1"], fine)


def bracket(rng):
    patches = _extruded(_legs(rng), _between(rng, 0.5, 2))
    grades = [
        af.Grade(8, 0.4, where="x == 1 and y == 1"),
        af.Grade(5, 0.4, faces="2:v1"),
        af.Grade(3, 0.35, faces=["2:u0", "1:u1", "1:v0", *_faces(patches, "w0", "w1")]),
    ]
    return Shape(patches, ["2:v1"], ["1:u1"], af.Mesh(4, 4, grade=grades))


def fichera(rng):
    """A cube less one octant, held on the whole of its base."""
    cuts = [[0, 1, 1 + _between(rng, 0.6, 1.5)] for _ in range(3)]
    cells = list(product(range(2), repeat=3))[:-1]
    ends = [
        [[cut[i + k] for cut, i in zip(cuts, cell, strict=True)] for k in (0, 1)] for cell in cells
    ]
    patches = [_block(*pair) for pair in ends]
    held = [f"{k}:w0" for k, cell in enumerate(cells) if cell[2] == 0]
    outer = ["0:u0", "0:v0", "0:w0", "6:u1", "6:v1", "3:w1"]
    corner = af.Grade(6, 0.4, where="x == 1 and y == 1 and z == 1")
    fine = af.Mesh(4, 3, grade=[corner, af.Grade(3, 0.3, faces=outer)])
    return Shape(patches, held, ["3:w1"], fine)


PLANE = [beam, arch, panel, ell, ell, notch]
SOLID = [plate, shell, brick, bracket, fichera]


def _wave(rng, patches, most):
    """A sine of up to `most` half waves across the part, as an expression and as a function."""
    points = np.vstack([np.reshape(p.control_points, (-1, len(p.knots))) for p in patches])
    direction = rng.normal(size=points.shape[1])
    size = np.ptp(points, axis=0).max()
    numbers = direction / np.linalg.norm(direction) * np.pi * rng.uniform(1, most) / size
    phase = rng.uniform(0, 2 * np.pi)
    terms = " + ".join(f"{k!r} * {x}" for k, x in zip(numbers.tolist(), "xyz", strict=False))
    return f"sin({terms} + {phase!r})", lambda x: np.sin(x @ numbers + phase)


def _materials(rng, shape, poisson, traits):
    """Return the materials, and the modulus of each patch as a function."""
    scales = np.full(len(shape.patches), rng.choice([1.0, 210e3, 70e9]))
    if len(scales) > 1 and len(shape.patches[0].knots) == 2 and rng.random() < 0.3:
        scales[rng.integers(len(scales))] *= (contrast := _between(rng, 1e-3, 1e3))
        traits.append(f"contrast {contrast:g}")
    text, wave = _wave(rng, shape.patches, 4)
    depth = round(rng.uniform(0.3, 1.5), 2) if rng.random() < 0.25 else 0
    if depth:
        traits.append("graded")
    values = [f"{s!r} * exp({depth} * {text})" if depth else s for s in scales.tolist()]
    materials = [
        af.Material(value, poisson, density=1, conductivity=value, patches=[k])
        for k, value in enumerate(values)
    ]
    return materials, [lambda x, s=s: s * np.exp(depth * wave(x)) for s in scales], scales.min()


def _conditions(rng, shape, kind, modulus, traits):
    """Return the keywords of `Problem` that hold and load a shape."""
    d, amount, film = len(shape.patches[0].knots), 1e-6 * modulus, None
    if rng.random() < 0.25:
        film = modulus * _between(rng, 1e-3, 1e2)
        traits.append("springs")
    profile = "1"
    if kind in ("static", "heat") and rng.random() < 0.3:
        profile = f"(0.3 + {_wave(rng, shape.patches, 6 if d == 2 else 3)[0]})"
        traits.append("wavy")
    in_volume = rng.random() < 0.35
    if kind == "heat":
        held = {"convection": film, "ambient": 0} if film else {"temperature": 0}
        value = f"{amount!r} * {profile}"
        given = af.Heat(source=value) if in_volume else af.Heat(faces=shape.loaded, flux=value)
        return {"heat": [af.Heat(faces=shape.held, **held), given]}
    held = {"spring": film} if film else {"displacement": [0] * d}
    vector = [f"{value!r} * {profile}" for value in (amount * rng.normal(size=d)).tolist()]
    load = af.BodyForce(vector) if in_volume else af.Traction(vector, faces=shape.loaded)
    return {
        "supports": [af.Support(faces=shape.held, **held)],
        "loads": [] if kind == "modes" else [load],
    }


def _mesh(rng, shape):
    d, knots = len(shape.patches[0].knots), shape.patches[0].knots
    lowest = max(list(row).count(row[0]) - 1 for row in knots)
    degree = max(lowest, int(rng.choice([1, 2, 2, 2, 3, 3, 4, 5] if d == 2 else [1, 2, 2, 3, 4])))
    parts = round(_between(rng, 1, 24 if d == 2 else 8))
    subdivisions = [parts] * d
    if shape.thin and rng.random() < 0.7:
        subdivisions[int(np.argmin(shape.fine.subdivisions))] = int(rng.integers(1, 3))
    grade = []
    if rng.random() < 0.3:
        layers, ratio = int(rng.integers(1, 5)), round(rng.uniform(0.15, 0.5), 2)
        grade = [replace(shape.fine.grade[0], layers=layers, ratio=ratio)]
        if isinstance(grade[0].where, _Points):
            grade = [replace(grade[0], where=str(grade[0].where))]
        if rng.random() < 0.3 or shape.thin:  # which reaches a corner from one direction only
            grade = [af.Grade(layers, ratio, faces=shape.held)]
    continuity = 0 if rng.random() < 0.12 and degree * parts <= (40 if d == 2 else 10) else None
    return af.Mesh(degree, subdivisions, continuity=continuity, grade=grade)


def random_case(seed):
    """Return the case of a seed. Every fifth is in 3D."""
    rng = np.random.default_rng(seed)
    solid = seed % 5 == 4
    family = SOLID[seed // 5 % len(SOLID)] if solid else PLANE[rng.integers(len(PLANE))]
    shape = family(rng)
    kind = str(rng.choice(["static", "heat", "modes"], p=[0.55, 0.2, 0.25]))
    poisson = round(rng.uniform(0, 0.42), 2)
    if kind != "heat" and rng.random() < 0.2:
        poisson = float(rng.choice([0.45, 0.49, 0.4999, 0.5]))
    plane = {} if solid else {"plane": "stress" if rng.random() < 0.3 else "strain"}
    traits = [f"{kind} {family.__name__}", *([] if kind == "heat" else [f"ν {poisson:g}"])]
    materials, moduli, softest = _materials(rng, shape, poisson, traits)
    conditions = _conditions(rng, shape, kind, float(softest), traits)
    problem = af.Problem(
        af.Geometry(shape.patches, **plane),
        _mesh(rng, shape),
        materials,
        analysis=af.Analysis(kind, COUNT if kind == "modes" else None),
        **conditions,
    )
    accuracy = _between(rng, 0.03, 0.1) if solid else _between(rng, 0.005, 0.05)
    if kind == "modes":  # a frequency's error is about half the square of its shape's
        accuracy = float(f"{accuracy / 5:.3g}")
    return Case(seed, ", ".join(traits), problem, accuracy, shape.fine, poisson, moduli)


def solved(problem, **settings):
    """Return the `Solution`, or the `Modes`, of a problem's own analysis."""
    if problem.analysis.kind == "modes":
        return af.modes(problem, COUNT, **settings)
    return af.solve(problem, **settings)


def estimates(report):
    """Return a report's estimated error, or that of each mode."""
    return np.array([entry["estimated_error"] for entry in report.get("modes", [report])])


def _rule(patch):
    """Return points in a patch, and their weights."""
    d, net = len(patch.knots), np.asarray(patch.control_points)
    even = qmc.Sobol(d, seed=0).random(_POINTS).clip(1e-3, 1 - 1e-3)
    near, far = even**_CROWDING, (1 - even) ** _CROWDING
    at = near / (near + far)
    density = _CROWDING * at * (1 - at) / (even * (1 - even))
    weights = np.ones(net.shape[:-1]) if patch.weights is None else np.asarray(patch.weights)
    knots = tuple(np.asarray(row, float) for row in patch.knots)
    degrees = tuple(len(row) - size - 1 for row, size in zip(knots, net.shape, strict=False))
    spline = NdBSpline(
        knots, np.concatenate([net, np.ones_like(net[..., :1])], -1) * weights[..., None], degrees
    )
    values = spline(at)
    x = values[:, :d] / values[:, d:]
    slopes = [spline(at, nu=order) for order in np.eye(d, dtype=int)]
    jacobians = np.stack([(s[:, :d] - x * s[:, d:]) / values[:, d:] for s in slopes], axis=-1)
    return x, np.abs(np.linalg.det(jacobians)) * density.prod(axis=1) / _POINTS


def _measured(case, answer):
    """Return the frequencies, or else numbers whose squares sum to the complementary energy."""
    if case.kind == "modes":
        return answer.frequencies
    found = []
    for k, patch in enumerate(case.problem.geometry.patches):
        x, weights = _rule(patch)
        if case.kind == "heat":
            values = answer.heat_flux(x, patch=k)
        else:
            stress = answer.stress(x, patch=k).reshape(-1, 9)
            mean = stress[:, ::4].mean(axis=1, keepdims=True)
            deviator, nu = stress - mean * np.eye(3).ravel(), case.poisson
            values = np.c_[np.sqrt(1 + nu) * deviator, np.sqrt(3 - 6 * nu) * mean]
        found.append(values * np.sqrt(weights / case.moduli[k](x))[:, None])
    return np.concatenate(found)


def reference(case, folder=None):
    """Return what `true_errors` needs of the finest answer. It is kept in a folder, if given."""
    fine = replace(case.problem, mesh=case.fine)
    nets = [np.asarray(patch.control_points).tolist() for patch in fine.geometry.patches]
    described = repr([nets, fine.mesh, fine.materials, fine.supports, fine.loads, fine.heat])
    name = f"{case.seed}-{hashlib.sha256(described.encode()).hexdigest()[:12]}.npy"
    if folder and Path(folder, name).exists():
        return np.load(Path(folder, name))
    # A factor is cheap in a plane, and the modes of rubber take too many iterations without one.
    factored = fine.geometry.dimension == 2 or (case.kind == "modes" and case.poisson >= 0.45)
    settings = {"method": "direct"} if factored else {"method": "balancing", "rtol": 1e-4}
    found = _measured(case, solved(fine, **settings))
    if folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        np.save(Path(folder, name), found)
    return found


def true_errors(case, answer, exact):
    """Return the true error of an answer, or of each mode, given the case's `reference`."""
    found = _measured(case, answer)
    if case.kind == "modes":
        return np.abs(found / exact - 1)
    return np.array([np.linalg.norm(found - exact) / np.linalg.norm(exact)])
