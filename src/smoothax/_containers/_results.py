"""Results whose arrays are labelled, or lazy."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import numpy as np

from smoothax._arrays._tracing import is_traced, known
from smoothax._containers._advice import warn_if_text
from smoothax._containers._container import Container
from smoothax._containers._contents import is_lazy, is_lazy_penalty
from smoothax._containers._kinds import kind
from smoothax._interface._roles import Numbers, Result
from smoothax._interface._status import Status
from smoothax._interface._storage import on_set
from smoothax._interface._summaries import summarising
from smoothax._runtime._float64 import in_dtype_of
from smoothax._selection._derivative import Derivative
from smoothax._uncertainty._asking import as_level
from smoothax._uncertainty._likelihoods import LIKELIHOODS

Part = str | tuple[str, int]  # the name of a value, or that and the index of one of its leaves
_MOST_NAMED = 4  # curves, in a repr


@dataclasses.dataclass(frozen=True, eq=False)
class _Labels:
    """The container of a result, and the plain result that its labelled fields were made from."""

    container: Container
    source: Result


def labelled(plain: Result, container: Container) -> Any:
    found, roles = dict(vars(plain)), plain._roles
    held = (name for name in roles if found.get(name) is not None)
    found |= {name: container.label(found[name], roles[name]) for name in held}
    return labelled_type(type(plain))(**found, _plain=plain, _labels=_Labels(container, plain))


def _follow_leaves(result: Any, labels: object) -> object:
    """Label anew a result whose plain arrays were replaced, as by loading a leaf file.

    A container is no array to Equinox, so such a file holds only the plain result.
    """
    if not isinstance(labels, _Labels):
        return labels
    (new, tree), (old, before) = map(jax.tree.flatten, (result._plain, labels.source))
    if tree != before or all(a is b for a, b in zip(new, old, strict=True)) or is_traced(new):
        return labels
    for k, (a, b) in enumerate(zip(new, old, strict=True)):
        if eqx.is_array(b) and not (eqx.is_array(a) and a.shape == b.shape):
            return labels
        new[k] = a.astype(b.dtype) if type(a) is type(b) is np.ndarray else a
    fresh = labelled(tree.unflatten(new), labels.container)
    vars(result).update(vars(fresh))
    return fresh._labels


@functools.cache
def labelled_type(base: Any) -> type:
    """The subclass of a result that holds labelled fields, beside the plain result."""

    class Labelled(base):
        _plain: Any
        _labels: _Labels

        @summarising
        def __repr__(self) -> str:
            return repr(self._plain) + _marked(self._plain, self._labels.container)

        def __reduce__(self) -> tuple[object, ...]:
            own = {name: getattr(self, name) for name in vars(self._plain) if name[0] != "_"}
            axis = self._labels.container.stored_axis
            return operator.methodcaller("_labelled_like", self.values, axis), (self._plain,), own

        @staticmethod
        def _reopen(plain: Result, values: Numbers, axis: int) -> Result:
            return labelled(plain, kind(values).container(values, axis, "values"))

    def method(self: Labelled, name: str, *args: object, **kwargs: object) -> Numbers:
        call = functools.partial(getattr(self._plain, name), *args, **kwargs)
        array = in_dtype_of(self._plain.values, call)
        return self._labels.container.label(array, base._roles[name])

    def query(self: Labelled, name: str, *args: object, **kwargs: object) -> object:
        container, plain = self._labels.container, self._plain
        if name == "derivative":
            plain = _with_labels_as_x(plain, container)
            if not plain._design.has_x:
                warn_if_text(container.index)
        call = functools.partial(getattr(plain, name), *args, **kwargs)
        found = call() if is_traced(args, kwargs) else in_dtype_of(self._plain.values, call)
        if name == "sample" or is_traced(found):  # no container can hold a tracer
            return found
        if isinstance(found, Result):
            return labelled(found, container)
        return tuple(container.label(edge, base._roles["values"]) for edge in found)

    on_set(Labelled, _follow_leaves, "_labels")
    return _with_methods(Labelled, base, method, query)


def _marked(plain: Result, container: Container) -> str:
    """A line with the labels of a few curves that are not `OK`, with `AT_BOUND` ones last."""
    status, axes = known(getattr(plain, "status", None)), container.curve_labels()
    if status is None or not axes or status.shape != tuple(map(len, axes)) or not status.any():
        return ""
    places = np.argwhere(status)
    places = places[np.argsort(status[status != 0] == Status.AT_BOUND, kind="stable")]
    names = []
    for place in places[:_MOST_NAMED]:
        labels = (str(axis[k]) for axis, k in zip(axes, place, strict=True))
        names.append(f"{'/'.join(labels)} ({Status(status[*place]).name})")
    return f"\n  marked   {', '.join(names)}" + (", ..." if len(places) > len(names) else "")


def _with_labels_as_x(plain: Any, container: Container) -> Any:
    """For a fit that was stored without its step. Labels that only count the points say nothing."""
    if container.index is None or not plain._design.lacks_step:
        return plain
    from smoothax._containers._index import grid

    x = grid(container.index)[0]
    return plain if x is None else plain._placed(x)


@functools.cache
def lazy_type(base: Any) -> type:
    """The subclass of a result whose arrays are dask's, as are those that its methods return.

    It is a dask collection itself. Once it is computed, its methods compute when they are called.
    """
    import dask.array as da
    from dask.base import compute, is_dask_collection
    from dask.highlevelgraph import HighLevelGraph

    def parts(self: object) -> dict[Part, da.Array]:
        """The fields, and the leaves of penalties, that are not yet computed."""
        found: dict[Part, Any] = {k: a for k, a in vars(self).items() if is_dask_collection(a)}
        for name, value in vars(self).items():
            leaves = jax.tree.leaves(value) if is_lazy_penalty(value) else []
            found |= {(name, k): leaf for k, leaf in enumerate(leaves) if is_lazy(leaf)}
        return found

    class Lazy(base):
        _methods: dict[str, da.Array]
        _rerun: Any = eqx.field(default=None, kw_only=True)  # a `Rerun`, unless stored without one
        __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)
        # Under `array.query-planning` the parts' graphs come optimised.
        __dask_optimize__ = staticmethod(
            getattr(da.Array, "__dask_optimize__", lambda g, _, **__: g)
        )

        def __dask_graph__(self) -> HighLevelGraph | None:
            graphs = [part.__dask_graph__() for part in parts(self).values()]
            return HighLevelGraph.merge(*graphs) if graphs else None

        def __dask_keys__(self) -> list[object]:
            return [part.__dask_keys__() for part in parts(self).values()]

        def __dask_postcompute__(self) -> tuple[Callable[..., Result], tuple[()]]:
            steps = {name: part.__dask_postcompute__() for name, part in parts(self).items()}
            return functools.partial(_computed, self, steps), ()

        def __dask_postpersist__(self) -> tuple[Callable[..., Result], tuple[()]]:
            steps = {name: part.__dask_postpersist__() for name, part in parts(self).items()}
            return functools.partial(_persisted, self, steps), ()

        def __repr__(self) -> str:
            if not parts(self):
                return base.__repr__(self)
            return f"{base.__name__} of shape {self.values.shape}, not yet computed"

        def __reduce__(self) -> tuple[object, ...]:
            return _new_lazy, (base,), vars(self)

    def method(self: Lazy, name: str) -> da.Array | Numbers:
        return self._methods[name] if parts(self) else self._methods[name].compute()

    def query(self: Lazy, name: str, *args: object, **kwargs: object) -> object:
        if self._rerun is None:
            return _stored_band(self, name, *args, **kwargs)
        if name == "derivative" and not (self._design.has_x or "x" in self._rerun.task.names):
            warn_if_text(self._rerun.container.index)
        found = self._rerun.query(name, *args, **kwargs)
        return found if parts(self) else compute(found)[0]

    return _with_methods(Lazy, base, method, query)


def _stored_band(lazy: Any, name: str, *args: Any, **kwargs: Any) -> object:
    """What a lazy fit can do with its standard errors alone."""
    level = args[0] if args else kwargs.pop("level", 0.95)
    if name != "band" or len(args) > 1 or any(kwargs.values()):
        raise ValueError(
            "This lazy result was stored with only what `stderr()` and a pointwise `band` need. "
            "Fit the curves again."
        )
    quantile = NormalDist().inv_cdf(0.5 + float(as_level(level)) / 2)
    return LIKELIHOODS[lazy.likelihood].interval(lazy.values, quantile * lazy.stderr())


def with_part(values: dict[str, object], key: Part, part: object) -> dict[str, object]:
    """`values` with one replaced: by its name, or a leaf of it by its name and the leaf's index."""
    if isinstance(key, str):
        return values | {key: part}
    name, index = key
    leaves, tree = jax.tree.flatten(values[name])
    return values | {name: tree.unflatten([*leaves[:index], part, *leaves[index + 1 :]])}


def _computed(lazy: Result, steps: dict[Part, tuple], chunks: list[object]) -> Result:
    fields = dict(vars(lazy))
    for (key, (finish, args)), chunk in zip(steps.items(), chunks, strict=True):
        fields = with_part(fields, key, finish(chunk, *args))
    return type(lazy)(**fields)


def _persisted(lazy: Result, steps: dict[Part, tuple], graph: object, **options: object) -> Result:
    fields = dict(vars(lazy))
    for key, (rebuild, args) in steps.items():
        fields = with_part(fields, key, rebuild(graph, *args, **options))
    return type(lazy)(**fields)


def _new_lazy(base: type) -> Result:
    return object.__new__(lazy_type(base))


def _with_methods(
    cls: type, base: type[Result], method: Callable[..., object], query: Callable[..., object]
) -> type:
    cls.__name__ = cls.__qualname__ = cls.__name__ + base.__name__
    for name in base._roles.keys() - base.__dataclass_fields__.keys():
        setattr(cls, name, functools.partialmethod(method, name))
    for name in base._queries:
        setattr(cls, name, functools.partialmethod(query, name))
    return cls


labelled_type(Derivative)  # no verb returns one, and a pickle may need it before any call
