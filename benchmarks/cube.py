"""Smooth a dask cube that is larger than the memory allowed, with different gaps in each pixel.

Run `python -m benchmarks.cube`. The cube is generated chunk by chunk and never stored. One pass
gives the error of every pixel against the truth, and a sample to check against a dense solve.
"""

import argparse
import resource
import sys
import time

import dask.array as da
import jax
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from jaxtyping import Float

import smoothax as sx

STEPS, TILE, COLUMNS = 500, 100, 1000
ALPHA, NOISE, MISSING = 100.0, 0.1, 0.3
LIMIT_GB = 1.5
SEASON = 0.5 + 0.3 * np.sin(2 * np.pi * np.arange(STEPS) / 46)


def tile(block_id: tuple[int, ...]) -> Float[np.ndarray, "time rows columns"]:
    rng = np.random.default_rng(block_id)
    values = rng.normal(SEASON[:, None, None], NOISE, (STEPS, TILE, TILE))
    values[rng.random(values.shape, np.float32) < MISSING] = np.nan
    return values


def dense(y: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    differences = np.diff(np.eye(len(y)), 2, axis=0)
    matrix = np.diag(np.isfinite(y)) + ALPHA * differences.T @ differences
    return np.linalg.solve(matrix, np.nan_to_num(y))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiles", type=int, default=10, help="rows of tiles, of 0.4 GB each")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    chunks = (STEPS,), (TILE,) * options.tiles, (TILE,) * (COLUMNS // TILE)
    data = da.map_blocks(tile, chunks=chunks, meta=np.empty((0, 0, 0)))
    dates = pd.date_range("2010-01-01", periods=STEPS, freq="8D")
    cube = xr.DataArray(data, {"time": dates}, ("time", "row", "column"))

    start = time.perf_counter()
    smoothed = sx.smooth(cube, ALPHA, axis="time")  # pyright: ignore[reportArgumentType]
    squares = ((smoothed - xr.DataArray(SEASON, dims="time")) ** 2).mean(skipna=False)
    # Each tile's first pixel is copied out: a view would keep the whole tile in memory.
    sample = smoothed.data[:, ::TILE, ::TILE].map_blocks(np.copy)
    squares, sample = compute(squares, sample, num_workers=options.workers)
    seconds = time.perf_counter() - start

    errors = []
    for row in range(options.tiles):
        column = row % sample.shape[2]
        wanted = dense(tile((0, row, column))[:, 0, 0])
        errors.append(np.abs(sample[:, row, column] - wanted).max() / np.abs(wanted).max())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    peak *= 1 if sys.platform == "darwin" else 1024

    print(f"cube         {cube.shape}, {cube.nbytes / 1e9:.1f} GB, {MISSING:.0%} gaps")
    print(f"time         {seconds:.0f} s with {options.workers} workers, generation included")
    print(f"peak memory  {peak:.2f} GB, against a limit of {LIMIT_GB}")
    print(f"RMS error    {float(squares) ** 0.5:.4f}, from noise of {NOISE}")
    print(f"dense solve  within {max(errors):.1e} on {len(errors)} pixels")
    if not (peak < LIMIT_GB and max(errors) < 1e-10 and squares < NOISE**2):
        sys.exit("The cube missed its limits.")


if __name__ == "__main__":
    main()
