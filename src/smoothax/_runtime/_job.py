"""What a verb asks of the driver."""

import enum
import operator
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple

from jaxtyping import Array, Bool, PyTree

from smoothax._arrays._compile import Output
from smoothax._arrays._shapes import Reals
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Grid
from smoothax._interface._status import Outcome, Status
from smoothax._noise import AbstractNoise
from smoothax._penalty import Penalty


class Later(enum.Enum):
    """Stand-ins for those arguments of a core that only the driver can give."""

    NOISE = enum.auto()  # an `AssumedNoise`, estimated from the curves
    TRACED = enum.auto()  # whether the call is traced, so that derivatives may be asked for
    DEFERRED = enum.auto()  # whether the verb's checks could not look at the values
    ALONE = enum.auto()  # whether there is one curve, to which no `vmap` can add others


class Ladder(NamedTuple):
    """The few shapes that curves are padded to, for a core that compiles for long.

    Attributes:
        most_points: In a padded batch. With 0, only single curves are padded.
        growth: The factor from one number of curves to the next.
        mixes_orders: Whether the penalty may have several orders.
        grouped: Whether the curves of a list run together.
    """

    shortest: int
    lengths: tuple[int, ...]
    most_points: int = 0
    growth: int = 2
    only_in_lists: bool = False
    mixes_orders: bool = False
    grouped: bool = True


class Solve(NamedTuple):
    """A solve at a given alpha. The reporter judges its precision on the host."""

    alpha: Reals | None  # None if it is the result
    scheme: str = "simultaneous"
    traces: bool = False  # whether those count too


class Job(NamedTuple, Generic[Output]):
    """The call `core(curves, penalty, *arguments)`, and how to report on it.

    Attributes:
        core: A pure, compiled function of arrays. If the job is never grouped, it may instead be
            one that calls several such in turn.
        arguments: Checked values, or members of `Later`. The curves among them are padded too.
        noise: The model that a criterion was given.
        solve: What the core solves, unless its statuses already judge the precision.
        errors: What to raise if there is only one curve, and it has such a status. The text may
            hold `{penalty}` and `{dtype}`.
        blame: Called on `INVALID` or `TOO_FEW_POINTS`. It raises if an argument is at fault.
        confirm: Decides on `EXTRAPOLATED`, if the core only suspects it.
        may_cut: Whether `max_gap` and `extrapolate` can be offered as a remedy.
        finish: Makes the result once the findings can be read, if its type depends on them.
        points: The caller's own curves and their grid, for a `Fit` to keep the step of `x`.
    """

    core: Callable[..., Outcome]
    curves: Curves
    penalty: Penalty
    arguments: tuple[PyTree, ...]
    ladder: Ladder | None = None
    noise: AbstractNoise | None = None
    solve: Solve | None = None
    errors: Mapping[Status, str] = {}
    blame: Callable[["Job", Outcome], None] | None = None
    confirm: Callable[[Curves, Array], Bool[Array, ""]] | None = None
    may_cut: bool = True
    finish: Callable[[Outcome], Output] = operator.attrgetter("result")
    points: tuple[Curves, Grid | None] | None = None
