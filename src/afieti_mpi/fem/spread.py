"""What a force is spread over, which is an area, a line or some points; and its traction there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..mesh.cells.adaptive import Sum
from ..mesh.cells.atlas import Points
from ..mesh.cells.integrand import Integrand
from ..mesh.cells.lines import Join, find_thin, shared_rule
from ..mesh.cells.parts import THIN, find_parts
from ..physics.solid import rigid_motions
from ..problem.conditions import Resultant
from ..problem.fields import HalfSpace
from .batch import EXTRA_POINTS
from .quadrature import Quadrature, least_area

# A place may fail to carry this share of a moment, as round-off in the user's numbers.
_LOST_MOMENT = 1e-6


@dataclass(frozen=True, eq=False)
class LoadedRegion:
    """This rank's rule on a place, with facts about the whole of it."""

    rule: Quadrature
    size: float  # the area, or else the length, or else the number of points; 0 if it is empty
    thin: Points | None = None  # the rule on its lines or points, if it has no area
    what: str = "an area"  # for a message
    nodes: "LoadedRegion | None" = (
        None  # beside the area; their weights count as area, also in `size`
    )

    def points(self) -> Iterator[Points]:
        """Yield the parts of the rule."""
        yield from self.rule.surface_points() if self.thin is None else [self.thin]
        if self.nodes:
            yield from self.nodes.points()

    def with_nodes(self, nodes: "LoadedRegion", ratio: float) -> "LoadedRegion":
        """Return this area with nodes that together count for `ratio` times as much."""
        assert nodes.thin is not None
        thin = nodes.thin._replace(weights=nodes.thin.weights * ratio * self.size / nodes.size)
        return replace(self, size=self.size * (1 + ratio), nodes=replace(nodes, thin=thin))

    def thin_within(self, half: HalfSpace, join: Join) -> Points:
        """Return the rule on those lines or points in a half-space. Collective."""
        assert self.thin is not None
        place = self.rule.cells.integrand.within(half)
        if self.what != "a line" or place.sampled:
            return self.thin.take(place.inside(self.thin.positions))
        points, length, _ = _search(self.rule, place, join)
        return points if length else points.take(slice(0))

    def warning(self, label: str) -> str:
        """Return the warning on a force that acts on no area."""
        return (
            f"{label}: it acts on {self.what}, where the stress is singular: the stress and the "
            "displacement there grow as the mesh is refined, so use only those further away, or "
            "spread the force over an area"
        )


def on_area(rule: Quadrature, allreduce: Sum) -> LoadedRegion:
    """Return the area of a rule's place, which is 0 for a line or a point. Collective."""
    area = float(allreduce(rule.areas.sum(keepdims=True))[0])
    return LoadedRegion(rule, area * (area > least_area(rule.mesh)))


def without_area(rule: Quadrature, join: Join) -> LoadedRegion:
    """Find the lines or points of a place that has no area. Collective, through `join`.

    An InputError is raised for a place that has both, or that cannot be searched.
    """
    place = rule.cells.integrand
    if place.where is None:
        return LoadedRegion(rule, 0.0)
    thin, length, count = _search(rule, place, join)
    if length and count:
        raise InputError(
            f"{place.label}: it picks both lines and separate points, among which a force cannot "
            "be spread evenly; give them a load each"
        )
    what = "a line" if length else "a point" if count == 1 else f"{count} points"
    return LoadedRegion(rule, length or count, thin, what)


def _search(rule: Quadrature, place: Integrand, join: Join) -> tuple[Points, float, int]:
    if (parts := find_parts(rule.cells.atlas, place)) is None:
        raise InputError(f"{place.label}: its lines or points are too intricate to be followed")
    return shared_rule(find_thin(parts, rule.mesh.degree + EXTRA_POINTS), join)


def linear_traction(
    load: Resultant, spread: LoadedRegion, allreduce: Sum
) -> Callable[[Array, Array], Array]:
    """Return the traction a + b × (x − centroid) that has a given force and moment. Collective.

    An InputError is raised if the place cannot carry the moment, as a line cannot about itself.
    """
    d, size = len(load.force), spread.size
    if load.about is None and not load.moment.any():
        return lambda points, _: np.broadcast_to(load.force / size, points.shape)
    moments = sum((p.weights @ p.positions for p in spread.points()), np.zeros(d))
    centroid = allreduce(moments) / size

    def turns(points: Array) -> Array:
        return rigid_motions(points - centroid)[:, :, d:]

    inertia = np.zeros((len(load.moment),) * 2)
    for points in spread.points():
        arms = turns(points.positions)
        inertia += np.einsum("nia,nib,n->ab", arms, arms, points.weights)
    moment = load.moment + (0 if load.about is None else load.force @ turns(load.about[None])[0])
    values, axes = np.linalg.eigh(allreduce(inertia))
    reach = THIN * spread.rule.mesh.tolerance
    carried = values > size * reach**2
    lost = np.linalg.norm(moment @ axes[:, ~carried])
    if lost > _LOST_MOMENT * np.linalg.norm(moment) + reach * np.linalg.norm(load.force):
        raise InputError(
            f"{load.label}: it acts on {spread.what}, which cannot carry its moment of {lost:.4g} "
            f"about {'that line' if carried.any() else 'itself'}; spread it over an area"
        )
    rate = axes[:, carried] @ (moment @ axes[:, carried] / values[carried])
    return lambda points, _: load.force / size + turns(points) @ rate
