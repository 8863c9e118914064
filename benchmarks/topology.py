"""Measure the time to read a geometry file and find its topology, against the number of patches.

python benchmarks/topology.py [PATCHES ...] [--problems FOLDER]

With a folder, it writes a problem on each geometry instead, for `afieti run` to time.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from afieti_mpi import Geometry
from afieti_mpi.geometry.gluing import find_topology

PROBLEM = """[geometry]
file = "{}"
[mesh]
subdivisions = 1
[[material]]
young = 1
poisson = 0.3
[[support]]
faces = {}
displacement = [0, 0, 0]
[[load]]
body = [0, 0, -1]
"""


def write_block(path: Path, patches: int, noise: float) -> int:
    """Write a bent block of about so many quadratic patches, as a GeoPDEs file, without records.

    Return the number of patches in a layer of constant x, of which the first comes first.
    """
    side = round(patches ** (1 / 3))
    while patches % side**2 and side > 0.9 * patches ** (1 / 3):
        side -= 1
    counts = (side, side, round(patches / side**2))
    rng = np.random.default_rng(0)
    lines = ["# nurbs mesh v.2.1", f"3 3 {np.prod(counts)} 0 0"]
    net = np.indices((3, 3, 3))[::-1].reshape(3, -1) / 2
    for index in np.ndindex(*counts):
        points = (net + np.array(index)[:, None]) / side
        points += 0.05 * np.sin(3 * np.roll(points, 1, axis=0)) + noise * rng.random(net.shape)
        lines += ["2 2 2", "3 3 3", *["0 0 0 1 1 1"] * 3]
        lines += [" ".join(map(str, row)) for row in [*points.tolist(), [1] * 27]]
    path.write_text("\n".join(lines) + "\n")
    return counts[1] * counts[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patches", nargs="*", type=int, default=[1_000, 10_000])
    parser.add_argument("--problems", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.problems:
        arguments.problems.mkdir(parents=True, exist_ok=True)
        for patches in arguments.patches:
            path = arguments.problems / f"block-{patches}.txt"
            faces = [f"{patch}:u0" for patch in range(write_block(path, patches, 0.0))]
            path.with_suffix(".toml").write_text(PROBLEM.format(path.name, faces))
        return
    print("| patches | gaps | interfaces | reading, s | topology, s | both, µs per patch |")
    print("| ---: | --- | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "block.txt")
        for gaps, noise in (("none", 0.0), ("at every interface", 1e-7)):
            for patches in arguments.patches:
                write_block(path, patches, noise)
                start = time.process_time()
                geometry = Geometry.read(path)
                read = time.process_time()
                topology = find_topology(geometry)
                end = time.process_time()
                count = len(geometry.patches)
                print(
                    f"| {count:,} | {gaps} | {len(topology.interfaces):,} | {read - start:.2f} "
                    f"| {end - read:.2f} | {1e6 * (end - start) / count:.0f} |"
                )


if __name__ == "__main__":
    main()
