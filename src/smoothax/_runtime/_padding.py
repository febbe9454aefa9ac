"""One compilation for a range of shapes, so that a loop over files does not compile for each.

The padding is cut off from a curve as a split would cut it, and the curves that fill up a batch
are empty. No estimate reads either, so they change only the rounding.
"""

import math

import jax
import numpy as np
from jaxtyping import PyTree

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import known, own_namespace
from smoothax._curves._curves import Curves
from smoothax._curves._layout import Layout
from smoothax._interface._storage import replaced
from smoothax._noise import AR1, Spectral, White
from smoothax._penalty import is_conventional
from smoothax._runtime._job import Job, Ladder
from smoothax._selection._result import Fit

# Below 96 points the noise's windows depend on the length, and the periodogram's window changes
# after the first and third rung. Past the last, the length would enter the bound on rounding.
ONE_CURVE = Ladder(96, (255, 1024, 1535, 4096, 8192, 16384, 32768))
IN_LISTS = ONE_CURVE._replace(only_in_lists=True)
# Padding gives each curve a factor of its own, which only a small batch can afford.
SEARCHED = Ladder(96, tuple(sorted((*ONE_CURVE.lengths, 512, 2048))), most_points=2**16)
# The network has one level for each octave. It consults all of 64 curves, and a sample of more.
# Empty curves cost next to nothing.
_OCTAVES = tuple(2**k for k in range(6, 16))
DENOISED = Ladder(8, _OCTAVES, most_points=2**20, growth=8, mixes_orders=True, grouped=False)


def padded(curves: Curves, job: Job, ladder: Ladder) -> Curves:
    """Curves with readable weights, at the ladder's next shape if they are even and in NumPy."""
    if not (_is_paddable(curves, ladder) and _ignores_shape(job, ladder)):
        return curves
    d, batch, count = curves.length, curves.batch, math.prod(curves.batch)
    shape = (next(length for length in ladder.lengths if length >= d),)
    if batch:
        shape = next(rung for k in range(count) if (rung := ladder.growth**k) >= count), *shape
        if math.prod(shape) > ladder.most_points:
            return curves

    def extended(array: np.ndarray, fill: float | None) -> np.ndarray:
        """With no `fill`, each curve goes on at its last value, and the empty ones are 0."""
        rows = (np.moveaxis(array, curves.layout.axis, -1) if batch else array).reshape(-1, d)
        found = np.full((shape[0] if len(rows) > 1 else 1, shape[-1]), fill or 0, rows.dtype)
        found[: len(rows), :d] = rows
        if fill is None:
            found[: len(rows), d:] = rows[:, -1:]
        return found if batch else found[0]

    return curves.replace(
        y=extended(np.asarray(curves.y), np.nan if curves.gapped else None),
        weights=None if curves.weights is None else extended(_weights(curves), 0),
        layout=Layout(),
    ).with_layout(count=np.int32(d), rows=np.int32(count) if batch else None)


def _is_paddable(curves: Curves, ladder: Ladder) -> bool:
    y, layout = curves.y, curves.layout
    if type(y) is not np.ndarray or not y.size or layout.paired or not layout.is_plain:
        return False
    if not ladder.shortest <= curves.length <= ladder.lengths[-1]:
        return False
    if curves.weights is None:
        return True
    weights = _weights(curves)
    return weights.shape[layout.axis] == curves.length and weights.size in (curves.length, y.size)


def _weights(curves: Curves) -> np.ndarray:
    return np.array(curves.weights, copy=None, ndmin=curves.y.ndim)


def _ignores_shape(job: Job, ladder: Ladder) -> bool:
    """Other models have tolerances, or approximations, that depend on the length."""
    penalty, noise = job.penalty, job.noise
    if not is_conventional(penalty) or penalty.profile is not None or penalty.periodic:
        return False
    shared = np.ndim(penalty.strengths) == 1 and (ladder.mixes_orders or len(penalty.orders) == 1)
    return shared and type(noise) in (type(None), White, AR1, Spectral)


def unpadded(result: PyTree, given: Curves) -> PyTree:
    """The values or the `Fit` of a padded batch, as those of the `given` curves."""
    return jax.tree.map(
        lambda part: _fit(part, given) if isinstance(part, Fit) else _points(part, given),
        result,
        is_leaf=lambda part: isinstance(part, Fit),
    )


def _fit(result: Fit, given: Curves) -> Fit:
    per_curve = ("alpha", "edf", "score", "scale", "status") if given.batch else ()
    fields: dict[str, object] = {name: _curves(getattr(result, name), given) for name in per_curve}
    fields["values"] = _restored(result.values, given)
    if result.weights is not None:
        fields["weights"] = _restored(result.weights, given)
        own = _curves(result.penalty.strengths, given), _points(result.penalty.profile, given)
        fields["penalty"] = replaced(result.penalty, strengths=own[0], profile=own[1])
    design = replaced(
        result._design,
        weights=_points(result._design.weights, given),
        gaps=np.moveaxis(np.isnan(given.y), given.layout.axis, -1) if given.gapped else None,
        length=given.length,
        axis=given.layout.caller_axis,
        rank=given.y.ndim,
        ages=None,
        hidden=None,
    )
    return replaced(result, **fields, _design=design)


def _curves(array: Reals, given: Curves) -> Reals:
    """On the host if it can be, where no shape has to be compiled."""
    array, batch = array if (host := known(array)) is None else host, given.batch
    if not batch:
        return array
    shape = batch if len(array) > 1 else (1,) * len(batch)
    return array[: math.prod(batch)].reshape(shape + array.shape[1:])


def _points(array: Reals, given: Curves) -> Reals:
    return _curves(array, given)[..., : given.length]


def _restored(array: Reals, given: Curves) -> Reals:
    array, axis = _points(array, given), given.layout.caller_axis
    return own_namespace(array).moveaxis(array, -1, axis) if given.batch else array
