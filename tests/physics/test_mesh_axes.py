"""A material's axes on a mesh do not depend on the order in which elements list their nodes."""

import meshes
import numpy as np
import pytest
from cases import on_any_ranks

import afieti_mpi as af


def bar(tmp_path, kind, seed):
    """A bar of length 3 in two sets, whose elements are shuffled and turned."""
    tags = np.ones((3, 1, 1)[: 2 if kind == "quad" else 3], int)
    tags[1] = 2
    (tmp_path / "bar.inp").write_text(meshes.inp(meshes.voxels(kind, tags, seed=seed)))
    return af.Geometry.read(tmp_path / "bar.inp")


def pulled(geometry, axes):
    material = af.Material([100, 1, 1], [0, 0, 0], shear=[1, 1, 1], axes=axes)
    clamp = af.Support(where="x == 0", displacement=[0] * geometry.dimension)
    pull = af.Traction(np.eye(geometry.dimension)[0], where="x == 3")
    return af.solve(af.Problem(geometry, af.Mesh(1), [material], [clamp], [pull]))


@on_any_ranks
@pytest.mark.parametrize("seed", range(3))
def test_parametric_axes_are_refused_and_given_ones_hold_for_any_order(launch, tmp_path, seed):
    flat = bar(tmp_path, "quad", seed)
    for geometry in (flat, flat.extruded(1), bar(tmp_path, "hexahedron", seed)):
        d = geometry.dimension
        with pytest.raises(af.InputError, match=r'material 1: axes = "parametric" .* on a mesh'):
            pulled(geometry, "parametric")
        solution = pulled(geometry, np.eye(d)[:2].tolist())
        assert solution.displacement([[3, 1, 1][:d]])[0, 0] == pytest.approx(0.03, rel=1e-6)
