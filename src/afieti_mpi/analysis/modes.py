"""Vibration: the lowest modes of K·x = ω²·M·x, for a supported, a partly free or a free body."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..discrete.part import Part, new_frame
from ..parallel.clock import Clock
from ..parallel.comm import total
from ..results.entries import Vibration
from ..results.frame import Frame
from .spectrum import lowest_eigenpairs
from .static import Watch


def vibration_modes(part: Part, guesses: Sequence[Array], count: int, watch: Watch) -> list[Frame]:
    """Return the `count` lowest modes, rigid ones first, each with unit mass. Collective."""
    system, clock = part.system, Clock()
    with clock.stage("solve"):
        mass = system.set_up_mass()
    spectrum = lowest_eigenpairs(part, "modes", mass, count, watch, clock, guesses)
    momenta = [mass.times(system.space.scatter(axis)) for axis in np.eye(system.mesh.dimension)]
    masses = total(part.comm, [[shape @ m for m in momenta] for shape in spectrum.shapes]) ** 2
    frequencies = np.sqrt(np.abs(spectrum.values)) / (2 * np.pi)
    modes = list(map(Vibration, frequencies, masses, spectrum.residuals))
    spectrum.require_convergence(part.comm, modes)
    # The strain energy of a mode of unit mass is ω²/2, unless springs hold a part of it.
    energies = [None if system.surface else value / 2 for value in spectrum.values]
    return [
        replace(
            new_frame(part, shape, spectrum.run, pressure),
            mode=mode,
            strain_energy=energy,
            work=mode.eigenvalue,
        )
        for shape, pressure, mode, energy in zip(
            spectrum.shapes, spectrum.pressures, modes, energies, strict=True
        )
    ]
