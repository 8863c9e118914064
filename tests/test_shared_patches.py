"""On a given mesh, ranks that share patches give all that one rank gives."""

from dataclasses import replace

import numpy as np
import pytest
from cases import close, hanging, part_of
from mpi4py import MPI
from petsc4py import PETSc
from shapes import bent_box, block, extruded, sector, shifted
from vtk_files import read

import afieti_mpi as af

on_three, on_four = pytest.mark.mpi(ranks=[3]), pytest.mark.mpi(ranks=[4])

# What may depend on the ranks. The estimate of the error has tests of its own.
FREE = {"ranks", "imbalance", "seconds", "memory_mb", "estimated_error", "coarse_dofs"}
FREE |= {"iterations", "residual", "residual_history", "condition_number"}
FREE |= {"constraint_violation", "equilibrium_error", "stress_error"}
SHAPES = {
    "box": lambda: [block([0, 0], [2, 1])],
    "nested": lambda: [block([0, 0], [1, 1]), block([1, 0], [2, 1])],
    "bent": lambda: list(bent_box([1, 1]).patches),
    "arch": lambda: [sector(1, 2, 0, 180)],
    "ring": lambda: [sector(1, 2, 0, 360)],
    "wedge": lambda: [shifted(sector(0, 2), [0.5, 0])],
}


class Draw:
    """A small problem that a seed picks. Its face u1 of patch 0 is never collapsed or glued."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.d, self.shape = self.pick(2, 2, 3), self.pick(*SHAPES)
        patches = SHAPES[self.shape]()[::-1]
        self.geometry = af.Geometry([extruded(p) if self.d == 3 else p for p in patches])
        degree = self.pick(1, 2, 3) if self.shape in ("box", "nested") else self.pick(2, 3)
        counts = rng.integers(2, 9 if self.d == 2 else 4, self.d).tolist()
        self.mesh = af.Mesh(
            degree=degree,
            subdivisions=[2 * n for n in counts] if self.shape == "box" else counts,
            continuity=self.pick(None, None, 0),
            split=self.pick(1, 1, 1, 1, 2),
            refine=[{"patches": [0], "factor": 2}] if self.shape == "nested" else [],
        )

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def some(self, *makers, least=1):
        chosen = self.rng.permutation(len(makers))[: self.rng.integers(least, least + 3)]
        return [makers[k]() for k in chosen]

    def vector(self):
        return self.rng.normal(size=self.d).round(2).tolist()

    def varying(self):
        texts = "1 + x * y", "sin(2 * x + y)", "abs(x - 0.77)", "exp(-40 * (y - 0.6)^2)"
        return self.pick(*texts, "1 if y > 0.41 else 2")

    def point(self, *fixed):
        """A point of patch 0, which often lies on a knot or just beside one."""
        knots = self.rng.integers(1, 12, self.d) / self.pick(12, 12, 16)
        parameters = np.r_[fixed, (knots + self.pick(0, 0, 3e-6, -3e-6, 0.01))[len(fixed) :]]
        patch = self.geometry.patches[0]._nurbs
        return patch.at_points(parameters[None], derivatives=False).values[:, 0].tolist()

    def area(self):
        x, y, *z = self.point(1)
        near = f"hypot(x - {x}, y - {y}{f', z - {z[0]}' if z else ''}) < 0.45"
        where = self.pick(None, None, f"y < {y}", f"y > {y}", near)
        return {"faces": self.pick(["0:u1"], ["0:u1", "0:w1"][: self.d - 1]), "where": where}

    def thin(self):
        at = list(zip("xyz", self.point(1), strict=False))[: self.pick(2, self.d)]
        return {"where": " and ".join(f"{name} == {value}" for name, value in at)}

    def root(self):
        faces = {"nested": "1:u0", "wedge": "0:v0"}
        return {"faces": faces.get(self.shape, "0:u0")}

    def material(self):
        young, density = self.pick(1e3, 1e3, f"1e3 * (3 + ({self.varying()}))"), "2 + x * x"
        plain = {"young": young, "poisson": 0.3}
        wound = {"young": [3e3, 1e3, 1e3], "poisson": [0.3] * 3, "shear": [4e2] * 3}
        elastic = self.pick(plain, plain, wound | {"axes": "parametric"})
        return af.Material(
            **elastic, density=self.pick(2, 2, density), expansion=1e-3, conductivity=young
        )

    def supports(self, moving):
        zero, value = [0] * self.d, f"1e-3 * ({self.varying()})" if moving else 0
        first = self.pick({"displacement": [value, *zero[1:]]}, {"spring": self.pick(1e3, 1e12)})
        return [
            af.Support(**self.root(), **first),
            *self.some(
                lambda: af.Support(**self.area(), y=value),
                lambda: af.Support(**self.area(), displacement=zero),
                lambda: af.Support(**self.area(), normal=value),
                lambda: af.Support(**self.area(), normal_spring=self.pick(1e3, 1e6, 1e11)),
                lambda: af.Support(**self.area(), spring=f"1e3 * (2 + ({self.varying()}))"),
                lambda: af.Support(**self.thin(), x=0),
                least=0,
            ),
        ]

    def loads(self, heated):
        turn = 0.7 if self.d == 2 else self.vector()
        return self.some(
            lambda: af.Gravity(self.vector()),
            lambda: af.BodyForce([self.pick("x * y", self.varying())] * self.d),
            lambda: af.Spin(turn),
            lambda: af.Pressure(self.varying(), **self.area()),
            lambda: af.Force(self.vector(), **self.thin()),
            lambda: af.Force(self.vector(), **self.area(), about=self.point()),
            lambda: af.Moment(turn, **self.area()),
            *([] if heated else [lambda: af.Temperature(self.varying())]),
        )

    def heat(self):
        return [
            af.Heat(**self.root(), temperature=self.varying()),
            *self.some(
                lambda: af.Heat(**self.area(), temperature=3),
                lambda: af.Heat(**self.area(), flux=self.varying()),
                lambda: af.Heat(**self.area(), convection=self.pick(1e3, 1e12), ambient=5),
                lambda: af.Heat(source=self.varying()),
            ),
        ]

    def problem(self):
        kind = self.pick(*["static"] * 4, "cases", "free", "heated", "heat", "modes", "buckling")
        tables = {"probes": [self.point() for _ in range(8)]}
        if kind in ("heat", "heated"):
            tables["heat"] = self.heat()
        if kind not in ("heat", "free"):
            tables["supports"] = self.supports(kind != "modes")
        if kind not in ("heat", "modes"):
            tables["loads"] = self.loads(kind == "heated")
        if kind == "free":  # a free fall alone strains nothing
            tables["loads"].append(af.Force(self.vector(), faces="0:u1"))
        if kind == "cases":
            tables["loads"] = [replace(f, case=f"c{k}") for k, f in enumerate(tables["loads"])]
            tables["combinations"] = [af.Combination(name="twice", factors={"c0": 2})]
        if kind not in ("modes", "buckling"):
            tables["paths"] = [af.Path(from_=self.point(0), to=self.point(1), points=13)]
        if kind not in ("heat", "modes", "buckling"):
            normal = self.pick(self.vector(), *np.eye(self.d).tolist())
            tables["sections"] = [af.Section(at=self.point(), normal=normal)]
        if kind in ("heat", "modes", "buckling"):
            tables["analysis"] = af.Analysis(kind, **({} if kind == "heat" else {"count": 2}))
        elif kind == "free":
            tables["analysis"] = af.Analysis(free=True)
        grade = self.pick([], [], [af.Grade(faces="0:u1", layers=3)])
        return af.Problem(
            self.geometry, replace(self.mesh, grade=grade), [self.material()], **tables
        )


def outcome(problem, comm):
    """The report, or the text of the refusal."""
    kind = problem.analysis.kind
    try:
        with af.Solver(problem, comm, method="direct", rtol=1e-10) as solver:
            found = getattr(solver, kind)(2) if kind in ("modes", "buckling") else solver.solve()
            report = found.report()
    except af.InputError as error:
        return str(error)
    texts = [text for text in report["warnings"] if "mesh is too coarse" not in text]
    return report | {"warnings": texts}


def leaves(value, path=""):
    """Yield the texts and the arrays of a report. Those of like entries are joined."""
    if isinstance(value, dict):
        for key in value.keys() - FREE:
            yield from leaves(value[key], f"{path}/{key}")
    elif isinstance(value, list):
        for item in value:
            yield from leaves(item, path)
    else:
        yield path, value


def least(path):
    """The size below which an entry counts as zero. Places and loads are of size 1."""
    return 1 if path.endswith(("at", "centre_of_mass", "force", "moment")) else 1e-3


def differences(first, second):
    """Return by entry how far two reports differ, as a share of the largest of its kind."""
    tables = {}, {}
    for table, report in zip(tables, (first, second), strict=True):
        for path, value in leaves(report):
            table.setdefault(path, []).append(value)
    found = {}
    for path in tables[0].keys() | tables[1].keys():
        ours, theirs = (table.get(path, []) for table in tables)
        if len(ours) != len(theirs) or any(isinstance(value, str) for value in ours):
            found[path] = 0 if ours == theirs else (ours, theirs)
        else:
            ours, theirs = np.nan_to_num(np.array([ours, theirs], float))
            found[path] = np.abs(ours - theirs).max() / max(np.abs(ours).max(), least(path))
    return {path: miss for path, miss in found.items() if miss}


def check_report(seed):
    problem = Draw(seed).problem()
    alone = outcome(problem, MPI.COMM_SELF) if MPI.COMM_WORLD.rank == 0 else None
    found = differences(MPI.COMM_WORLD.bcast(alone), outcome(problem, None))
    assert not {k: miss for k, miss in found.items() if isinstance(miss, tuple) or miss > 1e-7}


@on_three
@pytest.mark.parametrize("seed", [9, 12, 16, 23])
def test_the_report_is_that_of_one_rank(seed):
    check_report(seed)


@on_four
@pytest.mark.parametrize("seed", [0, 60])
def test_so_it_is_where_cuts_cross(seed):
    check_report(seed)


def sprung_arch(d=2):
    flat = sector(1, 2, 0, 180)
    problem = hanging([flat if d == 2 else extruded(flat)], clamp={"faces": "0:v0"}, degree=3)
    return replace(
        problem,
        mesh=af.Mesh(degree=3, subdivisions=[5, 3, 1][:d]),
        materials=[af.Material(young=1e3, poisson=0.3, density="2 + x")],
        supports=[*problem.supports, af.Support(faces="0:u1", where="x < 0.3", spring=500)],
        sections=[af.Section(at=[0.2, 1.5, 0][:d], normal=[1, 0.3, 0][:d])],
    )


def in_order(solver, vector):
    """A glued vector of all ranks, sorted by its control points."""
    comm, d = vector.comm.tompi4py(), vector.block_size
    points, values = (
        np.concatenate(comm.allgather(each.array.reshape(-1, d)))
        for each in (solver.control_points, vector)
    )
    return values[np.lexsort(points.round(9).T)]


def hosted(comm):
    """What a host finds, by name."""
    with af.Solver(sprung_arch(), comm, method="balancing", rtol=1e-11) as solver:
        u = solver.control_points.copy()
        u.array[:] = np.sin(3 * u.array)
        shifted, preconditioner = solver.shifted(7.0)
        ksp = PETSc.KSP().create(u.comm)
        ksp.setType("cg")
        ksp.setPC(preconditioner)
        ksp.setOperators(shifted)
        ksp.setTolerances(rtol=1e-11, max_it=100)
        inverse = u.duplicate()
        ksp.solve(u, inverse)
        ksp.destroy()
        pushed = solver.solve(loads=u)
        vectors = {"points": solver.control_points, "inverse": inverse, "pushed": pushed.vector}
        matrices = {"K": solver.stiffness, "M": solver.mass, "A": solver.assembled(), "S": shifted}
        for name, matrix in matrices.items():
            vectors |= {name: matrix @ u, f"diagonal of {name}": matrix.getDiagonal()}
        found = {name: in_order(solver, vector) for name, vector in vectors.items()}
        report = pushed.report()
        for key in ("reactions", "sections"):
            found[key] = np.concatenate([[*one["force"], *one["moment"]] for one in report[key]])
    return found


@on_four
def test_a_host_gets_the_objects_of_one_rank():
    alone, shared = hosted(MPI.COMM_SELF), hosted(None)
    assert not [name for name in alone if not close(shared[name], alone[name], 1e-7)]


@on_three
def test_a_guess_may_have_other_cuts():
    problem = sprung_arch()
    with af.Solver(problem, method="afieti", rtol=1e-11) as whole:
        with af.Solver(problem, method="balancing", rtol=1e-11) as shared:
            assert part_of(shared).system.mesh.summary.cutouts
            for first, second in ((whole, shared), (shared, whole)):
                cold, warm = second.solve(), second.solve(guess=first.solve())
                assert warm.report()["iterations"] <= cold.report()["iterations"] / 3
        finer = af.solve(replace(problem, mesh=af.Mesh(degree=3, subdivisions=6)), method="direct")
        with pytest.raises(af.InputError, match="on the same mesh"):
            whole.solve(guess=finer)


@on_four
def test_files_show_no_cuts(tmp_path):
    from matplotlib.image import imread

    folder, found = MPI.COMM_WORLD.bcast(tmp_path), []
    for name, comm in (("alone", MPI.COMM_SELF), ("shared", MPI.COMM_WORLD)):
        if comm.size > 1 or MPI.COMM_WORLD.rank == 0:
            solution = af.solve(sprung_arch(3), comm, method="direct")
            solution.write_vtk(folder / f"{name}.pvtu")
            solution.write_picture(folder / f"{name}.png")
        if MPI.COMM_WORLD.rank == 0:
            grid = read(folder / f"{name}.pvtu")
            corners = grid["connectivity"]
            sums = [grid[key][corners].sum(0, float) for key in ("points", "von_mises")]
            image = imread(folder / f"{name}.png")[:, :1380]  # without the legend
            found.append((np.sort(grid["size"]), *sums, image))
    if found:
        *arrays, images = zip(*found, strict=True)
        assert all(close(*pair, 1e-5) for pair in arrays)
        assert (np.abs(images[0] - images[1]).max(axis=2) > 0.02).mean() < 1e-4
