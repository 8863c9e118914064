"""Our VTK output, as VTK's own reader sees it."""

from xml.etree import ElementTree

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def read(path):
    """The arrays, with the points and the cells' signed sizes."""
    reader, errors = vtkXMLPUnstructuredGridReader(), []
    reader.AddObserver("ErrorEvent", lambda *event: errors.append(event))
    reader.SetFileName(str(path))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    assert not errors
    grid = sizes.GetOutput()
    found = {"points": vtk_to_numpy(grid.GetPoints().GetData()).copy()}
    found["connectivity"] = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).copy()
    for data in (grid.GetPointData(), grid.GetCellData()):
        for k in range(data.GetNumberOfArrays()):
            found[data.GetArrayName(k)] = vtk_to_numpy(data.GetArray(k)).copy()
    found["size"] = found["Volume"]
    if grid.GetCell(0).GetCellDimension() == 2:
        found["size"] = area_vectors(found)[:, 2]
    return found


def area_vectors(found):
    """The normals of quadrilaterals, times their areas."""
    corners = found["points"][found["connectivity"]]
    return np.cross(corners[2::4] - corners[::4], corners[3::4] - corners[1::4]) / 2


def array_names(path):
    """The arrays of the points and the cells that a `.pvtu` file lists, less the two labels."""
    arrays = ElementTree.parse(path).iter("PDataArray")
    return {array.get("Name") for array in arrays} - {"points", "patch", "rank"}
