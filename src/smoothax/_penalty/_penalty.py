"""`Penalty`, its checks, its rows and stages, and its spectrum."""

import datetime
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import is_traced
from smoothax._interface._checks import (
    as_real,
    checked,
    flag,
    non_negative,
    one_of,
    positive,
    scalar,
)
from smoothax._interface._roles import Numbers
from smoothax._interface._storage import Stored, public, replaced, widening
from smoothax._interface._summaries import brief
from smoothax._noise import AbstractNoise, White, check_noise
from smoothax._penalty._stencils import FAMILIES, MAX_ORDER, check_order, half_width, quotients

Profile = Numbers | Mapping[int, Numbers] | None
Period = float | datetime.timedelta | np.timedelta64 | None
_WHITE = White()


@jax.tree_util.register_static
class Endpoint(float):
    """An `eta` of exactly 0 or 1 that is no leaf, so that the unused half is never built."""


class Row(NamedTuple):
    """One kind of difference in a penalty: a row of the stacked operator, slid along the curve."""

    term: int  # which of the penalty's orders it belongs to
    order: int
    width: int  # one less than its number of taps
    adapted: bool


@public
@widening("strengths", "eta", "profile")
class Penalty(Stored):
    """The penalty Σ_r strengths_r [(1 − eta) DᵀD + eta D̄ᵀD̄] over some orders r.

    D takes conventional differences of order r. D̄ slides the stencil of order r that is adapted to
    `noise`; see `stencils`. One adapted order alone is blind to some frequencies, which it passes
    at any alpha. Mix orders or take `eta < 1`, and check with `response`.

    Args:
        orders: An order from 1 to 6, or several.
        strengths: One per order, at least 0. The default is 1 for each. Leading axes, if any,
            give each curve of a batch its own.
        noise: The noise that the stencils are adapted to.
        eta: From 0 (conventional) to 1 (adapted); one value, or one per curve. The Python numbers 0
            and 1 are static, which saves the unused half. To differentiate there, pass an array.
        family: The rule for the stencils' windows, `"mizuta"` or `"minimal"`.
        profile: How the strength varies along the curve: a value of at least 0 for each point of
            `y`. Each difference's strength is multiplied by the profile at its centre, or by the
            mean of the two middle values. The points are on its last axis, whatever a verb's `axis`
            is, and leading axes are as for `strengths`. To differ by order, pass `{order: array}`;
            an order that is left out is flat.
        periodic: Whether the first point follows the last, one step later, as in a yearly cycle.
            Do not repeat it at the end. This needs an even grid, and a profile above 0.
        period: Makes it periodic, with this period in the units of `x`, or in points. For dates it
            is a duration, or a number of their shortest steps. Positions are folded onto a ring
            with the step of `x`, and those with no row are gaps. If that step does not divide the
            period, each goes to the nearest point of a ring of at least 256. Alpha refers to the
            ring's step. It is static, and `x` must not be traced.

    Examples:
        >>> import smoothax as sx
        >>> sx.Penalty((1, 2, 3), strengths=(0.1, 1, 10), noise=sx.AR1(0.6))
        Penalty(orders=(1, 2, 3), strengths=[0.1, 1, 10], noise=AR1(rho=0.6), eta=1)
    """

    orders: tuple[int, ...] = eqx.field(static=True)
    strengths: Float[Array | np.ndarray, "*batch orders"]
    noise: AbstractNoise
    eta: Any
    family: str = eqx.field(static=True)
    profile: Any = None
    periodic: bool = eqx.field(default=False, static=True)
    period: float | datetime.timedelta | None = eqx.field(default=None, static=True)

    def __init__(
        self,
        orders: int | Iterable[int],
        *,
        strengths: Numbers | None = None,
        noise: AbstractNoise = _WHITE,
        eta: Numbers = 1.0,
        family: str = "mizuta",
        profile: Profile = None,
        periodic: bool = False,
        period: Period = None,
    ) -> None:
        self.orders = _check_orders(orders)
        self.strengths = _check_strengths(strengths, len(self.orders))
        check_noise(noise)
        # Python floats would be static under `compiled`, and recompile for each new value.
        self.noise = jax.tree.map(lambda v: np.float64(v) if isinstance(v, float) else v, noise)
        fixed = isinstance(eta, int | float) and eta in (0, 1)
        self.eta = Endpoint(eta) if fixed else _stored(eta, _check_eta(eta))  # pyright: ignore[reportArgumentType]
        one_of(family, FAMILIES, "family")
        self.family = family
        self.period = _check_period(period)
        self.periodic = flag(periodic, "periodic") or period is not None
        self.profile = _check_profile(profile, self.orders, self.periodic)

    @with_own_settings
    def response(self, frequency: Numbers, alpha: Numbers = 1.0) -> Float[Array, "..."]:
        """The factor by which `smooth` scales a sinusoid, far from the ends and with unit weights.

        It is 1 / (1 + alpha Σ_r strengths_r |ŵ_r(2π frequency)|²), with ŵ the Fourier transform of
        the taps. That is for the simultaneous scheme; for the sequential one, multiply the
        responses of the single orders. A penalty with a `profile` has no single response, and is
        refused: take it without, and multiply `alpha` by the profile at the point of interest.

        Args:
            frequency: Cycles per point, from 0 to 0.5. It is 1 / period.
            alpha: The overall strength. It broadcasts against `frequency`.

        Examples:
            >>> import smoothax as sx
            >>> print(f"{sx.whittaker(2).response(1 / 40, alpha=1600):.2f}")
            0.51
            >>> print(f"{sx.Penalty(2).response(1 / 3, alpha=1600):.2f}")  # a blind frequency
            1.00
        """
        power = spectrum(self, jnp.asarray(as_real(frequency, "frequency")))
        return 1 / (1 + jnp.asarray(non_negative(alpha, "alpha"), power.dtype) * power)

    def __getstate__(self) -> Mapping[str, object]:
        """A static `eta` is stored as a string, since a float would load as a leaf."""
        return vars(self) | ({"eta": str(self.eta)} if isinstance(self.eta, Endpoint) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        static = isinstance(state["eta"], str)
        super().__setstate__(state | ({"eta": Endpoint(state["eta"])} if static else {}))

    def __repr__(self) -> str:
        parts = [f"orders={self.orders}", f"strengths={brief(self.strengths, 4)}"]
        parts += [] if is_conventional(self) else [f"noise={self.noise!r}"]
        parts += [f"eta={brief(self.eta, 4)}"]
        parts += [] if self.family == "mizuta" else [f"family={self.family!r}"]
        parts += [] if self.profile is None else [f"profile={eqx.tree_pformat(self.profile)}"]
        if self.periodic:
            parts += ["periodic=True" if self.period is None else f"period={self.period!r}"]
        return f"Penalty({', '.join(parts)})"


@public
def whittaker(
    order: int = 2, *, profile: Profile = None, periodic: bool = False, period: Period = None
) -> Penalty:
    """The conventional penalty ‖Δʳz‖² of Whittaker and Henderson: `Penalty(order, eta=0)`.

    Order 2 gives the Hodrick–Prescott filter. A `profile` varies the strength along the curve, and
    `periodic` or a `period` joins its ends, as `Penalty` describes.

    Examples:
        >>> import smoothax as sx
        >>> sx.whittaker(3)
        Penalty(orders=(3,), strengths=[1], eta=0)
    """
    orders = _check_orders(order, "order")
    return Penalty(orders, eta=0, profile=profile, periodic=periodic, period=period)


def check_penalty(penalty: object) -> None:
    if not isinstance(penalty, Penalty):
        got = "an array: positions go in `x=`" if getattr(penalty, "ndim", 0) else repr(penalty)
        raise TypeError(
            "`penalty` must be a `Penalty`, such as `sx.whittaker(2)` or `sx.Penalty((1, 2, 3))`. "
            f"Got {got}."
        )


def recheck_penalty(penalty: Penalty) -> None:
    """Raise if a penalty that gave NaN is to blame: its leaves can be changed after the checks."""
    if not is_traced(penalty):
        non_negative(penalty.strengths, "strengths")
        _check_eta(penalty.eta)
        _check_profile(penalty.profile, penalty.orders, penalty.periodic)
        if not is_conventional(penalty):
            quotients(penalty.noise, max(penalty.orders), penalty.family)


def is_conventional(penalty: Penalty) -> bool:
    return isinstance(eta := penalty.eta, Endpoint) and eta == 0


def rows_of(penalty: Penalty) -> tuple[Row, ...]:
    kinds = (bool(eta),) if isinstance(eta := penalty.eta, Endpoint) else (False, True)
    return _rows(penalty.orders, kinds, penalty.family)


@functools.cache
def _rows(orders: tuple[int, ...], kinds: tuple[bool, ...], family: str) -> tuple[Row, ...]:
    return tuple(
        Row(term, order, 2 * half_width(order, family) if adapted else order, adapted)
        for term, order in enumerate(orders)
        for adapted in kinds
    )


def width_of(penalty: Penalty) -> int:
    """One less than the number of taps of the widest stencil."""
    return max(row.width for row in rows_of(penalty))


def profile_of(penalty: Penalty, order: int) -> Any:
    """The profile of one order, or None if it is flat."""
    return penalty.profile.get(order) if isinstance(penalty.profile, dict) else penalty.profile


def stages(penalty: Penalty) -> list[tuple[int, Penalty]]:
    """The sequential scheme's single-order penalties, from the highest order, with their terms."""
    terms = sorted(range(len(penalty.orders)), key=lambda term: -penalty.orders[term])
    orders, strengths = penalty.orders, penalty.strengths[..., None]

    def stage(term: int) -> Penalty:
        order, own = orders[term], strengths[..., term, :]
        return replaced(penalty, orders=(order,), strengths=own, profile=profile_of(penalty, order))

    return [(term, stage(term)) for term in terms]


def spectrum(penalty: Penalty, frequency: Float[Array, "..."]) -> Float[Array, "..."]:
    """Σ_r strengths_r |ŵ_r|² at `frequency`, in cycles per point."""
    if penalty.profile is not None:
        raise ValueError(
            "A penalty with a `profile` damps each part of the curve differently. Use the same "
            "penalty without it: at a point, that has the strength alpha times the profile there."
        )
    dtype, total = frequency.dtype, jnp.zeros_like(frequency)
    terms = zip(
        rows_of(penalty), row_quotients(penalty, dtype), row_shares(penalty, dtype), strict=True
    )
    for row, quotient, share in terms:
        lags = (np.arange(len(quotient)) - (len(quotient) - 1) / 2).astype(dtype)
        wave = jnp.sum(quotient * jnp.cos(2 * np.pi * frequency[..., None] * lags), axis=-1)
        total += share * wave**2 * (2 * jnp.sin(np.pi * frequency)) ** (2 * row.order)
    return total


def row_quotients(penalty: Penalty, dtype: DTypeLike) -> list[Reals]:
    """Each row's coefficients on the translates of its conventional difference."""
    adapted = ()
    if not is_conventional(penalty):
        adapted = quotients(penalty.noise, max(penalty.orders), penalty.family)
    return [
        adapted[row.order].astype(dtype) if row.adapted else np.ones(1, dtype)
        for row in rows_of(penalty)
    ]


def row_shares(penalty: Penalty, dtype: DTypeLike) -> list[Array]:
    """What each row is multiplied by when alpha is 1."""
    strengths = jnp.asarray(non_negative(penalty.strengths, "strengths"), dtype)
    if isinstance(penalty.eta, Endpoint):
        return [strengths[..., row.term] for row in rows_of(penalty)]
    eta = jnp.asarray(_check_eta(penalty.eta), dtype)
    return [strengths[..., r.term] * (eta if r.adapted else 1 - eta) for r in rows_of(penalty)]


def _check_orders(orders: Any, name: str = "orders") -> tuple[int, ...]:
    several = isinstance(orders, Iterable) and getattr(orders, "ndim", 1) > 0
    given = tuple(itertools.islice(orders, MAX_ORDER + 1)) if several else (orders,)
    if any(isinstance(order, int | np.integer) and not 1 <= order <= MAX_ORDER for order in given):
        raise ValueError(f"`{name}` must be from 1 to {MAX_ORDER}. Got {orders}.")
    given = tuple(check_order(order, name) for order in given)
    if not given or len(set(given)) < len(given):
        raise ValueError(f"`{name}` must name at least one order, and none twice. Got {orders}.")
    return given


def _check_strengths(strengths: Any, count: int) -> Reals:
    if strengths is None:
        return np.ones(count)
    array = _stored(strengths, non_negative(strengths, "strengths"))
    array = array.reshape(1) if array.ndim == 0 else array
    if array.shape[-1] != count:
        raise ValueError(
            f"`strengths` must have one entry for each of the {count} orders, along its last axis. "
            f"Got shape {np.shape(strengths)}."
        )
    return array


def _check_profile(profile: object, orders: tuple[int, ...], periodic: bool) -> Any:
    def check(given: object) -> Reals:
        array = _stored(given, non_negative(given, "profile"))
        if array.ndim == 0:
            raise ValueError(
                "`profile` must have a value for each point, along its last axis. Got a scalar: "
                "put that in `alpha` or `strengths`."
            )
        message = "With `periodic=True`, `profile` must be above 0. Use a small value."
        return checked(array, lambda v: v > 0, message) if periodic else array

    if not isinstance(profile, Mapping):
        return None if profile is None else check(profile)
    if not all(isinstance(key, int | np.integer) and key in orders for key in profile):
        raise ValueError(
            f"The keys of `profile` must be among the penalty's orders, {orders}. "
            f"Got {tuple(profile)}."
        )
    return {int(order): check(profile[order]) for order in sorted(profile)}


def _check_period(period: Any) -> float | datetime.timedelta | None:
    if period is None:
        return None
    if isinstance(period, datetime.timedelta | np.timedelta64):
        length = float(np.timedelta64(period).astype("m8[us]") / np.timedelta64(1, "s"))
        return datetime.timedelta(seconds=positive(np.array(length), "period").item())
    if is_traced(period) or isinstance(period, bool) or hasattr(period, "to"):  # as a quantity has
        raise TypeError(f"`period` must be a plain, static number or duration. Got {period!r}.")
    positive(scalar(period, "period"), "period")
    return float(period)


def _check_eta(eta: Numbers) -> Reals:
    return checked(as_real(eta, "eta"), lambda v: (v >= 0) & (v <= 1), "`eta` must be from 0 to 1.")


def _stored(given: object, valid: Reals) -> Reals:
    """Host values are copied with all their digits, and follow a later switch to float64."""
    return valid if isinstance(valid, jax.Array) else np.array(given, np.float64)
