"""Choosing the method from the forecasts of its cost, and so alike on any machine."""

from dataclasses import dataclass, replace
from itertools import count
from math import ceil, inf, log
from typing import NamedTuple

import numpy as np

from ...physics.incompressible import Mixed
from ...problem.settings import Settings
from ..local import LocalMesh
from ..planning.plan import Plan
from .costs import Costs, Forecast
from .pieces import pressure_memory, shared_memory

# AF-IETI is kept up to about 150 iterations, and its forecast is given the benefit of the doubt.
_FEW_ITERATIONS = 165.0
# A user who asks for it is warned beyond this many.
_MANY_ITERATIONS = 300.0
# An iteration is far slower than foreseen once it has taken this many times its count.
_FAR_SLOWER = 3.0
# `auto` leaves AF-IETI beyond this imbalance, if that saves at least so many seconds.
_LOPSIDED, _NOTICED = 1.2, 0.005


@dataclass(frozen=True)
class Choice:
    """The method of a run, with what is needed to give it up for another.

    Attributes:
        note: The method and the reason, for the user.
        iterations: Those foreseen for one solve.
        patience: The iterations of one solve after which a factorisation should take over, if it
            fits. It is None if the method is direct, or if the user has named it.
        matrix_bytes: The memory of the method's matrices and factors, on all ranks together.
        factor_bytes: The same for the direct method.
        exact: Whether the pieces have factors of their own.
        without_factor: If `auto` has taken the direct method, the choice for a machine that cannot
            hold the factor.
        own_bytes: The memory of this rank's pieces, which `on` fills in.
        share: This rank's share of the dofs, likewise.
    """

    method: str
    note: str
    warnings: tuple[str, ...]
    iterations: int
    patience: int | None
    matrix_bytes: float
    factor_bytes: float
    exact: bool
    without_factor: "Choice | None" = None
    own_bytes: float = 0.0
    share: float = 1.0

    @property
    def memory(self) -> float:
        """The estimated peak of this rank, in bytes."""
        return self.own_bytes + self.share * self.matrix_bytes

    @property
    def factor_memory(self) -> float:
        """The peak of this rank under the direct method, in bytes."""
        return self.own_bytes + self.share * self.factor_bytes

    def on(self, mesh: LocalMesh) -> "Choice":
        """Return the choice with the memory of the rank that has this share of the mesh."""
        shapes = mesh.shapes[: len(mesh.pieces)]
        curved = np.array([piece.geometry.jacobian is None for piece in mesh.pieces], bool)
        sizes = shared_memory(shapes, mesh.degree, curved, mesh.pieces if self.exact else ())
        mixed = np.array([isinstance(piece.law, Mixed) for piece in mesh.pieces], bool)
        sizes += mixed * pressure_memory(shapes, mesh.degree, curved)
        return replace(
            self,
            without_factor=self.without_factor and self.without_factor.on(mesh),
            own_bytes=float(sizes.sum()),
            share=float(shapes.prod(axis=1).sum() / mesh.rank_bounds[-1]),
        )


class Balance(NamedTuple):
    """How a number of ranks would share the work. An imbalance is the busiest's over the mean."""

    ranks: int = 1
    whole: float = 1.0  # the imbalance of whole blocks, which AF-IETI needs
    shared: float = 1.0  # that of the other methods, which may cut them


def choose(
    plan: Plan,
    settings: Settings,
    solves: int = 1,
    primal: str = "",
    balance: Balance = Balance(),  # noqa: B008
) -> Choice:
    """Take the method that the settings name, or find the one that suits.

    Args:
        solves: The number of right-hand sides that one set-up will serve.
        primal: What keeps `auto` from taking AF-IETI, if anything, as a noun.
    """
    costs = Costs(plan, settings, balance.ranks)

    def taking(method: str, reason: str, warnings: tuple[str, ...] = ()) -> Choice:
        forecast: Forecast = getattr(costs, method)
        iterations = forecast.iterations * log(settings.rtol) / log(Settings.rtol)
        may_give_way = settings.method == "auto" and method == "direct"
        return Choice(
            method=method,
            note=f"{method}, {reason}",
            warnings=(*warnings, *_idle_settings(method, settings)),
            iterations=ceil(iterations),
            patience=_patience(iterations, forecast, costs.direct, solves, settings),
            matrix_bytes=forecast.memory,
            factor_bytes=costs.direct.memory,
            exact=settings.local == "exact" and method != "direct",
            without_factor=iterating() if may_give_way else None,
        )

    def iterating() -> Choice:
        return taking("balancing" if obstacle else "afieti", "because a factor would not fit")

    if settings.method != "auto":
        warnings: tuple[str, ...] = ()
        if settings.method == "afieti" and (fault := _fault(plan, costs, _MANY_ITERATIONS)):
            warnings = (f"{fault.cause}, so expect many iterations; use {fault.cure}",)
        if settings.method == "afieti":
            warnings += _idle_ranks(plan, balance.ranks)
        return taking(settings.method, "as asked", warnings)

    obstacle = ""
    if primal:
        obstacle = f"AF-IETI cannot work with {primal}"
    elif costs.mixed[piece := costs.typical(1.0 + costs.mixed)]:
        obstacle = f"patch {plan.patch[piece]} is nearly incompressible, which slows AF-IETI"
    elif fault := _fault(plan, costs, _FEW_ITERATIONS):
        obstacle = fault.cause
    elif _is_lopsided(balance, costs.afieti.seconds(solves)):
        obstacle = f"AF-IETI's whole patches would not keep {balance.ranks} ranks busy"
    # Whoever chooses a local or a coarse solver wants an iteration.
    iterative = (settings.local, settings.coarse) != (Settings.local, Settings.coarse)
    direct = inf if iterative else costs.direct.seconds(solves)
    if not obstacle:
        # Its first solve is not held against AF-IETI: the further ones must repay a factorisation.
        if direct < costs.afieti.seconds(solves) - costs.afieti.seconds(1):
            return taking("direct", f"because one factorisation serves {solves} solves")
        return taking("afieti", "because the patches are compact")
    if direct < costs.fine_balancing.seconds(solves) or direct < costs.balancing.seconds(solves):
        return taking("direct", f"because {obstacle}, and a factorisation is cheap")
    return taking("balancing", f"because {obstacle}")


def _is_lopsided(balance: Balance, seconds: float) -> bool:
    """Tell whether AF-IETI, which takes so long on one rank, would wait too much on many."""
    waiting = seconds / balance.ranks * (balance.whole - balance.shared)
    return balance.whole > max(_LOPSIDED, 1.05 * balance.shared) and waiting > _NOTICED


def _idle_ranks(plan: Plan, ranks: int) -> tuple[str, ...]:
    """Warn if AF-IETI has fewer blocks than ranks, and name the `split` that gives enough."""
    blocks = int(plan.counts.sum())
    if blocks >= ranks:
        return ()
    patches = len(plan.body.patches) if plan.copies is None else blocks
    split = next(k for k in count(2) if patches * k**plan.dimension >= ranks)
    return (
        f"AF-IETI keeps each patch on one rank, so {ranks - blocks} of the {ranks} ranks "
        f"{'is' if ranks - blocks == 1 else 'are'} idle; split = {split} would use them, in a "
        "larger space, and so would method balancing, in this one",
    )


class _Fault(NamedTuple):
    cause: str
    cure: str


def _fault(plan: Plan, costs: Costs, limit: float) -> _Fault | None:
    """Return why AF-IETI would take more than so many iterations, or None if it would not."""
    if costs.afieti.iterations > limit:
        piece = costs.typical(costs.afieti_iterations)
        shape, law = costs.distortions.of_shape[piece], costs.distortions.anisotropy[piece]
        patch = f"patch {plan.patch[piece]}"
        if costs.of_grading[piece] ** 2 > max(shape, law / 3):
            return _Fault(
                f"the mesh of {patch} is too finely graded for AF-IETI", "method balancing"
            )
        if law > 3 * shape:
            return _Fault(
                f"the material of {patch} is too anisotropic for AF-IETI "
                f"(its stiffest mode is {law:,.0f} times its softest)",
                "method direct or balancing",
            )
        return _Fault(
            f"{patch} is too slender or skewed for AF-IETI (distortion {shape:.3g})",
            "method balancing, or split auto",
        )
    if costs.collapsed[piece := costs.typical(1.0 + costs.collapsed)]:
        return _Fault(
            f"patch {plan.patch[piece]} has a collapsed face, which slows AF-IETI",
            "method balancing",
        )
    return None


def _patience(
    iterations: float, forecast: Forecast, direct: Forecast, solves: int, settings: Settings
) -> int | None:
    """Wait until the solves have cost as much as a factorisation, so as to lose half at most."""
    if settings.method != "auto" or forecast is direct:
        return None
    patience = ceil(max(_FAR_SLOWER * iterations, direct.seconds(solves) / solves / forecast.step))
    if patience <= settings.max_iterations:
        return patience
    # A limit below the default is the user's own bound on the time.
    return settings.max_iterations if settings.max_iterations >= Settings.max_iterations else None


def _idle_settings(method: str, settings: Settings) -> list[str]:
    """Warn of the settings that the method does not read."""
    warnings = []
    if method != "afieti" and settings.dual != Settings.dual:
        warnings.append(f"dual {settings.dual} has no effect under {method}; use method afieti")
    for name in ("local", "coarse"):
        if method == "direct" and (value := getattr(settings, name)) != getattr(Settings, name):
            warnings.append(f"{name} {value} has no effect under direct; use another method")
    return warnings
