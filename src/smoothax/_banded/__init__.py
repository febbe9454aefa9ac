"""Banded least squares in O(d): factor, solve, log-determinant and bands of the inverse.

Every function takes one curve's `System`, and composes with `jit`, `vmap` and differentiation of
any order. This layer knows no statistics.
"""

from smoothax._banded._backends import backend, is_accelerated
from smoothax._banded._batch import batch_shape, in_chunks, over_batch
from smoothax._banded._ring import (
    assess,
    chain_traces,
    chain_variances,
    invert,
    push,
    respond,
    solve,
)
from smoothax._banded._rules._causal import causal
from smoothax._banded._rules._inverse import pivot_variances
from smoothax._banded._rules._solve import fill, respond_with_rises, solve_rises
from smoothax._banded._sweeps import CLIFF, gap_loss
from smoothax._banded._system import System, Toeplitz, coordinates, grid_steps
