"""The compiled kernels. All other settings are in pyproject.toml."""

from glob import glob

from pybind11.setup_helpers import Pybind11Extension
from setuptools import setup

kernels = Pybind11Extension(
    "afieti_mpi.kernels._compiled",
    sorted(glob("src/afieti_mpi/kernels/native/*.cpp")),
    cxx_std=17,
    # No flag names a processor: the instruction set is chosen at run time.
    extra_compile_args=["-O2", "-ffp-contract=fast", "-fno-math-errno"],
)
setup(ext_modules=[kernels])
