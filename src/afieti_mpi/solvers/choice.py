"""Choosing the method from the shapes of the pieces alone."""

from dataclasses import dataclass

from ..mesh.plan import Plan
from ..mesh.shape import Shape


@dataclass(frozen=True)
class Choice:
    method: str
    balanced: bool  # the form that the balancing preconditioner takes
    note: str
    warnings: tuple[str, ...] = ()


def choose(plan: Plan, method: str) -> Choice:
    shape = Shape.of(plan)
    if method == "auto":
        method = "afieti" if shape.aspect < 3 else "balancing"
    return Choice(method, shape.aspect > 6, method)
