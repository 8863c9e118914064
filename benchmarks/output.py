"""The size and the processor time of VTK files, against those of the solve. One rank.

The peak is the largest von Mises stress in the file, as a share of the report's maximum.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

from jobs import digits, markdown
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import afieti_mpi as af
from afieti_mpi.problem.file import load_problem

LEAN = {"fields": ["displacement", "von_mises"], "surface": True}


def written(solution, **keywords):
    """Return the bytes of a solution's files, the seconds to write them, and their peak stress."""
    with TemporaryDirectory() as folder:
        path, start = Path(folder, "u.pvtu"), process_time()
        solution.write_vtk(path, **keywords)
        seconds = process_time() - start
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(path))
        reader.Update()
        _, peak = reader.GetOutput().GetPointData().GetArray("von_mises").GetRange()
        return sum(file.stat().st_size for file in Path(folder).rglob("*.*vtu")), seconds, peak


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("--subdivisions", type=int, nargs="+", required=True)
    options, rows = parser.parse_args(arguments), []
    for count in options.subdivisions:
        problem = load_problem(options.problem, {"mesh": {"subdivisions": count}})
        start = process_time()
        solution = af.solve(problem)
        solving, report = process_time() - start, solution.report()
        dofs, maximum = report["dofs"], report["maximum"]["von_mises"]["value"]
        choices = {"default": {}, "dense": {"samples": report["degree"]}, "lean": LEAN}
        for name, keywords in choices.items():
            size, seconds, peak = written(solution, **keywords)
            figures = dofs, size / dofs, seconds, solving, 100 * peak / maximum
            rows.append([name, *map(digits, figures)])
    print(markdown(["Output", "Dofs", "Bytes per dof", "Writing, s", "Solve, s", "Peak, %"], rows))


if __name__ == "__main__":
    main()
