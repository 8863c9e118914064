"""This script has VTK read a grid, and saves its points, cells and labels as NumPy arrays.

Its arguments are the file, the .npz file to write, and a pattern for the name of the labels among
the cell data. If VTK complains, the script fails with its words.
"""

import os
import re
import resource
import sys
from contextlib import suppress
from typing import Any

# A false count must not take the machine's memory or time. Each limit has a fixed part, and a part
# for each byte of the file, which may be compressed a thousandfold.
_LIMITS = {
    resource.RLIMIT_DATA: (2**31, 2000),
    resource.RLIMIT_CPU: (10, 1e-5),
    resource.RLIMIT_CORE: (0, 0),
}


def main(source: str, target: str, labels: str) -> None:
    """Convert one file."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Each thread's buffer would count as memory.
    import numpy as np
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    for limit, (fixed, per_byte) in _LIMITS.items():
        most = int(fixed + per_byte * os.path.getsize(source))
        with suppress(ValueError):  # The limit is lower already.
            resource.setrlimit(limit, (most, most))
    complaints = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    grid = _grid(source)
    if complaints.GetOutput() or grid is None:
        raise ValueError(complaints.GetOutput())
    arrays: dict[str, Any] = {"points": np.empty((0, 3)), "types": [], "offsets": [0]}
    arrays["connectivity"] = []
    if grid.GetNumberOfCells() and grid.GetNumberOfPoints():
        cells, data = grid.GetCells(), grid.GetCellData()
        arrays["points"] = np.asarray(grid.GetPoints().GetData())
        arrays["types"] = [*map(grid.GetCellType, range(grid.GetNumberOfCells()))]
        arrays["offsets"] = np.asarray(cells.GetOffsetsArray())
        arrays["connectivity"] = np.asarray(cells.GetConnectivityArray())
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            if re.fullmatch(labels, str(array.GetName())):
                arrays["name"], arrays["labels"] = array.GetName(), np.asarray(array)
                break
    np.savez(target, **arrays)


def _grid(source: str) -> Any:
    """Return a file's data set as an unstructured grid, or None if it holds none."""
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader: Any = vtkDataSetReader() if source.endswith(".vtk") else vtkXMLUnstructuredGridReader()
    if source.endswith(".vtk"):
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(source)
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    if grid is None or grid.IsA("vtkUnstructuredGrid"):
        return grid
    unstructured = vtkAppendFilter()
    unstructured.SetOutputPointsPrecision(vtkAppendFilter.DOUBLE_PRECISION)
    unstructured.AddInputData(grid)
    unstructured.Update()
    return unstructured.GetOutput()


if __name__ == "__main__":
    main(*sys.argv[1:])
