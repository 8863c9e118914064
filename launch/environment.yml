name: afieti-mpi
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - mpich
  - mpi4py>=4
  - petsc=3.25.*=real_*
  - petsc4py=3.25.*
  - slepc=3.25.*=real_*
  - slepc4py=3.25.*
  - libblas=*=*openblas  # the solver's default BLAS is much slower
  - numpy>=2
  - scipy>=1.15
  - sympy
  - threadpoolctl>=3.5
  - vtk-base>=9.3  # reads .vtk and .vtu meshes
  - tqdm
  - beautifulsoup4>=4.13  # decodes input files
  - matplotlib-base
  - pip
  - setuptools>=77
  - pybind11>=3
  # Tests and checks
  - pytest
  - pytest-mpi
  - pytest-xdist
  - hypothesis
  - meshio>=5.3.5
  - python-build
  - ruff
  - mypy
  - scipy-stubs
