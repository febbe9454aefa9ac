"""`verb`: unwrap the containers, call a function of arrays, and put the labels back."""

import datetime
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smoothax._arrays._compile import Output, Params, with_own_settings
from smoothax._arrays._host import taken_over
from smoothax._arrays._tracing import is_traced
from smoothax._containers._advice import advise, is_even, warn_if_text
from smoothax._containers._container import NO_AXIS, Container
from smoothax._containers._contents import (
    has_zone,
    is_lazy,
    is_lazy_penalty,
    is_plain,
    is_table,
    loaded,
    numbers,
    positions,
)
from smoothax._containers._kinds import kind
from smoothax._containers._ragged import each, is_ragged
from smoothax._containers._results import labelled, labelled_type
from smoothax._containers._units import in_common_units, magnitude
from smoothax._interface._checks import check_nesting
from smoothax._interface._roles import (
    NEW_POSITIONS,
    PER_CURVE,
    POSITIONS,
    VALUES,
    Result,
    Role,
    Verb,
)
from smoothax._interface._storage import public
from smoothax._runtime._float64 import in_dtype_of

_SCALARS = {"max_gap", "scale"}  # that may have a unit


def verb(
    returns: Role | type[Result] | None = None,
    needs_all: bool | Callable[..., str | None] = False,
    joint: str = "",
    **roles: Role,
) -> Callable[[Callable[Params, Output]], Callable[Params, Output]]:
    """Make a public function of arrays, whose first argument is curves, take any container.

    Args:
        returns: The role of the result, or its class; None for a result that takes no labels.
        needs_all: Whether the verb needs all curves at once, and so refuses lazy ones. It may be a
            function of the arguments, which describes the one to blame or gives None.
        joint: The argument, if any, that makes one choice for all curves when it is true.
        roles: Of the other arguments that may be labelled, by name.
    """
    if isinstance(returns, type):
        labelled_type(returns)  # a pickle may need it before any call

    def decorate(function: Callable[Params, Output]) -> Callable[Params, Output]:
        signature = inspect.signature(function)

        @with_own_settings
        @functools.wraps(function)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Output:
            if is_plain(*args, *kwargs.values()):
                return on_arrays(*args, **kwargs)
            arguments = _by_name(signature, args, kwargs)
            if arguments is None:  # Python's own error names the function, unlike that of `bind`
                return function(*args, **kwargs)
            return _call(described, arguments)

        check = getattr(function, "_check", None)
        on_arrays = function if check else _waiting(function)
        described = Verb(call, on_arrays, check, returns, needs_all, joint, roles)
        return public(call)

    return decorate


def _by_name(
    signature: inspect.Signature, args: tuple[object, ...], kwargs: dict[str, object]
) -> dict[str, object] | None:
    """All arguments, with their defaults; or None if they do not fit the signature."""
    try:
        bound = signature.bind(*args, **kwargs)
    except TypeError:
        return None
    bound.apply_defaults()
    return dict(bound.arguments)


def _waiting(function: Callable[Params, Output]) -> Callable[Params, Output]:
    """JAX reads a NumPy array where it lies, so its owner must not get it back before that ends.

    The driver's read of the statuses does the same for the verbs that it runs.
    """

    def call(*args: Params.args, **kwargs: Params.kwargs) -> Output:
        result = function(*args, **kwargs)
        borrowed = any(isinstance(a, np.ndarray) for a in (*args, *kwargs.values()))
        return jax.block_until_ready(result) if borrowed and not is_traced(result) else result

    return call


def _call(verb: Verb, arguments: dict[str, Any]) -> Any:
    for name, value in arguments.items():
        check_nesting(value, name)
    first = next(iter(arguments))
    if is_ragged(arguments[first]):
        has_one_result = verb.returns is None
        return each(verb, in_common_units(verb, arguments) if has_one_result else arguments)
    arguments = in_common_units(verb, arguments)
    curves = arguments[first]
    arguments |= {name: magnitude(arguments[name]) for name in arguments.keys() & _SCALARS}
    x, at = (arguments.get(verb.named(role)) for role in (POSITIONS, NEW_POSITIONS))
    if x is not None and at is not None and has_zone(x) != has_zone(at):
        raise ValueError("`x` and `at` must both have a time zone, or neither.")
    module = kind(curves)
    container = module and module.container(curves, arguments.get("axis", NO_AXIS), first)
    if module is None and is_table(curves):
        raise TypeError(
            f"`{first}` is a {type(curves).__name__}, a kind of table that smoothax does not know. "
            "Convert it to pandas or polars, or pass an array and its `axis`."
        )
    if container is None or not is_lazy(container.data):
        arguments |= {name: loaded(a) for name, a in arguments.items() if is_lazy_penalty(a)}
    if container is None:
        for name, role in {first: VALUES, **verb.roles}.items():
            read = positions if role in (POSITIONS, NEW_POSITIONS) else numbers
            arguments[name] = read(arguments[name], name)
        return verb.on_arrays(**arguments)

    for name, role in verb.roles.items():
        if role is not NEW_POSITIONS and arguments[name] is not None:
            arguments[name] = container.argument(arguments[name], name, role)
    index = _place(verb, container, arguments)
    try:
        return _run(verb, container, arguments, index)
    except (TypeError, ValueError) as error:
        if x is None and arguments.get("x") is not None and "`x`" in str(error):
            error.add_note(
                f"Here `x` is the labels along `{first}`. To count the points as evenly spaced "
                f"whatever their labels, pass `x=range({len(container.index)})`."
            )
        raise


def _run(verb: Verb, container: Container, arguments: dict[str, Any], index: Any) -> Any:
    first, at = next(iter(arguments)), verb.named(NEW_POSITIONS)
    if at and np.ndim(arguments[at]) == 0:
        verb = verb._replace(returns=PER_CURVE)
    if is_lazy(container.data):
        from smoothax._containers._lazy_call import lazily

        return lazily(verb, container, arguments, index)

    if "axis" in arguments:
        arguments |= {first: container.data, "axis": container.axis}
    else:
        arguments[first] = np.moveaxis(container.data, container.axis, -1)
    call = functools.partial(verb.on_arrays, **arguments)
    result = call() if is_traced(arguments) else in_dtype_of(container.data, call)
    if verb.returns is None or is_traced(result):  # no container can hold a tracer
        return result
    if isinstance(verb.returns, Role):
        return container.label(taken_over(result, container.data), verb.returns, index)
    return labelled(result, container)


def _place(verb: Verb, container: Container, arguments: dict[str, Any]) -> Any:
    """Fill in `x` from the labels, and put `at` on its scale. Returns the labels of `at`."""
    x_name, at_name = verb.named(POSITIONS), verb.named(NEW_POSITIONS)
    at, new = arguments.get(at_name), None
    by_labels = container.index is not None and arguments.get(x_name) is None
    if at is not None:
        batch = set(getattr(container, "batch", ()))
        if np.ndim(at) > 1 or batch.intersection(getattr(at, "dims", ())):
            raise ValueError(
                "For labelled or lazy curves, `at` must be shared: a scalar or a vector. For "
                "positions per curve, pass `values.to_numpy()` and `x`."
            )
        if container.labelled and not is_traced(at):
            from smoothax._containers._index import new_labels

            new = new_labels(container.index if by_labels else None, at)
        arguments[at_name] = positions(at if new is None else new, at_name)

    if by_labels:
        from smoothax._containers._index import grid

        period = getattr(arguments.get("penalty"), "period", None)
        x, placed = grid(container.index, new, isinstance(period, datetime.timedelta))
        if new is not None:
            arguments[at_name] = placed
        if "unit" in arguments:  # which only a derivative has
            warn_if_text(container.index)
        if x is not None and x_name:
            advise(container, x, arguments)
            arguments[x_name] = container.argument(x, x_name, POSITIONS)
        elif x is not None and not is_even(x):
            raise ValueError(
                f"`{verb.public.__name__}` needs evenly spaced points, and the labels along the "
                "curves are not. Reindex them onto a regular grid, with NaN in the gaps. To count "
                "the points as even all the same, pass a plain array."
            )
    if new is not None and np.ndim(at) == 0:  # pyright: ignore[reportArgumentType]
        arguments[at_name] = arguments[at_name][0]
    return new
