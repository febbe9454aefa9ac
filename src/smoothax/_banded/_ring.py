"""Periodic systems, as open ones under a constraint.

Put p points of no weight before the curve. The rows that wrap are then ordinary rows of an open
system A₀, and the new points must equal the last p: C z = 0, with C the last state less the first.
Conditioning the Gaussian on that takes away a matrix of rank p,

    A⁻¹ = A₀⁻¹ − Lᵀ L,    L = G^(−½) C A₀⁻¹,    G = C A₀⁻¹ Cᵀ,

and det A = det A₀ det G. C is written in differences, so that a stiff system costs G no digits.
The new points go in front, where back substitution ends, so that a slack one costs L none.

Each function here stands in for the primitive of its name, and passes an open system on to it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smoothax._arrays import _loops
from smoothax._arrays._linalg import matmul, product, square_root
from smoothax._arrays._shapes import Curve
from smoothax._arrays._tracing import anywhere
from smoothax._banded import _sweeps, _turning
from smoothax._banded._rules import _inverse, _products, _solve
from smoothax._banded._rules._inverse import Inverse
from smoothax._banded._system import System, Toeplitz

Function = TypeVar("Function", bound=Callable[..., object])
Columns = Float[Array, "p d"]


class _Ring(NamedTuple):
    """A periodic system, taken apart.

    Attributes:
        plain: What is left without the rows that wrap.
        unrolled: A₀.
        loadings: L, at the curve's own points.
        whitening: G^(−½).
        cut: The caller's point that comes first in all of these, if the ring was turned.
    """

    plain: System
    unrolled: System
    loadings: Columns
    whitening: Float[Array, "p p"]
    cut: _turning.Cut | None

    @staticmethod
    def of(system: System) -> "_Ring":
        plain, cut = _with_some_strength(system.replace(periodic=False)), None
        if not system.is_uniform:
            cut, plain = _turning.best_cut(system), plain.folded()
            weights, profile = jax.tree.map(
                lambda a: jnp.roll(a, -cut, -1), (plain.weights, plain.profile)
            )
            plain = plain.replace(weights=weights, profile=profile)
        unrolled, p = _unrolled(plain), system.width

        def column(_: None, unit: Array) -> tuple[None, tuple[Array, Array, Array]]:
            states = _solve.apply_inverse(unrolled, _forces(unrolled, unit), states=True)
            return None, (states[0, p:], states[:p, -1], states[:p, p - 1])

        columns, last, first = _loops.scan(column, None, jnp.eye(p, dtype=system.rows.dtype))[1]
        sizes = lax.stop_gradient(jnp.abs(jnp.diag(last)) + jnp.abs(jnp.diag(first)))
        whitening = _whitening(last - first, sizes)
        return _Ring(plain, unrolled, product(whitening, columns), whitening, cut)

    @property
    def weights(self) -> Curve:
        return self.plain.masked(self.plain.weights)

    def turned(self, values: Float[Array, "*lead d"], by: int = -1) -> Float[Array, "*lead d"]:
        """From the caller's order, or with `by=1` back to it."""
        return values if self.cut is None else jnp.roll(values, by * self.cut, -1)

    def padded(self, values: Curve) -> Curve:
        return jnp.pad(values, (self.plain.width, 0))

    def solve(self, y: Curve) -> tuple[Curve, Float[Array, " p"]]:
        """A⁻¹ W y; and L W y, which is how far the open curve is from closing."""
        if len(self.plain.spans) == 1:  # any curve continues at no cost, which spares a copy
            values = _solve.solve(self.plain, y)
        else:
            values = _solve.solve(self.unrolled, self.padded(y))[-len(y) :]
        if len(self.plain.weights) > 1:
            y = self.plain.observed(y)
        # L W 1 is 0. Its rounding is taken back, or a high level would magnify that.
        forms, level = self.weights * self.loadings, jnp.nan_to_num(lax.stop_gradient(values[0]))
        mismatch = matmul(forms, y) - level * forms.sum(-1)
        return values - sum(map(jnp.multiply, mismatch, self.loadings)), mismatch

    def apply(self, force: Curve) -> Curve:
        """A⁻¹ force."""
        moved = _solve.apply_inverse(self.unrolled, self.padded(force)[None])[0, -len(force) :]
        return moved - product(product(self.loadings, force), self.loadings)

    def closed(self, states: Float[Array, "p+1 n"]) -> Curve:
        """A⁻¹ of a force, in the caller's order, from the extended states of A₀⁻¹ of it."""
        p = self.plain.width
        mismatch = product(self.whitening, states[:p, -1] - states[:p, p - 1])
        return self.turned(states[0, p:] - product(mismatch, self.loadings), 1)

    def spread(self, toeplitz: Toeplitz) -> Columns:
        """L √W T √W."""
        root = square_root(self.weights)
        return _turning.correlated(self.plain, toeplitz, self.loadings * root) * root

    def reordered(
        self, toeplitz: Toeplitz, term: Callable[[Curve, Curve], Array], like: Array
    ) -> Array:
        """What a sum that is linear in √W T √W gains, when T keeps the caller's order."""
        if self.cut is None or not len(toeplitz.inflow):
            return jnp.zeros_like(like)
        pairs = _turning.reordering(self.plain, toeplitz, self.cut)
        pairs = tuple(vectors * square_root(self.weights) for vectors in pairs)
        return _loops.scan(
            lambda total, pair: (total + 2 * term(*pair), None), jnp.zeros_like(like), pairs
        )[0]

    def invert(self, toeplitz: Toeplitz, diagonal: bool) -> Inverse:
        found, lost = _inverse.invert(self.unrolled, toeplitz, diagonal=diagonal), self.loadings**2
        correlated = found.toeplitz_trace - jnp.sum(self.spread(toeplitz) * self.loadings)
        if diagonal:
            variances = found.diagonal[self.plain.width :] - lost.sum(0)
            found = found._replace(diagonal=self.turned(variances, 1))
        return Inverse(
            found.logdet - 2 * jnp.log(jnp.diag(self.whitening)).sum(),
            found.trace - jnp.sum(self.weights * lost),
            correlated
            + self.reordered(toeplitz, lambda u, v: jnp.sum(u * self.apply(v)), correlated),
            found.diagonal,
        )


def _or_open(primitive: Function) -> Callable[[Callable[..., object]], Function]:
    """Make a function of a `_Ring` take a system. Curves that have no gap share the ring."""

    def decorate(function: Callable[..., object]) -> Function:
        @functools.wraps(primitive)
        def call(system: System, *args: object, **options: object) -> object:
            if not system.periodic:
                return primitive(system, *args, **options)

            def run(gaps: Array | None) -> object:
                return function(_Ring.of(system.replace(gaps=gaps)), *args, **options)

            if (gaps := system.gaps) is None:
                return run(None)
            with jax.named_scope("gaps"):
                return _loops.cond(anywhere(jnp.isnan(gaps)), lambda: run(gaps), lambda: run(None))

        return cast(Function, call)

    return decorate


@_or_open(_solve.solve)
def solve(ring: _Ring, y: Curve) -> Curve:
    return ring.turned(ring.solve(ring.turned(y))[0], 1)


@_or_open(_solve.respond)
def respond(ring: _Ring, force: Curve, z: Curve | None = None, rows: int = 0) -> Curve:
    z = None if z is None else jnp.pad(ring.turned(z), (ring.plain.width, 0), "wrap")
    rhs = _solve.net_force(ring.unrolled, ring.padded(ring.turned(force)), z, rows)
    return ring.closed(_solve.apply_inverse(ring.unrolled, rhs, states=True, unrefined=True))


@_or_open(_solve.push)
def push(ring: _Ring, force: Curve, pushes: Float[Array, "rows d"]) -> Curve:
    plain = ring.plain
    loads = square_root(plain.profiled(plain.strengths[:, None])) * ring.turned(pushes)
    rhs = jnp.pad(_solve.pushed(plain, ring.turned(force), loads), ((0, 0), (plain.width, 0)))
    return ring.closed(_solve.apply_inverse(ring.unrolled, rhs, states=True))


@_or_open(_inverse.invert)
def invert(ring: _Ring, toeplitz: Toeplitz | None = None, *, diagonal: bool = False) -> Inverse:
    return ring.invert(toeplitz or Toeplitz.identity(ring.loadings.dtype), diagonal)


@_or_open(_inverse.assess)
def assess(
    ring: _Ring, y: Curve, toeplitz: Toeplitz, *, rough: bool, diagonal: bool = False
) -> tuple[Inverse, Float[Array, " 2"]]:
    (values, mismatch), unrolled = ring.solve(y := ring.turned(y)), ring.unrolled
    y, states = ring.padded(ring.plain.observed(y)), ring.padded(values)[None]
    if rough:
        forces = _forces(unrolled, product(mismatch, ring.whitening))
        states = _solve.solve_states(unrolled, y)
        states -= _solve.apply_inverse(unrolled, forces, states=True)
    norms = _sweeps.norms(unrolled, y, jnp.where(jnp.isnan(states), 0, states))
    return ring.invert(toeplitz, diagonal), norms


def chain_traces(systems: list[System], toeplitz: Toeplitz) -> Float[Array, " 2"]:
    """tr(G W) and tr(G √W T √W), for G = A_1⁻¹ W A_2⁻¹ W … A_n⁻¹. Several must be open."""
    if len(systems) == 1:
        return jnp.stack(invert(systems[0], toeplitz)[1:3])
    return _products.traces(*systems, toeplitz)


def chain_variances(systems: list[System], toeplitz: Toeplitz) -> Float[Array, "3 d"]:
    """The diagonals of G, G W Gᵀ and G √W T √W Gᵀ, for the G of `chain_traces`."""
    return _variances(*systems, toeplitz)


@_or_open(_products.variances)
def _variances(ring: _Ring, toeplitz: Toeplitz) -> Float[Array, "3 d"]:
    loadings, d = ring.loadings, ring.plain.length

    def lost(spread: Columns) -> Curve:
        """From the diagonal of A₀⁻¹ M A₀⁻¹, given L M."""
        passed = jax.vmap(lambda row: _solve.apply_inverse(ring.unrolled, ring.padded(row)[None]))
        inner = product(product(spread, loadings.T), loadings)
        return jnp.sum((2 * passed(spread)[:, 0, -d:] - inner) * loadings, 0)

    sandwiches = lost(loadings * ring.weights), lost(ring.spread(toeplitz))
    whole = _products.variances(ring.unrolled, toeplitz)[:, -d:]
    whole -= jnp.stack([jnp.sum(loadings**2, 0), *sandwiches])
    gained = ring.reordered(toeplitz, lambda u, v: ring.apply(u) * ring.apply(v), whole[2])
    return ring.turned(whole.at[2].add(gained), 1)


def _with_some_strength(system: System) -> System:
    """With none at all, the new points would be undetermined."""
    faint = np.finfo(system.rows.dtype).eps ** 2 * lax.stop_gradient(system.weights.max())
    return system.replace(strengths=system.strengths + jnp.where(system.strengths.any(), 0, faint))


def _unrolled(system: System) -> System:
    """A narrow row fits among the last p points and among their copies, so each counts half."""
    d, p, profile = system.length, system.width, system.profile
    if profile is not None:
        profile = jnp.pad(profile, ((0, 0), (p, 0)), "wrap")
    if (widths := np.array(system.spans)[:, 1:]).min() < p:
        places = np.arange(d + p) % d
        shares = np.where((widths <= places) & (places < p), 0.5, 1).astype(system.rows.dtype)
        profile = jnp.asarray(shares) if profile is None else profile * shares
    weights = jnp.pad(jnp.broadcast_to(system.weights, d), (p, 0))
    return system.replace(weights=weights, profile=profile, length=d + p)


def _forces(unrolled: System, multipliers: Float[Array, " p"]) -> Float[Array, "p+1 n"]:
    """Cᵀ times the multipliers, as a form in each point's extended state."""
    index = jnp.arange(unrolled.length, dtype=np.int32)
    last, first = (index == j for j in (unrolled.length - 1, unrolled.width - 1))
    form = jnp.pad(multipliers, (0, 1))[:, None]
    return jnp.where(last, form, jnp.where(first, -form, 0))


def _whitening(matrix: Float[Array, "p p"], sizes: Float[Array, " p"]) -> Float[Array, "p p"]:
    """The inverse of the Cholesky factor. A pivot is kept above the rounding of its `sizes`."""
    info, p = np.finfo(matrix.dtype), len(matrix)
    floors = jnp.where(sizes > 0, 4 * info.eps * sizes, 1)  # they are 0 for a singular system
    rows, found = jnp.concatenate([(matrix + matrix.T) / 2, np.eye(p, dtype=info.dtype)], 1), []
    for k in range(p):
        row = rows[k] * lax.rsqrt(jnp.maximum(rows[k, k], floors[k]))
        rows -= row[:p, None] * row
        found.append(row[p:])
    return jnp.stack(found)
