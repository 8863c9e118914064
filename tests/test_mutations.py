"""Damaged input is read or raises InputError: no other exception, no Python warning, no hang.

Each case has its own seed, and a failure prints its input. AFIETI_MUTATION_SECONDS=600 goes on
through further seeds for that long in all, from AFIETI_MUTATION_SEED if it is set.
"""

import os
import random
import re
import signal
import time
import traceback
from collections import Counter
from contextlib import contextmanager
from functools import partial
from itertools import count

import meshes
import numpy as np
import pytest
import samples
from resolving import laws_of
from shapes import box

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.problem.settings import settings_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

SECONDS = float(os.environ.get("AFIETI_MUTATION_SECONDS", "0"))
FIRST_SEED = int(os.environ.get("AFIETI_MUTATION_SEED", "0"))
CASES = 300  # of each target, in a short run
TARGETS = 12

NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e-?\d+)?")
WORD = re.compile(r"[\w.]+|[^\w\s]")
VALUE = re.compile(r"(?<== ).*|\"[^\"\n]*\"")
PLAIN = ["0", "-0.0", "-1", *"123457", "17", "0.5", "0.4999999", "1.0001", "1e-7", "1e9"]
EXTREME = ["1e-29", "1e29", "1e-200", "1e200", "5e-324", "1e308", "1000000000", str(2**63)]
NUMBERS = [*PLAIN, *EXTREME, "1e999", "nan", "inf", "-inf", "1/0", "1,5", "0x10", "²", "9" * 5000]
MARKS = [*"\0\t\n\r \"'#&,-./:<=>[\\]^_{}()*é\u2028\ufeff", "<!--", "]]>", "&#0;", "**", "\\n"]
VALUES = [
    *("true", "[]", "[[]]", "{}", "{a = 1}", '""', '"all"', '"auto"', '"x"', '"a\\nb"', '"0:u1"'),
    *("1979-05-27", "07:32:00", "[1]", "[0, 0]", "[1, 2, 3]", '[1, "x", true]', "[[1, 2], [3]]"),
    *("[{}]", "[nan, inf]", "[1e308, 1e308]", "[1e-200, 1e-200]", '"."', "[" * 10_000, *NUMBERS),
]

PROBLEMS = [
    """[geometry]
file = "geopdes-2.1.txt"
tolerance = 5e-4
glue = "all"
plane = "stress"
[mesh]
degree = 3
subdivisions = [2, 4]
continuity = 1
split = 2
[[mesh.refine]]
patches = [1]
factor = 2
[[material]]
young = 210e9
poisson = 0.3
[[material]]
subdomain = "soft"
lame = [1.5, 2]
[[support]]
name = "flange"
boundary = ["clamp", 2]
displacement = [0, "0.1 * y"]
[[support]]
faces = ["1:v0"]
where = "x >= 1 and y < 0.5"
normal = 0
[[load]]
boundary = 2
pressure = "1e6 * (1 - y)"
[[load]]
where = "x == 2"
force = [1, 0]
[[load]]
patches = [0]
body = [0, -9.81]
[[probe]]
at = [1.0, 0.5]
patch = 1
""",
    """[geometry]
shape = "box"
size = [1, 3, 0.5]
patches = [1, 2, 1]
[mesh]
element_size = 0.25
split = "auto"
[[material]]
patches = [0, 1]
young = 1
poisson = 0.25
[[support]]
boundary = "all"
[[support]]
boundary = "x0"
z = "sin(pi * y)"
[solver]
method = "afieti"
local = "exact"
dual = "plain"
rtol = 1e-8
max_iterations = 50
[exact]
displacement = ["cos(x)", "z * sin(y)", "(x * y * z)**2"]
""",
    """[analysis]
free = true
[geometry]
file = "geopdes-2.1.txt"
extrude = 2
[mesh]
degree = 2
accuracy = 0.01
[[mesh.grade]]
faces = ["0:u0"]
layers = 3
ratio = 0.4
[[material]]
young = "70e9 + 310e9 * z^2"
poisson = 0.3
density = "2700 + 1100 * z"
expansion = 1e-5
reference_temperature = 20
[[material]]
patches = [1]
young = [140e9, 10e9, 10e9]
poisson = [0.3, 0.3, 0.45]
shear = [5e9, 5e9, 3.4e9]
density = 1600
expansion = [-0.5e-6, 30e-6, 30e-6]
axes = [["1 + y", 1, 0], [0, 0, 1]]
[[support]]
faces = ["0:u0"]
normal_spring = "1e9 * (1 + y)"
[[support]]
faces = ["1:v0"]
spring = [1e6, 0, 0]
[[load]]
case = "dead"
gravity = [0, 0, -9.81]
[[load]]
case = "running"
spin = [0, 0, "2 * pi * 50"]
about = [0, 0.5, 0]
[[load]]
case = "running"
temperature = "20 + 50 * z"
[[load]]
case = "wind"
boundary = 2
moment = [0, 1e3, 0]
[[load]]
case = "wind"
boundary = 2
force = [0, 1e3, 0]
about = [5, 0.5, 2]
[[combination]]
name = "ultimate"
factors = { dead = 1.35, wind = 1.5 }
[[section]]
name = "root"
at = [0.1, 0.5, 0.5]
normal = [1, 0, 0]
patches = [0]
[[path]]
name = "depth"
from = [1, 0.5, 0]
to = [1, 0.5, 1]
points = 5
""",
    """[analysis]
kind = "heat"
[geometry]
shape = "box"
size = [0.6, 1]
patches = [2, 1]
revolve = 90
[[material]]
conductivity = [52, "1 + x", 3]
axes = "parametric"
[[heat]]
name = "hot"
boundary = "y0"
temperature = "100 + x"
[[heat]]
boundary = ["x1", "y1"]
where = "y > 0.5"
convection = 750
ambient = 20
[[heat]]
boundary = "x1"
flux = -5
[[heat]]
patches = [1]
source = "1e3 * y"
[solver]
method = "balancing"
coarse = "multigrid"
""",
    """[analysis]
kind = "modes"
count = 4
[geometry]
shape = "box"
size = [2, 1]
plane = "strain"
[[material]]
stiffness = [
  [4, 1, 1, 0.5, 0, 0], [1, 3, 1, 0, 0, 0], [1, 1, 5, 0, 0, 0],
  [0.5, 0, 0, 1, 0, 0], [0, 0, 0, 0, 2, 0], [0, 0, 0, 0, 0, 1],
]
density = 2
[[support]]
boundary = "x0"
spring = 10
""",
]
EXPRESSIONS = [
    "1e6 * (1 - z) + sin(pi * x)^2 / sqrt(1 + y**2)",
    "exp(-x) * log(2 + y) - atan2(y, x) + abs(z - 0.5) + tanh(3)",
    "max(x, 0.5) * min(y, z, 1) + hypot(x, y) ** -1.5",
    "x ** y if 0 < x <= 0.5 else -2 ** 3 ** 2",
    "x == 0 or not (y != 1 and z >= 0.25)",
    "x**2 + y**2 <= 1",
]
EXPRESSION_PIECES = [
    *("9**9**9", "(" * 10_000, "-" * 5000, "x+" * 3000, "sin(" * 90 + "x" + ")" * 90, "x**" * 200),
    *("x.real", "x[0]", "lambda: 1", "open", "1j", "None", "True", "'a'", "%", "//", "@", "~", "|"),
]


def mutated(text, rng, words=(), values=()):
    """The text after a few changes. Most keep its syntax, so that they reach the deeper checks."""

    def replaced(pattern, new):
        spans = [match.span() for match in pattern.finditer(text)] or [(0, 0)]
        start, end = rng.choice(spans)
        return text[:start] + new(text[start:end]) + text[end:]

    def nudged(number):
        return repr(float(number or 0) + rng.choice((1, -1)) * 10 ** rng.uniform(-9, 0.5))

    for _ in range(rng.choice((1, 1, 1, 2, 2, 5))):
        lines, at = text.split("\n"), rng.randint(0, len(text))
        a, b = rng.randrange(len(lines)), rng.randrange(len(lines))
        match rng.randrange(14):
            case 0 | 1:
                text = replaced(NUMBER, lambda _: rng.choice(NUMBERS))
            case 2:
                text = replaced(NUMBER, nudged)
            case 3:
                text = replaced(NUMBER, lambda _: str(rng.randrange(8)))
            case 4:  # everywhere, so that a whole side moves or collapses
                old, new = rng.choice(NUMBER.findall(text) or ["0"]), rng.choice(PLAIN + EXTREME)
                text = NUMBER.sub(lambda m, old=old, new=new: new if m[0] == old else m[0], text)
            case 5:
                pool = [*WORD.findall(text), ""]
                text = replaced(WORD, lambda _, pool=pool: rng.choice(pool))
            case 6:
                text = text[:at] + rng.choice(MARKS) + text[at + rng.randrange(2) :]
            case 7:
                text = text[:at] + text[at + rng.choice((1, 1, 5, 50, len(text))) :]
            case 8:
                text = "\n".join(lines[:a] + lines[a + 1 :])
            case 9:
                text = "\n".join([*lines[:a], lines[b], *lines[a:]])
            case 10:
                lines[a], lines[b] = lines[b], lines[a]
                text = "\n".join(lines)
            case _ if values:
                text = replaced(VALUE, lambda _: rng.choice(values))
            case _ if words:
                text = replaced(WORD, lambda _: rng.choice(words))
            case _:
                text = replaced(NUMBER, nudged)
    return text


def encoded(text, rng):
    data = bytearray(text.encode(rng.choice(["utf-8"] * 18 + ["utf-8-sig", "utf-16"])))
    if data and rng.random() < 0.03:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


@contextmanager
def watchdog():
    """Processor time, so that a busy machine is not taken for a hang."""

    def stop(*_):
        raise TimeoutError("no end after 20 s of processor time")

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, 20)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def outcome(use, given):
    try:
        with watchdog():
            use(given)
    except af.InputError as error:
        message = str(error)
    else:
        return "read"
    assert message.isprintable(), f"the message is not one line: {message[:300]!r}"
    assert len(message) < 1000, f"the message is too long: {message[:300]!r}"
    return "refused"


def survives(make, use):
    """Run the cases, and fail with the first input that reached each faulty line."""
    outcomes, faults, end = Counter(), {}, time.monotonic() + SECONDS / TARGETS
    for seed in count(FIRST_SEED):
        if seed >= FIRST_SEED + CASES and time.monotonic() >= end:
            break
        given = make(random.Random(seed))
        try:
            outcomes[outcome(use, given)] += 1
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            frame = [frames[-1], *(f for f in frames if "afieti_mpi" in f.filename)][-1]
            place = f"{frame.filename}:{frame.lineno}"
            faults.setdefault(place, f"seed {seed}: {error!r} at {place}, on\n{given!r:.3000}")
    print(dict(outcomes))
    if faults:
        pytest.fail("\n\n".join(faults.values()), pytrace=False)
    assert min(outcomes["read"], outcomes["refused"]) > 0.05 * outcomes.total()


@pytest.mark.parametrize("suffix", [".txt", ".xml", ".mesh"])
def test_geometry_files(tmp_path, suffix):
    parts = [samples.pair(d, samples.orientations(d)[-2]) for d in (2, 3)]
    parts += [(box([1, 1], [2, 2]), ()), (box([1, 1, 1], [1, 2, 1]), ()), (box([1, 2], [1, 1]), ())]
    names = [name for name in samples.LAYOUTS if name.endswith(suffix)]
    texts = [samples.save(tmp_path, name, *part).read_text() for name in names for part in parts]
    survives_as(tmp_path / f"mutant{suffix}", texts)


@pytest.mark.parametrize("name", meshes.WRITERS)
def test_mesh_files(tmp_path, name):
    shapes = {"quad9": [[1, 2]], "quad": [[1, 1], [2, 0]], "hexahedron": [[[1]], [[2]]]}
    texts = [meshes.WRITERS[name](meshes.voxels(*shape)) for shape in shapes.items()]
    if name.endswith(".inp"):
        texts.append(
            f"*Part, name=p\n{texts[-1]}*Nset, nset=a, generate\n1, 3, 2\n*Nset, nset=b\na, 6\n"
            "*End Part\n*Instance, name=i, part=p\n1, 0, 0\n0, 0, 0, 0, 0, 1, 30\n*End Instance\n"
            "*Surface, name=c, type=node\ni.b\n*Solid section, elset=soft\n"
        )
    survives_as(tmp_path / name, texts)


def test_gotools_files(tmp_path):
    survives_as(tmp_path / "mutant.g2", [meshes.g2(samples.pair(d)[0]) for d in (2, 3)])


def survives_as(path, texts):
    def use(data):
        path.write_bytes(data)
        for patch in find_topology(af.Geometry.read(path)).patches:
            assert np.isfinite(patch.coefficients).all()

    assert all(outcome(use, text.encode()) == "read" for text in texts)
    survives(lambda rng: encoded(mutated(rng.choice(texts), rng), rng), use)


def evaluate(problem):
    """Use all that the solver would take from a problem, at some points of the unit cube."""
    dimension = problem.geometry.dimension
    points = np.array([[0, 0, 0], [1, 1, 1], [0.5, 0.25, 0.75]])[:, :dimension]
    normals = np.eye(dimension)[[0, 1, 0]]
    settings_of(problem.solver)
    for law in laws_of(problem):
        assert np.isfinite(law.tangent(points, np.tile(np.eye(dimension), (3, 1, 1)))).all()
    fields = problem.resolved.fields
    conditions = [each for f in fields for each in (*f.essential, *f.robin, *f.natural)]
    for entry in conditions:
        for name in ("value", "density", "acceleration", "temperature"):
            assert not hasattr(entry, name) or len(getattr(entry, name)(points)) == 3
        for name in ("traction", "coefficient"):
            assert not hasattr(entry, name) or len(getattr(entry, name)(points, normals)) == 3
        if hasattr(entry, "place") and entry.place.where:
            assert entry.place.where(points, 1e-9).shape == (3,)
    if exact := problem.resolved.solid and problem.resolved.solid.exact:
        assert exact.gradient(points).shape == (3, dimension, dimension)


def test_problem_files(tmp_path):
    samples.save(tmp_path, "geopdes-2.1.txt", *samples.pair(2))
    path = tmp_path / "mutant.toml"

    def use(data):
        path.write_bytes(data)
        evaluate(af.read_problem(path))

    assert all(outcome(use, text.encode()) == "read" for text in PROBLEMS)
    survives(lambda rng: encoded(mutated(rng.choice(PROBLEMS), rng, values=VALUES), rng), use)


def test_expressions():
    problem = partial(
        af.Problem, box([1, 1, 1], [1, 1, 1]), af.Mesh(subdivisions=1), [af.Material(1, 0.3)]
    )
    held = [af.Support(boundary=1, x=0)]
    roles = {
        "load": lambda text: problem(held, [af.Pressure(text, boundary=2)]),
        "exact": lambda text: problem(held, exact={"displacement": [text, 0, 0]}),
        "where": lambda text: problem([af.Support(where=text, x=0)]),
    }
    words = [*WORD.findall(" ".join(EXPRESSIONS)), *EXPRESSION_PIECES]

    def make(rng):
        role = rng.choice(list(roles))
        fitting = EXPRESSIONS[4:] if role == "where" else EXPRESSIONS[:4]
        text = rng.choice(fitting if rng.random() < 0.9 else EXPRESSIONS)
        return role, mutated(text, rng, words=words)

    survives(make, lambda case: evaluate(roles[case[0]](case[1])))
