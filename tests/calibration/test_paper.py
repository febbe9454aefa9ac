"""The competitors in the paper's experiments, each against something independent."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.interpolate import make_lsq_spline, make_smoothing_spline
from scipy.ndimage import gaussian_filter1d

from benchmarks.paper import competitors

D = 40
X = np.linspace(0, 1, D)
Y = np.sin(7 * X) + 0.3 * np.random.default_rng(0).normal(size=D)


@pytest.mark.parametrize("alpha", [1e-7, 1e-4, 1e-1])
def test_bsplines_with_a_knot_at_each_point_are_the_smoothing_spline(alpha):
    [smoother] = competitors.bspline(D, D + 2, [alpha])
    np.testing.assert_allclose(smoother @ Y, make_smoothing_spline(X, Y, lam=alpha)(X), atol=1e-7)


def test_unpenalised_bsplines_are_the_least_squares_spline():
    [smoother] = competitors.bspline(D, 10, [0.0])
    knots = np.r_[0, 0, 0, np.linspace(0, 1, 8), 1, 1, 1]
    np.testing.assert_allclose(smoother @ Y, make_lsq_spline(X, Y, knots)(X), atol=1e-10)


@pytest.mark.parametrize("alpha", [1e-6, 1e-3])
def test_fourier_matches_least_squares_with_a_numerical_roughness(alpha):
    def basis(x):
        waves = [wave(2 * np.pi * k * x) for k in range(1, 6) for wave in (np.cos, np.sin)]
        return np.stack([np.ones_like(x), *waves], -1)

    fine, step = np.linspace(0, 1, 201), 1e-4
    curvature = (basis(fine - step) - 2 * basis(fine) + basis(fine + step)) / step**2
    roughness = trapezoid(curvature[:, :, None] * curvature[:, None], fine, axis=0)
    design = basis(X)
    expected = design @ np.linalg.solve(design.T @ design + alpha * roughness, design.T @ Y)
    [smoother] = competitors.fourier(D, 11, [alpha])
    np.testing.assert_allclose(smoother @ Y, expected, atol=1e-6)


@pytest.mark.parametrize("bandwidth", [0.5, 3.0])
def test_kernel_is_a_normalised_gaussian_filter(bandwidth):
    def blur(y):
        return gaussian_filter1d(y, bandwidth, mode="constant", radius=D)

    [smoother] = competitors.kernel(D, [bandwidth])
    np.testing.assert_allclose(smoother @ Y, blur(Y) / blur(np.ones(D)), atol=1e-12)


def test_least_error_chooses_for_each_curve():
    y = np.array([[1.0, 3.0], [4.0, 4.0]])
    found = competitors.least_error([np.eye(2), np.eye(2) / 2], y, np.full(2, 2.0))
    assert found.tolist() == [1.0, 0.0]
