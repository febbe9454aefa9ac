"""The estimating equations of calibration, and the large-sample law of their solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from smoothax._arrays._compile import compiled
from smoothax._arrays._linalg import product
from smoothax._arrays._tracing import constant
from smoothax._calibration._roughness import check_max_order, check_square, roughness_coordinates
from smoothax._interface._checks import as_real, nan_unless, require
from smoothax._interface._storage import in_research
from smoothax._noise import AbstractNoise, astype, correlations, ravel, toeplitz
from smoothax._penalty._stencils import stencils


@in_research
def moments(
    x: Float[ArrayLike, "*batch d"],
    noise: AbstractNoise,
    max_order: int = 3,
    *,
    location: int | None = None,
    family: str = "mizuta",
) -> Float[Array, "... R"]:
    """h(x) = Z² − 1, which has mean zero when `x` has the covariance of `noise`.

    The arguments and the shape are those of `roughness_coordinates`.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> research.moments(np.zeros(7), sx.AR1(0.6), location=3).tolist()
        [-1.0, -1.0, -1.0]
    """
    return roughness_coordinates(x, noise, max_order, location=location, family=family) ** 2 - 1


@in_research
def gamma(
    noise: AbstractNoise, max_order: int = 3, *, family: str = "mizuta"
) -> Float[Array, "R k"]:
    """Γ = ∂E h_ϑ / ∂ϑ at the true ϑ, which is −w_rᵀ (∂Σ/∂ϑ_j) w_r.

    The columns follow the fields of `noise`.

    Examples:
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> [round(float(value), 3) for value in research.gamma(sx.AR1(0.6))[:, 0]]
        [1.875, 2.875, 2.844]
    """
    taps = stencils(noise, check_max_order(max_order), family=family)[1:]
    return closed_form_gamma(astype(noise), taps)


@in_research
def omega(correlation: Float[ArrayLike, "R R"]) -> Float[Array, "R R"]:
    """Ω = 2 G∘G, the covariance of the moments of Gaussian noise at one location.

    G is the `correlation` of the coordinates, from `stencil_correlation`. The library's stencils
    have G = I under their own noise, and so Ω = 2I.

    Examples:
        >>> from smoothax import research
        >>> research.omega([[1.0, 0.5], [0.5, 1.0]]).tolist()
        [[2.0, 0.5], [0.5, 2.0]]
    """
    matrix = as_real(correlation, "correlation")
    return 2 * jnp.square(check_square(matrix, len(matrix) if matrix.ndim else 1, "correlation"))


@in_research
def sandwich(
    gamma: Float[ArrayLike, "R k"],
    omega: Float[ArrayLike, "R R"],
    weighting: Float[ArrayLike, "R R"] | None = None,
) -> Float[Array, "k k"]:
    """V(W) = (ΓᵀWΓ)⁻¹ ΓᵀWΩWΓ (ΓᵀWΓ)⁻¹, the limiting covariance of √n (ϑ̂ − ϑ).

    The weight matrix W is `weighting`, or the identity. W = Ω⁻¹ gives the least V.

    Raises:
        ValueError: If W is not positive definite, or Γ lacks full column rank. Under `jit` the
            result is NaN.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> print(f"{research.sandwich(research.gamma(sx.AR1(0.6)), 2 * np.eye(3))[0, 0]:.4f}")
        0.1006
    """
    jacobian = jnp.asarray(as_real(gamma, "gamma"))
    if jacobian.ndim != 2 or jacobian.shape[0] < jacobian.shape[1]:
        raise ValueError(f"`gamma` must have shape (R, k) with R >= k. Got {jacobian.shape}.")
    size, dtype = len(jacobian), jacobian.dtype
    covariance = jnp.asarray(check_square(omega, size, "omega"), dtype)
    weights = check_weighting(np.eye(size) if weighting is None else weighting, size, dtype)
    result = _sandwich(jacobian, covariance, weights)
    message = (
        "`gamma` must be finite with full column rank, or the parameters are unidentified. "
        "Use more orders or fewer parameters."
    )
    require(np.isfinite, result, message=message)
    return result


def check_weighting(weighting: object, size: int, dtype: np.dtype) -> Float[Array, "R R"]:
    """A weight matrix, made symmetric. One that is not positive definite raises, or is NaN."""
    matrix = _symmetric_or_nan(jnp.asarray(check_square(weighting, size, "weighting"), dtype))
    require(np.isfinite, matrix, message="`weighting` must be a positive-definite matrix.")
    return matrix


@compiled
def closed_form_gamma(noise: AbstractNoise, taps: Float[Array, "R taps"]) -> Float[Array, "R k"]:
    """−w_rᵀ (∂Σ/∂ϑ_j) w_r, which needs no derivative of the stencils."""
    theta, unravel = ravel(noise)

    def variances(theta: Float[Array, " k"]) -> Float[Array, " R"]:
        covariance = toeplitz(unravel(theta), taps.shape[1]).astype(taps.dtype)
        return jnp.sum(taps * product(taps, covariance), axis=1)

    return -jax.jacfwd(variances)(theta)


def block_products(sums: Float[Array, "n blocks R"], neighbours: int) -> Float[Array, "R R"]:
    """Σ s sᵀ over the blocks, with the cross terms of samples up to `neighbours` apart."""
    total = jnp.einsum("nbr,nbs->rs", sums, sums, precision="highest")
    for lag in range(1, neighbours + 1):
        cross = jnp.einsum("nbr,nbs->rs", sums[lag:], sums[:-lag], precision="highest")
        total += cross + cross.T
    return total


def with_scale(gamma: Float[Array, "R k"], estimated: bool) -> Float[Array, "R p"]:
    """D, the derivative of the expected moments in ϑ and, if it is estimated, in log scale²."""
    return jnp.pad(gamma, ((0, 0), (0, int(estimated))), constant_values=-1)


def influence(
    jacobian: Float[Array, "R p"],
    weighting: Float[Array, "R R"],
    observed: Float[Array, "R p"] | None = None,
) -> Float[Array, "p R"]:
    """(OᵀWD)⁻¹ OᵀW, which sends the mean of the moments to minus the error of the estimate.

    O is the `observed` Jacobian of the moments. In the limit, and by default, it equals D.
    """
    root = jnp.linalg.cholesky(weighting).T
    basis = jnp.linalg.qr(product(root, jacobian if observed is None else observed))[0]
    projection = product(basis.T, root)
    return jnp.linalg.solve(product(projection, jacobian), projection)


def j_statistic(
    mean: Float[Array, " R"], jacobian: Float[Array, "R p"], covariance: Float[Array, "R R"]
) -> Float[Array, ""]:
    """The least of (mean − Dδ)ᵀ covariance⁻¹ (mean − Dδ) over δ.

    For efficient weights this is Hansen's statistic. It has the same χ² limit for any others.
    """
    root = jnp.linalg.cholesky(covariance)
    white = solve_triangular(root, jnp.column_stack([jacobian, mean]), lower=True)
    return jnp.linalg.qr(white)[1][-1, -1] ** 2


def is_barely_determined(noise: AbstractNoise, covariance: Float[Array, "k k"]) -> Bool[Array, ""]:
    """Whether a model two standard errors away is invalid. An expansion about it then fails."""
    theta, unravel = ravel(constant(noise))
    if not len(theta):
        return jnp.array(False)
    covariance = lax.stop_gradient(covariance).astype(theta.dtype)
    steps = jnp.nan_to_num(2 * covariance / jnp.sqrt(jnp.diag(covariance))[:, None])
    others = jnp.concatenate([theta - steps, theta + steps])
    return jnp.isnan(jax.vmap(lambda other: correlations(unravel(other), 2))(others)).any()


def has_full_rank(jacobian: Float[Array, "R p"], least_norm: float) -> Bool[Array, ""]:
    """Whether the columns are independent, once those longer than `least_norm` are normalised."""
    if jacobian.size == 0:
        return jnp.array(True)
    jacobian = lax.stop_gradient(jacobian)
    jacobian /= jnp.maximum(jnp.linalg.norm(jacobian, axis=0), least_norm)
    singular = jnp.linalg.svd(jnp.where(jnp.isfinite(jacobian), jacobian, 0), compute_uv=False)
    return singular[-1] > float(jnp.finfo(jacobian.dtype).eps) ** 0.5


@compiled
def _symmetric_or_nan(matrix: Float[Array, "R R"]) -> Float[Array, "R R"]:
    matrix = (matrix + matrix.T) / 2
    return nan_unless(jnp.all(jnp.diag(jnp.linalg.cholesky(matrix)) > 0), matrix)


@compiled
def _sandwich(
    jacobian: Float[Array, "R k"], covariance: Float[Array, "R R"], weighting: Float[Array, "R R"]
) -> Float[Array, "k k"]:
    bread = influence(jacobian, weighting)
    return nan_unless(has_full_rank(jacobian, 0), product(bread, covariance, bread.T))
