"""What VTK writes, in any of its modes, is read as the same mesh."""

import meshes
import numpy as np
import pytest
from meshes import ell, measures, sheared, voxels
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import afieti_mpi as af

LABEL_TYPES = [core.VTK_INT, core.VTK_ID_TYPE, core.VTK_UNSIGNED_CHAR, core.VTK_LONG_LONG]
LABEL_TYPES.append(core.VTK_FLOAT)
# Each mode is a suffix, and the settings of its writer.
MODES = [("vtk", {"FileType": kind, "FileVersion": v}) for kind in (1, 2) for v in (42, 51)]
MODES += [
    ("vtu", {"DataMode": 0}),
    ("vtu", {"DataMode": 1, "CompressorType": 0, "ByteOrder": 0}),
    ("vtu", {"DataMode": 1, "CompressorType": 2, "HeaderType": 64}),
    ("vtu", {"DataMode": 2, "CompressorType": 3, "EncodeAppendedData": 1}),
    ("vtu", {"DataMode": 2, "CompressorType": 1, "EncodeAppendedData": 0, "IdType": 32}),
]


def named(name, values, kind=None):
    array = numpy_to_vtk(values, deep=True, array_type=kind)
    array.SetName(name)
    return array


def points_of(coordinates):
    points = core.vtkPoints()
    points.SetData(named("Points", coordinates))
    return points


def written(grid, path, **settings):
    writer = vtkDataSetWriter() if path.suffix == ".vtk" else vtkXMLUnstructuredGridWriter()
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def grid_of(mesh, rng):
    """The mesh with its labels, among results of the kinds that a solver leaves in a file."""
    grid, (cells, types, tags) = model.vtkUnstructuredGrid(), meshes.vtk_arrays(mesh)
    grid.SetPoints(points_of(mesh.points))
    for kind, cell in zip(types, cells, strict=True):
        grid.InsertNextCell(kind, len(cell), cell)
    count = len(mesh.points)
    grid.GetPointData().SetNormals(named("normals", rng.random((count, 3))))
    grid.GetPointData().SetTensors(named("stress", rng.random((count, 6))))
    grid.GetPointData().SetGlobalIds(named("ids", np.arange(count), core.VTK_ID_TYPE))
    grid.GetCellData().SetScalars(named("quality", rng.random(len(tags))))
    grid.GetCellData().AddArray(named("material", tags, int(rng.choice(LABEL_TYPES))))
    title = core.vtkStringArray()
    title.SetName("title")
    title.InsertNextValue("an L")
    grid.GetFieldData().AddArray(title)
    return grid


@pytest.mark.parametrize("seed", range(len(MODES)))
def test_every_mode_gives_the_same_mesh(tmp_path, seed):
    (suffix, settings), kind = MODES[seed], meshes.KINDS[seed % len(meshes.KINDS)]
    d = 2 if kind.startswith("quad") else 3
    grid = grid_of(voxels(kind, ell(d), sheared, seed), np.random.default_rng(seed))
    found = measures(af.Geometry.read(written(grid, tmp_path / f"a.{suffix}", **settings)))
    assert found == pytest.approx(
        {k: (d - 1) * v for k, v in {"volume": 10, 1: 6, 2: 4, 7: 3}.items()}
    )


@pytest.mark.parametrize("shape", [(3, 4, 2), (3, 4, 1)])
@pytest.mark.parametrize("even", [False, True])
def test_structured_grids_are_one_block(tmp_path, shape, even):
    grid = model.vtkImageData() if even else model.vtkStructuredGrid()
    grid.SetDimensions(*shape)
    if not even:
        grid.SetPoints(points_of(sheared(np.indices(shape, float).T.reshape(-1, 3))))
    geometry = af.Geometry.read(written(grid, tmp_path / "a.vtk"))
    assert (len(geometry.patches), geometry.dimension) == (1, 1 + shape[2])
    assert measures(geometry)["volume"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.vtk", "CELLS 2", "CELLS 2000000000"),
        ("a.vtk", "CELL_TYPES 2", "CELL_TYPES 1"),
        ("a.vtk", "\n8 ", "\n80 "),
        ("a.vtk", "\n7\n1\n", "\n7\n"),
        ("a.vtu", 'NumberOfPoints="8"', 'NumberOfPoints="2000000000"'),
        ("a.vtu", 'NumberOfComponents="3"', 'NumberOfComponents="0"'),
        ("a.vtu", "\n4\n12\n", "\n4\n-1\n"),
        ("a.vtu", "</VTKFile>", ""),
    ],
)
def test_a_damaged_file_is_refused_in_one_line(tmp_path, capfd, name, old, new):
    text = meshes.WRITERS[name](voxels("hexahedron", [[[1]]]))
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new))
    with pytest.raises(af.InputError) as refusal:
        af.Geometry.read(tmp_path / name)
    assert str(refusal.value).isprintable()
    assert capfd.readouterr() == ("", "")
