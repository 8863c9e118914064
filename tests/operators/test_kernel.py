from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from instruction_sets import each_instruction_set  # noqa: F401
from pieces import image, make_operator, mismatch, piece_of

from afieti_mpi.fem.batch import PieceBatch
from afieti_mpi.kernels import _compiled
from afieti_mpi.kernels.arguments import AffinePieces, CurvedPieces, Tangents
from afieti_mpi.kernels.dispatch import diagonalization, in_turn, kron_map, projections
from afieti_mpi.kernels.stiffness import (
    affine_products,
    assemble_curved,
    curved_stiffness,
    quadrature_errors,
)
from afieti_mpi.operators.blocks import null_space_projections
from afieti_mpi.splines.gauss import Rule
from afieti_mpi.splines.kronecker import kron_apply


def removal(piece):
    return null_space_projections([piece])[0]


@pytest.mark.parametrize(
    "shapes",
    [
        [(7, 3)],
        [(1, 1), (1, 1)],
        [(3, 17), (41, 2)],
        [(61, 70), (75, 53)],
        [(11, 3), (5, 4), (9, 3)],
        [(2, 13), (3, 8), (4, 16)],
        [(30, 50), (2, 3), (33, 5)],
    ],
)
def test_the_compiled_kronecker_product_is_numpys(shapes):
    random = np.random.default_rng(0)
    matrices = [random.standard_normal(shape[::-1]).T for shape in shapes]
    x = random.standard_normal((3, *(columns for _, columns in shapes)))
    expected = kron_apply(matrices, x).ravel()
    out = np.full_like(expected, np.nan)
    kron_map(matrices, 3)(x.ravel(), out)
    assert mismatch(out, expected) < 1e-14


@pytest.mark.parametrize("kind", ["box", "rational"])
def test_a_product_with_nan_leaves_no_trace_in_the_next(kind):
    small, large = (make_operator(piece_of(kind, 2, (n, n, n))) for n in (1, 5))
    x = np.arange(81.0)
    before = image(small.apply, x)
    assert np.isnan(image(large.apply, np.full(3 * 7**3, np.nan))).all()
    np.testing.assert_array_equal(image(small.apply, x), before)


@pytest.mark.parametrize("compiled", [True, False])
def test_routines_in_turn_are_each_on_its_own_part(compiled):
    pieces = [piece_of("rational", 2, (n, 1, 2)) for n in (1, 5, 2)]
    ends = np.cumsum([0, *(3 * np.prod(piece.shape) for piece in pieces)])
    parts = [slice(*ends[k : k + 2]) for k in range(3)]
    maps = [kron_map([np.tri(n) for n in piece.shape], 3) for piece in pieces]
    removals = [removal(piece) for piece in pieces]
    x = np.random.default_rng(0).random(ends[-1])
    expected = np.concatenate([image(m, x[part]) for m, part in zip(maps, parts, strict=True)])
    if not compiled:
        maps[1], removals[1] = partial(maps[1]), partial(removals[1])
    mapped = image(in_turn(maps, parts=parts), x)
    np.testing.assert_array_equal(mapped, expected)
    for remove, part in zip(removals, parts, strict=True):
        remove(expected[part])
    np.testing.assert_array_equal(image(in_turn(maps, removals, parts=parts), x), expected)
    in_turn(removals, parts=parts)(mapped)
    np.testing.assert_array_equal(mapped, expected)


def test_routines_that_do_not_fit_together_are_refused():
    small, large = (piece_of("box", 2, (n, n)) for n in (1, 2))
    apply, remove = make_operator(small).apply, removal(small)
    for parts, error, message in [
        ((), ValueError, "at least one"),
        (((),), ValueError, "do not fit"),
        (((apply, apply),), ValueError, "do not fit"),
        (((apply, removal(large)),), ValueError, "do not fit"),
        (((apply,), (remove,)), ValueError, "do not fit"),
        (((remove,), (apply,)), ValueError, "do not fit"),
        (((len,),), TypeError, "incompatible"),
        ((apply,), TypeError, "incompatible"),
    ]:
        with pytest.raises(error, match=message):
            _compiled.in_turn(parts)
    with pytest.raises(ValueError, match="expected 36 numbers, not 18"):
        in_turn([apply, apply])(np.ones(18), np.ones(18))


def test_a_routine_refuses_arrays_that_do_not_fit():
    apply = make_operator(piece_of("rational", 2, (1, 1))).apply
    x, out, both = np.ones(18), np.ones(18), np.ones(36)
    unaligned = np.frombuffer(bytearray(145), offset=1)
    for arguments, error, message in [
        ((x[:-1], out), ValueError, "expected 18 numbers, not 17"),
        ((x, both), ValueError, "expected 18 numbers, not 36"),
        ((x.astype(np.float32), out), TypeError, "float64"),
        ((x, out.astype(np.int64)), TypeError, "float64"),
        ((x.astype(x.dtype.newbyteorder()), out), TypeError, "float64"),
        ((unaligned, out), TypeError, "aligned"),
        ((both[::2], out), TypeError, "contiguous"),
        ((x, np.frombuffer(bytes(144))), ValueError, "read-only"),
        ((both[:18], both[17:35]), ValueError, "overlap"),
        ((list(x), out), TypeError, "incompatible"),
        ((x,), TypeError, "number of arrays"),
        ((), TypeError, "incompatible"),
    ]:
        with pytest.raises(error, match=message):
            apply(*arguments)


def test_set_up_refuses_data_that_does_not_fit():
    piece = piece_of("rational", 2, (2, 2))
    batch, rules = PieceBatch.of([piece]), make_operator(piece).rules
    rule, basis = rules[0], piece.bases[0]
    maps = CurvedPieces(
        piece.bases, batch.geometry.bases, [rules], batch.homogeneous, batch.weights
    )
    tangent = np.array(piece.law.tangent(np.zeros((1, 2))))
    tangents = Tangents(2, True, tangent)
    line = np.repeat(tangent, len(rules[1].points), axis=0)
    square = np.eye(2)
    pencil = SimpleNamespace(
        eigenvalues=np.ones(2),
        modes=square,
        arrow=np.ones((3, 2)),
        arrow_modes=square,
        arrow_inverse=square,
    )

    def changed(**changes):
        return [replace(maps, **changes), tangents]

    def with_knots(knots, degree):
        return changed(bases=(SimpleNamespace(knots=knots, degree=degree, size=basis.size), basis))

    def with_rule(points, weights):
        return changed(rules=[(rule, Rule(points, weights))])

    for builder, arguments, message in [
        (curved_stiffness, changed(bases=(basis,), rules=[(rule,)]), "2 or 3 directions"),
        (curved_stiffness, changed(geometry_bases=(basis,)), "a basis and a rule for each"),
        (curved_stiffness, changed(rules=[]), "at least one piece"),
        (curved_stiffness, with_rule(rule.points + 1, rule.weights), "within the knots"),
        (curved_stiffness, with_rule(rule.points * np.nan, rule.weights), "within the knots"),
        (curved_stiffness, with_rule(rule.points, rule.weights[1:]), "numbers"),
        (curved_stiffness, with_knots(basis.knots, 7), "too few"),
        (curved_stiffness, with_knots(-basis.knots, 2), "must ascend"),
        (curved_stiffness, changed(weights=np.ones(3)), "numbers"),
        (curved_stiffness, [maps, Tangents(3, False, tangent)], "1 component"),
        (curved_stiffness, [maps, Tangents(1, False, tangent)], "numbers"),
        (curved_stiffness, [maps, Tangents(2, True, slabs=[line])], "ended early"),
        (curved_stiffness, [maps, Tangents(2, True, slabs=[line[1:]])], "whole lines"),
        (assemble_curved, [*changed(homogeneous=np.ones(5)), None], "numbers"),
        (quadrature_errors, [maps, maps, -1], "no such axis"),
        (quadrature_errors, [maps, with_rule(rule.points[1:], rule.weights[1:])[0], 0], "only in"),
        (affine_products, [AffinePieces(piece.bases, rules, tangent, np.ones(2))], "numbers"),
        (affine_products, [AffinePieces(piece.bases, rules, tangent[0], np.ones(1))], "axes"),
        (kron_map, [(square,) * 4, 1], "1 to 3 matrices"),
        (kron_map, [(np.ones((0, 2)),), 1], "not empty"),
        (kron_map, [(square,), 0], "components"),
        (projections, [1, np.ones((1, 4, 5)), np.eye(4)], "2 or 3 directions"),
        (projections, [3, np.ones((1, 3, 5)), np.eye(1)], "numbers"),
        (diagonalization, [[], 1.0, None], "at least one component"),
        (diagonalization, [[[pencil] * 3, [pencil] * 2], 1.0, None], "for each direction"),
        (diagonalization, [[[pencil] * 2] * 2, 1.0, np.ones(7)], "numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            builder(*arguments)
    with pytest.raises(ValueError, match="no instruction set 'mmx'"):
        _compiled.use_instruction_set("mmx")


@pytest.mark.parametrize("shape", [(4, 5), (3, 4, 2)])
def test_fast_diagonalization_of_one_component_is_that_block_of_several(shape):
    random, d = np.random.default_rng(0), len(shape)

    def pencil(n):
        modes, arrow_modes, arrow_inverse = random.random((3, n, n))
        return SimpleNamespace(
            eigenvalues=random.random(n),
            modes=modes,
            arrow=random.random((3, n)),
            arrow_modes=arrow_modes,
            arrow_inverse=arrow_inverse,
        )

    pencils = [[pencil(n) for n in shape] for _ in range(d)]
    scaling, x = random.uniform(1, 2, (2, d, *shape))
    together, alone = (
        diagonalization(pencils, 2.0, scaling),
        diagonalization(pencils[-1:], 2.0, scaling[-1]),
    )
    for whole, part in zip(together, alone, strict=True):
        np.testing.assert_array_equal(image(whole, x).reshape(d, -1)[-1], image(part, x[-1]))
