"""A fixture that runs a test on each instruction set that this processor has."""

import pytest

from afieti_mpi.kernels import _compiled


@pytest.fixture(params=_compiled.instruction_sets(), autouse=True)
def each_instruction_set(request):
    before = _compiled.instruction_set()
    _compiled.use_instruction_set(request.param)
    yield request.param
    _compiled.use_instruction_set(before)
