"""Each compiled kernel against this machine's limits, measured in the same run, on one core.

Usage: python benchmarks/kernel.py [GEOMETRY]

Curved patches are the last patch of the geometry, by default a shell of the ball. A time is the
best of several runs. Flops are useful ones: padding and stored zeros do not count.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np
from jobs import blas_kernels
from threadpoolctl import threadpool_limits

import afieti_mpi as af
from afieti_mpi.geometry.model import Geometry
from afieti_mpi.geometry.shapes import ball, box
from afieti_mpi.kernels.dispatch import instruction_set, kron_map
from afieti_mpi.mesh.piece import Piece
from afieti_mpi.operators.blocks import null_space_projections
from afieti_mpi.operators.forms import BatchOperator, PieceOperator, forms_of
from afieti_mpi.operators.rules import choose_rules
from afieti_mpi.physics.elasticity import Isotropic
from afieti_mpi.solvers.local.solver import LOCAL_SOLVERS
from afieti_mpi.splines.banded import dense
from afieti_mpi.splines.basis import Basis, prolongation
from afieti_mpi.splines.kronecker import along, outer
from afieti_mpi.splines.nurbs import Nurbs, cofactors

LAME = (0.3 / 0.52, 1 / 2.6)


def make_operator(piece):
    forms = forms_of([piece])
    return PieceOperator(BatchOperator(forms, forms.stiffness()), 0)


def seconds(run):
    """The least CPU time of a call, over batches of about 2 ms."""
    run()
    start = time.process_time()
    run()
    once = max(time.process_time() - start, 1e-6)
    calls, best = max(1, int(2e-3 / once)), np.inf
    for _ in range(int(np.clip(0.1 / (once * calls), 3, 50))):
        start = time.process_time()
        for _ in range(calls):
            run()
        best = min(best, (time.process_time() - start) / calls)
    return best


def machine_limits():
    """DGEMM's flops a second, and the bytes a second of reading arrays far larger than a cache."""
    a, b, c = np.random.default_rng(0).random((3, 768, 768))
    x, y = np.ones((2, 2**25))
    flops = 2 * len(a) ** 3 / seconds(lambda: np.matmul(a, b, out=c))
    return flops, 2 * x.nbytes / seconds(lambda: x @ y)


def refined(geometry, degree, subdivisions):
    raised = [basis.elevated(max(degree, basis.degree)) for basis in geometry.bases]
    return Piece(
        geometry,
        tuple(b.subdivided(subdivisions, b.degree - 1) for b in raised),
        Isotropic(LAME, len(raised)),
    )


def at_most(degree, geometry):
    """A like shape, whose degree is low enough for the displacement's space to contain it."""
    if all(basis.degree <= degree for basis in geometry.bases):
        return geometry
    bases = (Basis(degree),) * len(geometry.bases)
    grid = [basis.greville for basis in bases]
    return Nurbs(
        bases, geometry.values(grid), None if geometry.weights is None else geometry.weight(grid)
    )


def vectors(piece):
    x = np.random.default_rng(0).standard_normal(len(piece.shape) * prod(piece.shape))
    return x, np.empty_like(x)


def curved_cost(piece):
    """Flops and bytes of a product. Each contraction adds one derivative to those it carries."""
    d, rational = len(piece.shape), piece.weights is not None
    sizes, flops = list(piece.shape), 0
    for step, axis in enumerate([d - 1, *range(d - 1)]):
        sizes[axis] = len(choose_rules([piece])[0][axis].points)
        fields = step + 2 if step < d - 1 else d + rational
        flops += 4 * d * fields * (piece.bases[axis].degree + 1) * prod(sizes)
    factors = d * (d + rational) * prod(sizes)
    return flops + 4 * d * factors, 8 * (factors + 2 * d * prod(piece.shape))


def numpy_product(piece):
    """The same sum factorisation, on the same points, with BLAS for the contractions."""
    d, rules = len(piece.shape), choose_rules([piece])[0]
    grid = [rule.points for rule in rules]
    weights = np.ones(piece.shape) if piece.weights is None else piece.weights
    (total,), (slopes,) = Nurbs(piece.bases, weights[None]).jet(grid)
    det, cofactor = cofactors(piece.geometry.jet(grid)[1])
    rows = cofactor.swapaxes(0, 1) * np.sqrt(outer([r.weights for r in rules]) / abs(det)) / total
    metric = np.array([-np.einsum("a...,ak...->k...", slopes / total, rows), *rows])
    tables = [basis.table(points) for basis, points in zip(piece.bases, grid, strict=True)]
    lam, mu = piece.law.lame

    def apply(x, out):
        jet = [weights * x.reshape(d, *piece.shape)]
        for axis in reversed(range(d)):
            value, slope = tables[axis]
            rest = [along(value, part, axis + 1) for part in jet[1:]]
            jet = [along(value, jet[0], axis + 1), along(slope, jet[0], axis + 1), *rest]
        gradient = np.einsum("fc...,fk...->ck...", jet, metric)
        stress = mu * (gradient + gradient.swapaxes(0, 1))
        stress[range(d), range(d)] += lam * np.trace(gradient)
        jet = np.einsum("ck...,fk...->fc...", stress, metric)
        for axis in range(d):
            value, slope = tables[axis]
            first = along(value.T, jet[0], axis + 1) + along(slope.T, jet[1], axis + 1)
            jet = [first, *(along(value.T, part, axis + 1) for part in jet[2:])]
        out[:] = (weights * jet[0]).ravel()

    return apply


class Table:
    def __init__(self):
        self.flops, self.bandwidth = machine_limits()
        print(f"Our instruction set: {instruction_set()}. The BLAS's: {blas_kernels()}.")
        print(
            f"DGEMM: {self.flops / 1e9:.0f} GF/s. Memory: {self.bandwidth / 1e9:.0f} GB/s;", end=" "
        )
        print("a share over 100% comes from a cache.\n")
        print(f"{'kernel':26} degree  elements  ns/dof   GF/s  of DGEMM   GB/s  of memory")

    def row(self, name, piece, run, flops, traffic):
        """Flops are None where too few to matter."""
        took = seconds(run)
        elements = "×".join(str(len(basis.edges) - 1) for basis in piece.bases)
        rate = f"{flops / took / 1e9:6.1f} {flops / took / self.flops:9.0%}" if flops else ""
        print(
            f"{name:26} {piece.bases[0].degree:6} {elements:>9} "
            f"{1e9 * took / vectors(piece)[0].size:7.2f} {rate:16} "
            f"{traffic / took / 1e9:6.1f} {traffic / took / self.bandwidth:10.0%}"
        )

    def product(self, piece):
        d, (x, out), apply = (
            len(piece.shape),
            vectors(piece),
            make_operator(piece).batch.products()[0],
        )
        if piece.geometry.jacobian is None:
            name = "product, " + ("polynomial" if piece.weights is None else "NURBS")
            cost = curved_cost(piece)
        else:
            # On a box: banded products, and terms that mix them, for each component.
            products, terms = (15, 7) if d == 3 else (8, 4)
            band = np.mean([overlaps(basis) for basis in piece.bases])
            name, cost = "product, affine", (2 * x.size * (products * band + terms), 2 * x.nbytes)
        self.row(name, piece, lambda: apply(x, out), *cost)

    def local(self, piece):
        x, out = vectors(piece)
        solver = next(LOCAL_SOLVERS["geometric"]([make_operator(piece)], [3 * LAME[1]]))
        transform, traffic = 2 * x.size * sum(piece.shape), 2 * x.nbytes
        self.row("Neumann solve", piece, lambda: solver.neumann(x, out), 2 * transform, traffic)
        self.row("Schur complement", piece, lambda: solver.schur(x, out), None, traffic)
        self.row("harmonic extension", piece, lambda: solver.extend(x, out), transform, traffic)
        (remove,) = null_space_projections([piece])
        self.row("removal of rigid motions", piece, lambda: remove(x), None, 3 * x.nbytes)
        coarse = [dense(prolongation(Basis(2), basis)) for basis in piece.bases]
        prolong, few = kron_map(coarse, len(coarse)), np.ones(len(coarse) * 3 ** len(coarse))
        self.row("prolongation", piece, lambda: prolong(few, out), None, x.nbytes)


def overlaps(basis):
    """The mean number of functions that one overlaps."""
    starts, ends = basis.knots[: basis.size], basis.knots[-basis.size :]
    return ((starts[:, None] < ends) & (ends[:, None] > starts)).sum() / basis.size


def against_numpy(patches, degree, subdivisions):
    pieces = [refined(patch, degree, subdivisions) for patch in patches]
    times, results = [], []
    for make in (lambda piece: make_operator(piece).batch.products()[0], numpy_product):
        calls = [(make(piece), *vectors(piece)) for piece in pieces]
        times.append(seconds(lambda calls=calls: [apply(x, out) for apply, x, out in calls]))
        results.append(np.concatenate([out for *_, out in calls]))
    difference = np.abs(results[0] - results[1]).max() / np.abs(results[1]).max()
    ours, theirs = 1e9 * np.array(times) / results[0].size
    print(
        f"\nAll patches at degree {degree} with {subdivisions} subdivisions: {ours:.0f} ns a dof, "
        f"against {theirs:.0f} in numpy: {theirs / ours:.1f} times faster. "
        f"They agree to {difference:.0e}."
    )


def by_law(shapes):
    """Print the product's time for other laws, over that for isotropic elasticity."""
    ply = af.Material([25, 1, 1], [0.25] * 3, shear=[0.5, 0.5, 0.2], axes=[[1, 1, 1], [0, 1, 0]])
    problem = af.Problem(
        box([1] * 3, [1] * 3), af.Mesh(subdivisions=1), [replace(ply, conductivity=1)]
    )
    laws = problem.resolved.solid.laws[0], problem.resolved.heat.laws[0]
    print("\nPer node, over isotropic elasticity:")
    for name, geometry in shapes.items():
        piece, times = refined(geometry, 4, 12), []
        for law in (piece.law, *laws):
            x, out = (v[: law.components * prod(piece.shape)] for v in vectors(piece))
            times.append(
                seconds(partial(make_operator(replace(piece, law=law)).batch.products()[0], x, out))
            )
        print(
            f"{name}: anisotropic {times[1] / times[0]:.2f}, conduction {times[2] / times[0]:.2f}"
        )


def set_up(patches, degree, subdivisions):
    start = time.process_time()
    for patch in patches:
        piece = refined(patch, degree, subdivisions)
        next(LOCAL_SOLVERS["geometric"]([make_operator(piece)], [3 * LAME[1]]))
        null_space_projections([piece])
    took = time.process_time() - start
    return f"Set-up at degree {degree} with {subdivisions} subdivisions: {took:.3f} s."


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("geometry", nargs="?", help="a geometry file, in place of the ball")
    path = parser.parse_args().geometry
    patches = [patch._nurbs for patch in (Geometry.read(path) if path else ball()).patches]
    first_set_up = set_up(patches, 4, 8)  # while the caches are empty
    cube, square = (box([1] * d, [1] * d).patches[0]._nurbs for d in (3, 2))
    arc = np.array([[1.0, 1, 0], [0, 1, 1]])
    ring = Nurbs((Basis(2), Basis(1)), arc[..., None] * [1, 2], np.outer([1, 0.5**0.5, 1], [1, 1]))

    table = Table()
    for degree, subdivisions in [(3, 8), (6, 8), (2, 16), (3, 16), (4, 16), (5, 16), (8, 16)]:
        table.product(refined(at_most(degree, patches[-1]), degree, subdivisions))
    table.product(refined(ring, 3, 256))
    for shape, degree, subdivisions in [
        (cube, 2, 4),
        (cube, 2, 20),
        (cube, 3, 8),
        (square, 3, 256),
    ]:
        print()
        table.product(refined(shape, degree, subdivisions))
        table.local(refined(shape, degree, subdivisions))
    against_numpy(patches, 5, 16)
    print(first_set_up)
    by_law({"curved": patches[-1], "affine": cube})


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
