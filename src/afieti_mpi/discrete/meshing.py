"""Giving each rank its share of the mesh.

The first rank plans for all. Only of an even box does each rank work its own share out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

from ..mesh.distribution.boxes import BoxDistributor, is_even_box
from ..mesh.distribution.cutouts import cut_out
from ..mesh.distribution.dealing import TOLERATED_IMBALANCE, shared_blocks
from ..mesh.distribution.shares import Distributor, Partition, Workload, physics_of, spaces_of
from ..mesh.forecast.choice import Balance, Choice, choose
from ..mesh.local import LocalMesh, SpaceKind
from ..mesh.planning.plan import Plan, make_plan
from ..parallel.comm import together
from ..problem.problem import Problem
from ..problem.settings import Settings
from .capacity import affordable, check_capacity

_Own = TypeVar("_Own")
_Common = TypeVar("_Common")


@dataclass(frozen=True, eq=False)
class Meshes:
    """This rank's share and the method, for the analysis and then for any conduction before it.

    All the fields have the same pieces, bases and ranks.
    """

    fields: list[tuple[LocalMesh, Choice]]
    dealer: Any  # on the ranks that have planned; on the others it is None


def discretised(
    comm: MPI.Intracomm,
    problem: Problem,
    settings: Settings,
    plan: Plan | None = None,
    like: Meshes | None = None,
    slowness: int = 1,
) -> Meshes:
    """Mesh a problem, or refuse a mesh that would not fit in memory. Collective.

    The first rank may bring the `plan`, whose pieces may be dealt `like` those of other meshes.
    Laws and places may be functions that cannot be sent, so each rank takes them from the problem.
    An iteration is expected to take `slowness` times as long as it is foreseen to.
    """
    dealer: Any = None
    with together(comm):
        physics, even = physics_of(problem), is_even_box(problem)
        if even:
            boxes = BoxDistributor(problem, physics[0].laws, comm.size)
            even = boxes.imbalance <= TOLERATED_IMBALANCE or settings.method == "afieti"
        if even:
            dealer = boxes
        elif comm.rank == 0:
            plan = plan or make_plan(problem, physics[0].laws)
            dealer = Partition(plan, comm.size, like=like.dealer if like else None)
        if dealer:
            may_cut = not (even or like)
            dealer, chosen = with_methods(dealer, comm.size, physics, settings, may_cut, slowness)
    post = partial(_made_here if even else posted, comm)
    share, choices = post(lambda ranks: ([*map(dealer.share, ranks)], [c for _, c in chosen]))

    with together(comm):
        share = cut_out(share)

    def meshed(number: int) -> tuple[LocalMesh, Choice]:
        own, choice = dealer and chosen[number][0], choices[number]

        def spaces(kind: SpaceKind) -> Any:
            return post(
                partial(spaces_of, dealer, own, problem.resolved.source, settings.coarse, kind)
            )

        fine, summary = spaces("solution")
        with together(comm):
            mesh = LocalMesh.of(share, fine, summary, physics[number].laws, spaces)
            choice = choice.on(mesh)
        return mesh, affordable(comm, choice)

    fields = [meshed(number) for number in range(len(physics))]
    mesh, choice = fields[0]
    check_capacity(comm, mesh.summary, choice.memory, settings.local == "exact")
    return Meshes(fields, dealer)


def with_methods(
    dealer: Distributor,
    ranks: int,
    physics: Sequence[Workload],
    settings: Settings,
    may_cut: bool = True,
    slowness: int = 1,
) -> tuple[Distributor, list[tuple[Plan, Choice]]]:
    """Return the dealer that suits the method, and each field's plan and method.

    The given dealer keeps the blocks whole. If it `may_cut`, ranks share blocks where the balance
    needs it, unless the first field takes AF-IETI.
    """
    plan, shared, (first, *others) = dealer.plan, dealer, physics
    if may_cut and settings.method != "afieti" and dealer.imbalance > TOLERATED_IMBALANCE:
        cut = Partition(plan, ranks, shared_blocks(plan, ranks))
        shared = cut if cut.imbalance < dealer.imbalance else dealer

    def choice(plan: Plan, field: Workload, solves: int, balance: Balance) -> tuple[Plan, Choice]:
        primal = field.primal or ("patches that ranks share" if dealer.cutouts else "")
        return plan, choose(plan, settings, solves, primal, balance)

    balance = Balance(ranks, dealer.imbalance, shared.imbalance)
    chosen = [choice(plan, first, first.solves * slowness, balance)]
    if chosen[0][1].method != "afieti":
        dealer = shared
    for field in others:
        own = replace(plan, laws=field.laws[: len(plan.laws)])
        chosen.append(choice(own, field, field.solves, Balance()))
    return dealer, chosen


def posted(
    comm: MPI.Intracomm, make: Callable[[range], tuple[Sequence[_Own], _Common]]
) -> tuple[_Own, _Common]:
    """Have the first rank make a parcel for each rank and one for all, and deliver them."""
    parcels = common = None
    with together(comm):
        if comm.rank == 0:
            parcels, common = make(range(comm.size))
    if parcels is not None and common is not None and comm.size == 1:
        return parcels[0], common
    large = pkl5.Intracomm(comm)  # a plain scatter is limited to 2 GB in all
    return large.scatter(parcels), large.bcast(common)


def _made_here(
    comm: MPI.Intracomm, make: Callable[[range], tuple[Sequence[_Own], _Common]]
) -> tuple[_Own, _Common]:
    with together(comm):
        (own,), common = make(range(comm.rank, comm.rank + 1))
    return own, common
