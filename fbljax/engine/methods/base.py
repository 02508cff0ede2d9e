"""The contract of a method: one way to take the mean of ψ over the fading.

A `PointMethod` fits its nodes to each operating point. A `GridMethod` shares them between points, so that the
means become a matrix product. `fbljax.engine.methods.choice` picks one of each from a single list.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from jax import Array

from fbljax.engine.link import Link
from fbljax.model.policies import Policy

Shape = tuple[int, ...]


class Term(NamedTuple):
    """`count` array elements for each element of an array of this shape."""

    count: float  # type: ignore[assignment]
    shape: Shape


Cost = list[Term]


class Table(NamedTuple):
    """Ψ over a grid, or minus the mean deficit in the rows that are `near_one`. Either is best where least.

    Attributes:
        least: values below this have lost their digits to underflow, and count as unknown, as NaN does.
        trusted: False where a value is good only as an initial guess. None if all are accurate.
        outcomes: the mean error and the mean success, if the values follow from them.
    """

    near_one: Array
    value: Array
    least: Array
    trusted: Array | None = None
    outcomes: tuple[Array, Array] | None = None


class Method(ABC):
    """A way to take a mean. It has no state."""

    @abstractmethod
    def supports(self, link: Link) -> bool:
        """Whether it serves such a link. This looks at types and options, never at numbers."""

    @abstractmethod
    def cost(self, link: Link) -> Cost:
        """About how many array elements one call holds. This looks at the shapes of the link's numbers."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return type(self).__name__


class PointMethod(Method):
    """It serves every point of a link that it supports.

    `link.rule.refinement` scales its effort: 1 keeps the promised accuracy, 2 is for the recheck, and a value
    below 1 is for a scan, which needs three or four digits and no derivative.
    """

    policies: ClassVar[tuple[type[Policy], ...]] = (Policy,)  # the kinds that it integrates under

    def serves(self, link: Link, policy: type[Policy]) -> bool:
        return issubclass(policy, self.policies) and self.supports(link)

    @abstractmethod
    def node_count(self, link: Link) -> int:
        """About how many gains one mean takes."""

    @abstractmethod
    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        """−ln Ψ/(theta·m) under this power policy, in bits per channel use.

        Where `near_one` is set, Ψ is close to 1, and the mean deficit must be taken to keep its digits.
        """

    def cost(self, link: Link) -> Cost:
        return [Term(4 * self.node_count(link) * link.code_cost, link.shape)]


class GridMethod(Method):
    """It may decline a point, with NaN, which a `PointMethod` then computes.

    The work has two steps. `plan` places the nodes for the whole grid: in NumPy if the numbers are concrete,
    so that it is never compiled. `table` is the kernel, and is called for each tile of the grid.
    """

    passes = 1  # how often a call goes over the elements of its `cost`

    def gives_initial_guess(self, link: Link) -> bool:
        """True if the table is too rough for an answer, and only shows a search where to start."""
        return False

    def plans_each_tile(self, link: Link) -> bool:
        """True if a kernel should place its own nodes. It compiles more slowly, but takes fewer."""
        return False

    def plan_ahead(self, link: Link) -> Any:
        """The plan, or None to leave it to `tabulate`."""
        return None if self.plans_each_tile(link) else self.plan(link)

    def tabulate(self, link: Link, plan: Any) -> Table:
        """The table, by what `plan_ahead` gave."""
        return self.table(link, self.plan(link) if plan is None else plan)

    @abstractmethod
    def plan(self, link: Link) -> Any:
        """A small pytree that places the nodes, and serves any tile of this link.

        Its leaves are scalars. Its static fields are lengths of axes, from `planned_length`.
        """

    @abstractmethod
    def table(self, link: Link, plan: Any) -> Table:
        """The mean at each of the link's points."""
