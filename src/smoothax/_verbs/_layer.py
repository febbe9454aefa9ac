"""`smooth` as a layer of a model."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import constant, is_traced
from smoothax._interface._checks import non_negative, one_of
from smoothax._interface._roles import Axis, Like, Numbers, Plain
from smoothax._interface._storage import Stored, public, replaced
from smoothax._interface._summaries import brief
from smoothax._optimise._coordinates import anchor, constrained, unconstrained
from smoothax._penalty import Penalty, check_penalty
from smoothax._smoothing._smooth import SECOND_ORDER
from smoothax._verbs._smoothing import smooth

LEARNABLE = ("alpha", "strengths", "profile", "eta", "noise")


@public
class Layer(Stored):
    """`smooth` as an Equinox module, with settings that any optimiser can train.

    Its leaves are the settings that `learn` names, in coordinates where every value is valid. The
    others are static, so not even weight decay moves them, and a leaf file does not hold them.
    A traced value cannot be static, and stays a leaf with no gradient: so if the layer is made
    under `jit` or `eval_shape`, give those others as Python numbers or NumPy arrays.

    Args:
        alpha: As for `smooth`; so is `penalty`. They are where training starts.
        learn: Any of `"alpha"`, `"strengths"`, `"profile"`, `"eta"` and `"noise"`. The first three
            are held as logarithms, and must start above 0.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> truth = jnp.sin(jnp.arange(200) / 10)
        >>> y = truth + 0.2 * sx.White().sample(jax.random.key(0), 200)
        >>> layer = sx.Layer(1.0)
        >>> slope = jax.grad(lambda layer: jnp.mean((layer(y) - truth) ** 2))(layer)
        >>> bool(jax.tree.map(lambda leaf, g: leaf - 10 * g, layer, slope).alpha > 1)
        True
    """

    _learnt: dict[str, PyTree]
    _given: tuple["_Frozen | Array | None", Penalty]

    @with_own_settings
    def __init__(
        self,
        alpha: Numbers = 1.0,
        penalty: Penalty = SECOND_ORDER,
        *,
        learn: str | Iterable[str] = ("alpha",),
    ) -> None:
        check_penalty(penalty)
        names = tuple(learn) if isinstance(learn, Iterable) and type(learn) is not str else (learn,)
        for name in names:
            one_of(name, LEARNABLE, "learn")
        strength = non_negative(alpha, "alpha")
        self._learnt = {name: unconstrained(name, strength, penalty, names) for name in names}
        # Blank the learnt settings here, so that layers that differ only in them compile once.
        blank = {name: anchor(penalty.noise) if name == "noise" else None for name in names}
        blank.pop("alpha", None)
        given = None if "alpha" in names else strength, replaced(penalty, **blank)
        self._given = jax.tree.map(_frozen, given)

    @property
    def learn(self) -> tuple[str, ...]:
        """The names of what is trained."""
        return tuple(name for name in LEARNABLE if name in self._learnt)

    @property
    def alpha(self) -> Float[Array, "*batch"]:
        """The overall strength, as it is now."""
        return jnp.asarray(self._settings()[0])

    @property
    def penalty(self) -> Penalty:
        """The penalty, as it is now."""
        return self._settings()[1]

    def __call__(
        self,
        y: Like | Plain,
        weights: Numbers | None = None,
        x: Numbers | None = None,
        axis: Axis = None,
        *,
        key: Array | None = None,
    ) -> Like:
        """`smooth` with this `alpha` and `penalty`. It ignores the `key` of `eqx.nn.Sequential`."""
        return smooth(y, *self._settings(), weights=weights, x=x, axis=axis)

    def __repr__(self) -> str:
        if not all(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(self._learnt, _is_none)):
            return f"Layer({self._learnt})"  # a filter or a mask in the shape of one
        return f"Layer(alpha={brief(self.alpha, 4)}, penalty={self.penalty}, learn={self.learn})"

    def __getstate__(self) -> dict[str, object]:
        return {"_learnt": self._learnt, "_given": self._thawed()}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state | {"_given": jax.tree.map(_frozen, state["_given"])})

    def _thawed(self) -> tuple[Reals | None, Penalty]:
        return jax.tree.map(_thawed, self._given, is_leaf=lambda a: type(a) is _Frozen)

    def _settings(self) -> tuple[Reals, Penalty]:
        alpha, penalty = self._thawed()
        found = constrained(self._learnt, penalty)
        return found.pop("alpha", alpha), replaced(penalty, **found)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Frozen:
    """An array that is no leaf."""

    data: bytes = dataclasses.field(repr=False)
    dtype: np.dtype = dataclasses.field(repr=False)
    shape: tuple[int, ...]


def _frozen(leaf: object) -> object:
    if is_traced(leaf) or not eqx.is_array_like(leaf):
        return leaf
    array = np.asarray(leaf)
    return _Frozen(array.tobytes(), array.dtype, array.shape)


def _thawed(leaf: object) -> object:
    if type(leaf) is not _Frozen:
        return constant(leaf)
    return np.frombuffer(leaf.data, leaf.dtype).reshape(leaf.shape)


def _is_none(leaf: object) -> bool:
    return leaf is None
