import pickle

import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor
from reference import dense_smooth, noisy_curves, relative_error
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import smoothax as sx
from smoothax.sklearn import Smoother

X = noisy_curves(20, 60)


def test_passes_check_estimator():
    check_estimator(Smoother(alpha=1.0), on_skip=None)


def test_grid_search_in_a_pipeline_finds_that_smoothing_helps():
    height = np.linspace(0, 1, len(X))
    pick = FunctionTransformer(lambda rows: rows[:, [30]])
    pipeline = make_pipeline(Smoother(), pick, LinearRegression())
    grid = {"smoother__alpha": [1e-6, 1e4], "smoother__penalty": [None, sx.whittaker(1)]}
    search = GridSearchCV(pipeline, grid, cv=2, scoring="neg_mean_squared_error")
    assert search.fit(X + height[:, None], height).best_params_["smoother__alpha"] == 1e4


def test_alpha_is_learned_once_and_applied_to_each_row():
    frame = pd.DataFrame(X).add_prefix("band")
    smoother = Smoother(noise=sx.White()).set_output(transform="pandas").fit(frame)
    sums = [sx.score(X, smoother.alpha_ * factor).sum() for factor in (0.9, 1, 1.1)]
    assert np.argmin(sums) == 1
    found = smoother.transform(frame)
    assert found.columns.equals(frame.columns)
    assert relative_error(found.iloc[3], dense_smooth(X[3], smoother.alpha_, sx.whittaker())) < 1e-9
    with pytest.raises(ValueError, match="`alpha`"):
        Smoother(alpha=-1).fit(X)


@pytest.mark.slow
def test_float64_in_worker_processes(default_float32):
    rows = 1e7 + X
    scorer = lambda smoother, rows: -np.std(smoother.transform(rows) - rows)  # noqa: E731
    one, two = (cross_val_score(Smoother(10), rows, scoring=scorer, cv=2, n_jobs=n) for n in (1, 2))
    get_reusable_executor().shutdown()
    np.testing.assert_allclose(two, one, rtol=1e-12)
    wanted = dense_smooth(X[0], 10, sx.whittaker())
    assert relative_error(Smoother(10).fit_transform(rows)[0] - 1e7, wanted) < 1e-8


@pytest.mark.slow
def test_denoise_learns_from_some_rows_and_treats_each_alone(default_float32):
    truth = 1e7 + 3.0 * (np.arange(60) > 25)
    rows = truth + 0.2 * np.random.default_rng(0).normal(size=(20, 60))
    smoother = pickle.loads(pickle.dumps(Smoother(denoise=True).fit(rows[:10])))
    found = smoother.transform(rows[10:])
    assert np.std(found - truth) < np.std(Smoother().fit_transform(rows) - truth) / 2
    np.testing.assert_allclose(smoother.transform(rows[12:13]), found[2:3], atol=1e-7, rtol=0)
    with pytest.raises(ValueError, match="`alpha`"):
        Smoother(1.0, denoise=True).fit(rows)


@pytest.mark.slow
def test_denoising_warns_of_a_row_without_digits():
    rows = np.sin(np.arange(40) / 5) + np.random.default_rng(0).normal(0, 0.1, (2, 40))
    smoother = Smoother(denoise=True).fit(rows.astype("float32"))
    with pytest.warns(RuntimeWarning, match="digits"):
        smoother.transform((rows + 3e6).astype("float32"))
