"""The terms in which a verb says what its arguments and results are to a container."""

import enum
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from typing_extensions import TypeVar

from smoothax._arrays._tracing import as_key
from smoothax._interface._storage import Stored


class Role(enum.Enum):
    VALUES = enum.auto()  # the curves, or something in their shape and units
    PER_POINT = enum.auto()  # in their shape
    PER_CURVE = enum.auto()  # one number for each curve
    PER_PARAMETER = enum.auto()  # in their shape, with one more axis at the end
    POSITIONS = enum.auto()  # of their points; by default, their labels
    NEW_POSITIONS = enum.auto()  # on the same scale; these label the result


VALUES, PER_POINT, PER_CURVE, PER_PARAMETER, POSITIONS, NEW_POSITIONS = Role


class Verb(NamedTuple):
    """A public function, the function of arrays inside it, and what `verb` was told of them."""

    public: Callable[..., Any]
    on_arrays: Callable[..., Any]
    check: Callable[..., Any] | None  # if the driver runs it: what gives its job
    returns: Any
    needs_all: bool | Callable[..., str | None]
    joint: str
    roles: dict[str, Role]

    def named(self, role: Role) -> str:
        """The name of the argument with this role, or an empty one."""
        return next((name for name in self.roles if self.roles[name] is role), "")


class Convertible(Protocol):
    def __array__(self) -> Any: ...


class Labelled(Protocol):
    """A Series, a DataFrame or a DataArray, told apart from an array without an import."""

    @property
    def quantile(self) -> Any: ...


Plain = ArrayLike | Sequence[Any]
Numbers = Plain | Convertible | Labelled
Axis = Hashable  # an integer, None, or the name of a dimension
# `y: Like | Plain` solves this for a labelled container, and leaves the default for anything else.
Like = TypeVar("Like", bound=Labelled | Array, default=Array)
Held = TypeVar("Held", default=Any, covariant=True)  # so that a bare `Fit` is any fit


class Result(Stored):
    """A result of several arrays. `_roles` names the fields and methods that take labels.

    `_queries` are the methods that take arguments. They give a pair like `values`, another result,
    or draws, which take no labels.
    """

    _roles: ClassVar[dict[str, Role]]
    _queries: ClassVar[tuple[str, ...]] = ()

    def _unevaluated(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """For a lazy result, of which only this trace is known: its fields that have no role."""
        return {}

    def _of_chunk(self, arguments: dict[str, Any]) -> "Result":
        """For a lazy result: this one, as it reads beside the fields that are `_unevaluated`."""
        return self

    def _chosen_penalty(self) -> str:
        """The field, if any, whose penalty has strengths and a profile for each curve."""
        return ""

    def _placed(self, x: np.ndarray) -> "Result":
        """With the positions that its labels stand for, if it was stored without them."""
        return self

    def _labelled_like(self, values: Any, axis: int) -> Any:
        """How a pickle reaches the subclass with labels, which has no public name."""
        variants: list[Any] = type(self).__subclasses__()
        return next(c for c in variants if hasattr(c, "_reopen"))._reopen(self, values, axis)

    def _listed(self, *others: Any) -> "Results":
        """How a pickle reaches `Results`."""
        return Results([self, *others])


class Results(list):
    """A list of results, which also gives a list of any field or method: `results.values`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = [getattr(result, name) for result in self]
        if not all(map(callable, found)):
            return found

        def each(*args: object, **kwargs: object) -> list[object]:
            answers = [method(*args, **kwargs) for method in found]
            return Results(answers) if any(isinstance(a, Result) for a in answers) else answers

        return each

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> list[Array]:
        """Each result draws with a key of its own."""
        keys = jax.random.split(as_key(key), len(self))
        return [result.sample(own, shape) for result, own in zip(self, keys, strict=True)]

    def __reduce__(self) -> Any:
        return (operator.methodcaller("_listed", *self[1:]), (self[0],)) if self else (list, ())


jax.tree_util.register_pytree_node(Results, lambda r: (list(r), None), lambda _, r: Results(r))
