"""A scikit-learn transformer. It needs the `sklearn` extra."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float

from smoothax import denoise, fit, smooth
from smoothax._curves._chunks import spread_indices
from smoothax._curves._curves import Curves
from smoothax._curves._prepare import prepare
from smoothax._denoising._denoise import PEERS, candidates
from smoothax._interface._checks import non_negative
from smoothax._interface._extras import import_extra
from smoothax._noise import AbstractNoise
from smoothax._penalty import Penalty, check_penalty, width_of
from smoothax._runtime._driver import run
from smoothax._runtime._float64 import in_dtype_of
from smoothax._smoothing._smooth import SECOND_ORDER
from smoothax._verbs._denoising import denoising

if TYPE_CHECKING:
    from sklearn import base
    from sklearn.utils import validation
else:
    base = import_extra("sklearn.base", "sklearn")
    validation = import_extra("sklearn.utils.validation", "sklearn")

__all__ = ["Smoother"]


class Smoother(base.OneToOneFeatureMixin, base.TransformerMixin, base.BaseEstimator):
    """Smooth each row of X as a curve over the features. NaN is a gap, and is filled in.

    Whatever is pooled over rows is learnt in `fit`, so a row's result does not depend on the rows
    it comes with. Rows too short for the penalty's widest stencil pass unchanged. The result has
    the dtype of X, and is computed in it, whatever JAX's x64 switch says.

    Args:
        alpha: The strength. By default `fit` chooses it, as `sx.fit(X, penalty, shared=True)` does.
        penalty: The default is `sx.whittaker(2)`.
        noise: What the choice of alpha assumes. By default it is estimated from X.
        x: The features' positions, if they are uneven. Column names are not used.
        denoise: Whether to use `sx.denoise`, in place of `alpha` and `penalty`. `fit` keeps up to
            64 rows of X, which `transform` consults as `sx.denoise` does the rest of a batch.

    Attributes:
        alpha_: The strength that `transform` uses, unless it denoises.
        noise_: If it denoises: the noise that was given, or else that of the rows that it keeps.

    Examples:
        >>> from smoothax.sklearn import Smoother
        >>> Smoother(alpha=10).fit_transform([[1, 2, float("nan"), 4]]).round(3)
        array([[1., 2., 3., 4.]])
    """

    denoise, _peers = False, None  # for pickles that have neither

    def __init__(
        self,
        alpha: float | None = None,
        penalty: Penalty | None = None,
        *,
        noise: AbstractNoise | None = None,
        x: object = None,
        denoise: bool = False,
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.noise = noise
        self.x = x
        self.denoise = denoise

    def fit(self, X: object, y: object = None) -> Self:
        """Learn from the rows of X whatever was not given. `y` is ignored."""
        curves, penalty = self._validated(X, reset=True), self._penalty()
        if self.denoise:
            if self.alpha is not None or self.penalty is not None:
                raise ValueError("`denoise=True` chooses `alpha` and `penalty`. Leave them None.")
            self.noise_, self._peers = self.noise, curves[spread_indices(len(curves), PEERS)]
            if not self._is_too_short(curves):
                rows, options = self._peers, {"noise": self.noise, "x": self.x, "axis": -1}
                self.noise_ = in_dtype_of(curves, lambda: denoise(rows, **options)).noise
        elif self.alpha is not None:
            if non_negative(self.alpha, "alpha").ndim:
                raise ValueError(f"`alpha` must be one number for all rows. Got {self.alpha!r}.")
            self.alpha_ = float(self.alpha)
        elif self._is_too_short(curves):
            self.alpha_ = 0.0
        else:
            options: dict[str, Any] = {"noise": self.noise, "shared": True, "x": self.x}
            result = in_dtype_of(curves, lambda: fit(curves, penalty, axis=-1, **options))
            if np.isnan(result.edf).all():
                raise ValueError("No row of X has enough points to choose `alpha` from. Give it.")
            self.alpha_ = float(result.alpha)
        return self

    def transform(self, X: object) -> Float[np.ndarray, "rows features"]:
        """The smoothed rows. A row with too few points outside its gaps comes out as NaN."""
        validation.check_is_fitted(self)
        curves = self._validated(X, reset=False)
        if self._is_too_short(curves):
            return curves.copy()
        return np.array(in_dtype_of(curves, lambda: self._smoothed(curves)), curves.dtype)

    def __sklearn_tags__(self) -> Any:
        tags: Any = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _smoothed(self, rows: Float[np.ndarray, "rows features"]) -> Any:
        if not self.denoise:
            return smooth(rows, self.alpha_, self._penalty(), x=self.x, axis=-1)
        penalty = candidates(rows.shape[1])

        def prepared(some: Float[np.ndarray, "rows features"]) -> Curves:
            return prepare(some.astype(rows.dtype), penalty, None, self.x, -1)

        curves, peers = prepared(rows), None if self._peers is None else prepared(self._peers)
        return run([lambda: denoising(curves, penalty, self.noise, peers)])[0].values

    def _validated(self, X: Any, reset: bool) -> Any:
        return validation.validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan"
        )

    def _penalty(self) -> Penalty:
        penalty = SECOND_ORDER if self.penalty is None else self.penalty
        check_penalty(penalty)
        return penalty

    def _is_too_short(self, curves: Float[np.ndarray, "rows features"]) -> bool:
        return curves.shape[1] <= width_of(self._penalty())
