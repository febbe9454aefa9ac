"""A bound on the compiled programs that are kept.

JAX keeps thousands for each function. One of `fit`'s holds tens of megabytes and hundreds of memory
mappings, so a loop over new shapes would run out of one or the other.
"""

from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

_BUDGET = 100_000  # equations: about a gigabyte
_holders: set[Any] = set()
_spent = 0


def charge(equations: int) -> None:
    global _spent
    _spent += equations


def note(holder: Any, equations: int) -> None:
    """Count a new program of this holder's. Past the budget, forget them all."""
    global _spent
    _holders.add(holder)
    charge(equations)
    if _spent > _BUDGET:
        _spent = 0
        for each in list(_holders):
            each.clear_cache()


def size(jaxpr: ClosedJaxpr | Jaxpr) -> int:
    return sum(1 + sum(map(size, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns)
