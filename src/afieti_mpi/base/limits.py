"""These limits bound the input. Each is well above real use, and is checked early."""

MAX_DEGREE = 16
MAX_PATCHES = 1_000_000
MAX_FUNCTIONS = 8192  # of one patch along one direction: its 1D matrices are dense
MAX_MAGNITUDE = 1e30  # of a coordinate, a weight or a weight's inverse: their powers stay finite

MAX_GEOMETRY_BYTES = 512 * 2**20
MAX_CONTROL_POINTS = 20_000_000  # of one patch in a geometry file
MAX_XML_DEPTH = 100
MAX_INCLUDES = 200  # files that an .inp file includes, directly or not

MAX_PROBLEM_BYTES = 16 * 2**20
MAX_EXPRESSION_LENGTH = 10_000  # characters
MAX_EXPRESSION_DEPTH = 100

MAX_SAMPLES = 32  # steps along an element in a VTK file: its points are in memory together
MAX_FORESEEN_RANKS = 20_000  # of `inspect --ranks`, which deals the mesh to them all
