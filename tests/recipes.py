"""A slow wave in noise, as one curve and as a batch, in the sizes that many tests share."""

import numpy as np

T = np.arange(200)
F = np.sin(T / 15)
BATCH = F + np.random.default_rng(0).normal(0, 0.1, (4, 200))
ONE = BATCH[0]
ONE_EMPTY = np.where(np.arange(4)[:, None] == 3, np.nan, BATCH)


def close(found, wanted, tolerance=1e-9):
    """Equal in shape and in gaps, and elsewhere within a share of the largest value."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert found.shape == wanted.shape and np.isfinite(wanted).any()
    np.testing.assert_allclose(found, wanted, 0, tolerance * np.nanmax(np.abs(wanted)))
