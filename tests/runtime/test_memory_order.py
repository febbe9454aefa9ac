"""Curves are read where they lie, in whatever order, and never changed."""

import numpy as np
import pandas as pd
import pytest
from reference import dense_smooth, noisy_curves, relative_error

import smoothax as sx
from smoothax._arrays import _host

D = 23


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(_host, "LARGE", 64)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    ("batch", "axis", "dtype"),
    [((35,), 0, "float32"), ((35,), 1, "float64"), ((3, 7), 0, "float64"), ((2,), 0, "float64")],
)
def test_any_layout_with_gaps_and_an_empty_curve(batch, axis, dtype, order):
    rows = noisy_curves(*batch, D).astype(dtype).reshape(-1, D)
    rows[0, 4], rows[-1] = np.nan, np.nan
    y = np.array(np.moveaxis(rows.reshape(*batch, D), -1, axis), order=order)
    before = y.copy()
    for alpha in (np.array(5.0), np.linspace(1, 9, len(rows)).reshape(batch)):
        found = np.moveaxis(np.asarray(sx.smooth(y, alpha, axis=axis)), axis, -1).reshape(-1, D)
        each = zip(rows[:-1], np.broadcast_to(alpha, batch).flat, strict=False)
        wanted = np.array([dense_smooth(row, own, sx.whittaker()) for row, own in each])
        assert relative_error(found[:-1], wanted) < 100 * np.finfo(dtype).eps
        assert np.isnan(found[-1]).all()
    np.testing.assert_array_equal(y, before)


@pytest.mark.parametrize(("batch", "dtype"), [((1061,), "float32"), ((7, 79), "float64")])
def test_many_columns_give_what_the_same_rows_do(batch, dtype):
    """The kernel copies those to panels. The last panel, and its last block, are not full."""
    rows = noisy_curves(*batch, 259).astype(dtype)
    rows[..., 5::9, 4], rows[..., 40, :], rows[..., -2, 1:] = np.nan, np.nan, np.nan
    columns = _host.copied(np.moveaxis(rows, -1, 0))
    for alpha in (5.0, np.linspace(1, 9, rows[..., 0].size).reshape(batch)):
        found = np.moveaxis(np.asarray(sx.smooth(columns, alpha, axis=0)), 0, -1)
        wanted = sx.smooth(rows, alpha)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=100 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(columns, np.moveaxis(rows, -1, 0))


def test_a_frame_comes_back_writeable():
    frame = pd.DataFrame(noisy_curves(9, D).T)
    result = sx.smooth(frame, 5.0)
    assert relative_error(result[8], dense_smooth(frame[8].to_numpy(), 5, sx.whittaker())) < 1e-12
    result.iloc[0, 0] = 7
    assert result.iloc[0, 0] == 7 != frame.iloc[0, 0]


def test_a_copy_is_aligned():
    source = noisy_curves(5, D)[::-1, 1:]
    copy = _host.copied(source)
    assert _host.is_aligned(copy)
    np.testing.assert_array_equal(copy, source)
