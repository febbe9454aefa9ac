"""`smooth` as a layer of a model."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import wadler_lindig as wl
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

_KEYS = {  # of `Layer.coordinates`, for each name in `learn`
    "alpha": "log_alpha",
    "strengths": "log_strengths",
    "profile": "log_profile",
    "eta": "raw_eta",
    "noise": "raw_noise",
}


@public
class Layer(Stored):
    """`smooth` as an Equinox module, with settings that any optimiser can train.

    Its leaves are its `coordinates`: the settings that `learn` names, in a form where every value
    is valid. The others are static, so not even weight decay moves them, and a leaf file does not
    hold them. A traced value cannot be static, and stays a leaf with no gradient: so if the layer
    is made under `jit` or `eval_shape`, give those others as Python numbers or NumPy arrays.

    A gradient, an update or an optimiser's state is a `Layer` too. Read only its `coordinates`:
    its `alpha` is the exponential of the leaf, not a derivative, and so with its `penalty`.

    Args:
        alpha: As for `smooth`; so is `penalty`. They are where training starts.
        learn: Any of `"alpha"`, `"strengths"`, `"profile"`, `"eta"` and `"noise"`. The first three
            are held as logarithms, and must start above 0.

    Attributes:
        coordinates: The trained leaves, to read, or to address with `eqx.tree_at` or in a mask.
            Do not change them in place. Those that are learnt have the keys `"log_alpha"`,
            `"log_strengths"`, `"log_profile"`, `"raw_eta"` and `"raw_noise"`. `eta` is `"raw_eta"`
            reflected at 0 and 1. `"raw_noise"` is a vector: artanh of the partial autocorrelations
            for `AR1` (that is `rho`), `Spectral` and each half of `ARMA`, the log of `lengthscale`
            for `Matern`, and the parameters themselves for a family of your own.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> truth = jnp.sin(jnp.arange(200) / 10)
        >>> y = truth + 0.2 * sx.White().sample(jax.random.key(0), 200)
        >>> layer = sx.Layer(1.0)
        >>> slope = jax.grad(lambda layer: jnp.mean((layer(y) - truth) ** 2))(layer)
        >>> bool(slope.coordinates["log_alpha"] < 0)
        True
        >>> bool(jax.tree.map(lambda leaf, g: leaf - 10 * g, layer, slope).alpha > 1)
        True
    """

    coordinates: dict[str, PyTree]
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
            one_of(name, tuple(_KEYS), "learn")
        strength = non_negative(alpha, "alpha")
        self.coordinates = {_KEYS[n]: unconstrained(n, strength, penalty, names) for n in names}
        # Blank the learnt settings here, so that layers that differ only in them compile once.
        blank = {name: anchor(penalty.noise) if name == "noise" else None for name in names}
        blank.pop("alpha", None)
        given = None if "alpha" in names else strength, replaced(penalty, **blank)
        self._given = jax.tree.map(_frozen, given)

    @property
    def learn(self) -> tuple[str, ...]:
        """The names of what is trained."""
        return tuple(name for name, key in _KEYS.items() if key in self.coordinates)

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
        if self._has_stacked_noise():
            raise ValueError(
                'Stacked layers that `learn` the "noise" must be called under `vmap`, as in '
                "`jax.vmap(lambda layer: layer(y))(layers)`."
            )
        return smooth(y, *self._settings(), weights=weights, x=x, axis=axis)

    def __repr__(self) -> str:
        """Learnt settings show only as coordinates, since this may be a gradient or a mask."""
        alpha, penalty = self._thawed()
        marks = {name: _Text("<learnt>") for name in self.learn}
        if "noise" in marks:
            marks["noise"] = _Text(f"<learnt {type(penalty.noise).__name__}>")
        alpha, penalty = brief(marks.pop("alpha", alpha), 4), replaced(penalty, **marks)
        coordinates = jax.tree.map(lambda leaf: _Text(brief(leaf, 4)), self.coordinates)
        return f"Layer({alpha=!s}, {penalty=}, {coordinates=})"

    def __pdoc__(self, **_: object) -> wl.AbstractDoc:
        """How Equinox prints it inside a model."""
        return wl.TextDoc(repr(self))

    def __getstate__(self) -> dict[str, object]:
        """Static arrays are stored as tuples, which tells them from leaves and keeps the dtype."""
        given = jax.tree.map(_packed, self._given, is_leaf=_is_frozen)
        return {"coordinates": self.coordinates, "_given": given}

    def __setstate__(self, state: dict[str, object]) -> None:
        given = jax.tree.map(_unpacked, state["_given"], is_leaf=_is_packed)
        super().__setstate__(state | {"_given": given})

    def _thawed(self) -> tuple[Reals | None, Penalty]:
        return jax.tree.map(_thawed, self._given, is_leaf=_is_frozen)

    def _has_stacked_noise(self) -> bool:
        return np.ndim(self.coordinates.get("raw_noise", 0)) > 1

    def _learnt(self) -> dict[str, PyTree]:
        if self._has_stacked_noise():  # a noise model has no batch axes of its own
            return eqx.filter_vmap(Layer._learnt)(self)
        by_name = {name: self.coordinates[_KEYS[name]] for name in self.learn}
        return constrained(by_name, self._thawed()[1])

    def _settings(self) -> tuple[Reals, Penalty]:
        alpha, penalty = self._thawed()
        found = self._learnt()
        return found.pop("alpha", alpha), replaced(penalty, **found)


class _Text(str):
    """Text that a `repr` shows without quotes."""

    __repr__ = str.__str__


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Frozen:
    """An array that is no leaf."""

    data: bytes = dataclasses.field(repr=False)
    dtype: np.dtype
    shape: tuple[int, ...] | None  # None for a Python integer, which must not come back traced


def _frozen(leaf: object) -> object:
    if is_traced(leaf) or not eqx.is_array_like(leaf):
        return leaf
    array = np.asarray(leaf)
    return _Frozen(array.tobytes(), array.dtype, None if isinstance(leaf, int) else array.shape)


def _thawed(leaf: object) -> object:
    if type(leaf) is not _Frozen:
        return constant(leaf)
    array = np.frombuffer(leaf.data, leaf.dtype)
    return array.item() if leaf.shape is None else array.reshape(leaf.shape)


def _is_frozen(node: object) -> bool:
    return type(node) is _Frozen


def _packed(leaf: object) -> object:
    return dataclasses.astuple(leaf) if type(leaf) is _Frozen else leaf


def _unpacked(leaf: PyTree) -> object:
    return _Frozen(*leaf) if _is_packed(leaf) else leaf


def _is_packed(node: object) -> bool:
    return type(node) is tuple and len(node) == 3 and type(node[0]) is bytes
