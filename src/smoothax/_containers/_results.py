"""Results whose arrays are labelled, or lazy."""

import functools
import operator
from typing import Any

from smoothax._containers._container import Container
from smoothax._containers._kinds import kind
from smoothax._roles import Result


def labelled(plain: Result, container: Container) -> Any:
    found, roles = dict(vars(plain)), plain._roles
    found |= {name: container.label(found[name], roles[name]) for name in roles if name in found}
    return labelled_type(type(plain))(**found, _plain=plain, _container=container)


@functools.cache
def labelled_type(base: Any) -> Any:
    """The subclass of a result that holds labelled fields, beside the plain result."""

    class Labelled(base):
        _plain: Any
        _container: Any

        def __repr__(self) -> str:
            return repr(self._plain)

        def __reduce__(self) -> Any:
            own = {name: getattr(self, name) for name in vars(self._plain) if name[0] != "_"}
            reopen = operator.methodcaller("_labelled_like", self.values, self._container.axis)
            return reopen, (self._plain,), own

        @staticmethod
        def _reopen(plain: Result, values: Any, axis: int) -> Any:
            return labelled(plain, kind(values).container(values, axis, "values"))

    def method(self: Any, name: str) -> Any:
        return self._container.label(getattr(self._plain, name)(), base._roles[name])

    return _with_methods(Labelled, base, method)


@functools.cache
def lazy_type(base: Any) -> Any:
    """The subclass of a result whose arrays are dask's, as are those that its methods return."""

    class Lazy(base):
        _methods: dict[str, Any]

        def __repr__(self) -> str:
            return f"{base.__name__} of shape {self.values.shape}, not yet computed"

        def __reduce__(self) -> Any:
            return _new_lazy, (base,), vars(self)

    return _with_methods(Lazy, base, lambda self, name: self._methods[name])


def _new_lazy(base: Any) -> Any:
    return object.__new__(lazy_type(base))


def _with_methods(cls: Any, base: Any, method: Any) -> Any:
    cls.__name__ = cls.__qualname__ = cls.__name__ + base.__name__
    for name in base._roles.keys() - base.__dataclass_fields__.keys():
        setattr(cls, name, functools.partialmethod(method, name))
    return cls
