"""Matplotlib plots. They need the `plot` extra.

Each function draws on the axes it is given, or on a new figure, and returns them. None shows or
saves anything.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

import smoothax as sx
from smoothax._calibration._result import check_calibration
from smoothax._containers._contents import is_labelled, numbers, positions
from smoothax._curves._grid import Unit, offsets, seconds
from smoothax._interface._checks import positive_integer
from smoothax._interface._extras import import_extra
from smoothax._interface._roles import Labelled, Numbers, Plain
from smoothax._penalty import check_penalty
from smoothax._penalty._stencils import half_width

if TYPE_CHECKING:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
else:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    Axes = pyplot.Axes

__all__ = [
    "autocorrelation",
    "criterion",
    "denoise",
    "derivative",
    "fit",
    "response",
    "sensitivity",
    "stencils",
]

_GREY = "0.55"
_Panels = Sequence[Axes] | np.ndarray | None


def fit(
    y: Numbers, result: sx.Fit, *, x: Numbers | None = None, level: float = 0.95, ax: _Panels = None
) -> tuple[Axes, Axes]:
    """One curve with its fit and confidence band, above its residuals.

    A fit of counts gives their rate. If it had an `exposure`, pass `counts / exposure` as `y`.

    Args:
        y: The curve that was fitted.
        result: Its `Fit`.
        x: The points' positions. The default is the labels of `y`, or 0, 1, 2, ...
        level: As for `Fit.band`.
        ax: Two axes, for the fit and for the residuals.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.sin(np.arange(100) / 10) + np.random.default_rng(0).normal(0, 0.2, 100)
        >>> top, bottom = sx.plot.fit(y, sx.fit(y))
    """
    data, (where, name) = _one_curve(y, result), _abscissa(y, x)
    top, bottom = _stacked(ax, "the fit", "the residuals")
    colour = _draw_fit(top, where, y, result, level)
    bottom.axhline(0, color=colour, linewidth=1)
    bottom.plot(*_in_order(where, data - np.asarray(result.values)), ".", color=_GREY, markersize=3)
    bottom.set(xlabel=name, ylabel="residual")
    return top, bottom


def denoise(
    y: Numbers, result: sx.Fit, *, x: Numbers | None = None, level: float = 0.95, ax: _Panels = None
) -> tuple[Axes, Axes, Axes]:
    """One curve with its fit and band, above the fit's local resolution and the noise's size.

    The resolution is 1 / leverage: the width, in points, of a moving average that would lean as
    much on the point itself. Crosses mark the spikes that were removed.

    Args:
        y: The curve that was denoised. `x` and `level` are as in `sx.plot.fit`.
        result: Its `Fit`, from `sx.denoise`.
        ax: Three axes.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.repeat([0.0, 5.0, 2.0], 100) + np.random.default_rng(0).normal(0, 0.5, 300)
        >>> curve, resolution, size = sx.plot.denoise(y, sx.denoise(y))
    """
    data, (where, name) = _one_curve(y, result), _abscissa(y, x)
    if result.weights is None:
        raise ValueError("`result` must come from `sx.denoise`. For others, use `sx.plot.fit`.")
    top, middle, bottom = _stacked(ax, "the fit", "its resolution", "the noise")
    weights = np.asarray(result.weights)
    if (unused := (weights == 0) & ~np.isnan(data)).any():
        top.plot(where[unused], data[unused], "x", color="C3", label="left out")
    colour = _draw_fit(top, where, y, result, level)
    size = float(result.scale) / np.sqrt(np.where(weights > 0, weights, np.nan))
    # Under white noise, a squared standard error is the noise's variance times the leverage.
    errors = np.asarray(dataclasses.replace(result, noise=sx.White()).stderr())
    with np.errstate(invalid="ignore"):  # a curve with no noise
        middle.semilogy(*_in_order(where, (size / errors) ** 2), color=colour)
    middle.yaxis.set_major_formatter("{x:g}")
    middle.yaxis.set_minor_formatter("")
    middle.update_datalim([(0, 1)], updatex=False)
    middle.autoscale(axis="y")
    middle.set_ylabel("resolution,\nin points")
    bottom.plot(*_in_order(where, size), color=colour)
    bottom.set(xlabel=name, ylabel="noise")
    bottom.update_datalim([(0, 0)], updatex=False)
    bottom.set_ylim(bottom=0)
    return top, middle, bottom


def derivative(
    y: Numbers,
    result: sx.Fit,
    *,
    x: Numbers | None = None,
    unit: Unit = None,
    level: float = 0.95,
    simultaneous: bool = True,
    ax: _Panels = None,
) -> tuple[Axes, Axes]:
    """One curve with its fit, marked where it surely rises or falls, above its slope.

    The marks are where the slope's band leaves out 0.

    Args:
        y: The curve that was fitted. `x` and `level` are as in `sx.plot.fit`.
        result: Its `Fit`. The slope is in the units of the `x` that this had.
        unit: As for `Fit.derivative`.
        simultaneous: Whether `level` holds for all marks at once. Otherwise it holds at each point,
            and a flat curve gets a few marks by chance.
        ax: Two axes, for the fit and for its slope.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.sin(np.arange(100) / 10) + np.random.default_rng(0).normal(0, 0.2, 100)
        >>> top, bottom = sx.plot.derivative(y, sx.fit(y))
    """
    _one_curve(y, result)
    slope, (where, name) = result.derivative(unit=unit), _abscissa(y, x, unit)
    lines = result.values, slope.values, *slope.band(level, simultaneous=simultaneous)
    top, bottom = _stacked(ax, "the fit", "its slope", small=2)
    colour = _draw_fit(top, where, y, result, level)
    where, values, slopes, low, high = _in_order(where, *lines)
    bottom.axhline(0, color=_GREY, linewidth=0.8)
    bottom.plot(where, slopes, color=colour)
    bottom.fill_between(where, low, high, color=colour, alpha=0.3, linewidth=0)
    for label, sure, mark in (("rises", low > 0, "C1"), ("falls", high < 0, "C4")):
        alone = sure & ~np.r_[False, sure[:-1]] & ~np.r_[sure[1:], False]  # which no line shows
        style = {"color": mark, "linewidth": 3, "marker": ".", "markevery": alone}
        if sure.any():
            top.plot(where, np.where(sure, values, np.nan), label=f"surely {label}", **style)
            bottom.plot(where, np.where(sure, slopes, np.nan), **style)
    top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    if result._design.has_x:
        per = _in_words(unit) if unit else f"unit of {'x' if name == 'point' else name}"
    else:
        per = "point"
    bottom.set(xlabel=name, ylabel=f"slope per {per}")
    return top, bottom


def criterion(
    y: Numbers,
    result: sx.Fit,
    *,
    alphas: Float[ArrayLike, " n"] | None = None,
    weights: Numbers | None = None,
    x: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The criterion of a fit of one curve against alpha, with the choice marked.

    Args:
        y: The curve that was fitted. Repeat `weights` and `x` if the fit had them.
        result: Its `Fit`, which gives the criterion, the penalty and the noise.
        alphas: Where to evaluate. The default is four decades on either side of the choice.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.sin(np.arange(100) / 10) + np.random.default_rng(0).normal(0, 0.2, 100)
        >>> ax = sx.plot.criterion(y, sx.fit(y))
    """
    _one_curve(y, result)
    if result.likelihood != "gaussian":
        raise ValueError(
            f'`result` has `likelihood="{result.likelihood}"`, which `sx.score` does not take. For '
            "its criterion at one alpha, read `sx.fit(..., alphas=alpha).score`."
        )
    chosen = float(result.alpha)
    grid = chosen * np.logspace(-4, 4, 65) if alphas is None else np.ravel(alphas)
    options: dict[str, Any] = {"noise": result.noise, "criterion": result.criterion}
    options |= {"weights": weights, "x": x, "scheme": result.scheme}
    scores = [float(sx.score(y, a, result.penalty, **options)) for a in (*grid, chosen)]
    ax = _axes(ax)
    ax.semilogx(grid, scores[:-1])
    ax.plot(chosen, scores[-1], "o", label=f"chosen, alpha {chosen:.3g}")
    if result.criterion in ("gcv", "loo") and np.nanmax(scores) > 10 * np.nanmin(scores) > 0:
        ax.set_yscale("log")
    ax.set(xlabel="alpha", ylabel=result.criterion)
    ax.legend()
    return ax


def stencils(
    noise: sx.AbstractNoise, max_order: int = 3, *, family: str = "mizuta", ax: Axes | None = None
) -> Axes:
    """The taps of the stencils of orders 1 to `max_order`; see `sx.stencils`.

    Examples:
        >>> import smoothax as sx
        >>> ax = sx.plot.stencils(sx.AR1(0.6))
    """
    positive_integer(max_order, "max_order")
    taps = np.asarray(sx.stencils(noise, max_order, family=family))
    ax = _axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    for order in range(1, max_order + 1):
        lags = np.arange(-half_width(order, family), half_width(order, family) + 1)
        ax.plot(lags, taps[order, lags + taps.shape[1] // 2], "o-", label=f"order {order}")
    ax.set(xlabel="offset", ylabel="tap", title=repr(noise))
    ax.locator_params("x", integer=True)
    ax.margins(y=0.2)
    ax.legend(loc="upper center", ncols=max_order, frameon=False, handlelength=1, columnspacing=1)
    return ax


def response(penalty: sx.Penalty, alpha: Plain = 1.0, *, ax: Axes | None = None) -> Axes:
    """The frequency response at one alpha or several; see `Penalty.response`.

    A peak that returns to 1 is a frequency that the penalty is blind to.

    Examples:
        >>> import smoothax as sx
        >>> ax = sx.plot.response(sx.Penalty(2), [1, 100])
    """
    check_penalty(penalty)
    frequency = np.linspace(0, 0.5, 3001)  # fine enough for the narrow peaks, and holds 1/3
    ax = _axes(ax)
    for value in np.ravel(alpha):
        ax.plot(frequency, penalty.response(frequency, value), label=f"alpha {value:g}")
    ax.set(xlabel="frequency, in cycles per point", ylabel="gain", ylim=(0, 1.05))
    ax.legend()
    return ax


def autocorrelation(
    samples: Numbers, calibration: sx.Calibration, *, max_lag: int = 20, ax: Axes | None = None
) -> Axes:
    """The calibrated autocorrelation against that of the samples.

    The sample value at lag k is 1 − mean((x[t+k] − x[t])²) / (2 scale²), with the calibration's
    scale. Like the calibration, it is not affected by an offset in any recording.

    Args:
        samples: What `sx.calibrate` was given.
        calibration: Its result.
        max_lag: The last lag to show, if the recordings are that long.

    Examples:
        >>> import jax
        >>> import smoothax as sx
        >>> samples = sx.AR1(0.6).sample(jax.random.key(0), (200, 100))
        >>> ax = sx.plot.autocorrelation(samples, sx.calibrate(samples))
    """
    check_calibration(calibration)
    positive_integer(max_lag, "max_lag")
    data = np.asarray(numbers(samples, "samples"), float)
    data = data.T if hasattr(samples, "columns") else data
    lags = np.arange(min(max_lag + 1, data.shape[-1]))
    squares = ((data[..., k:] - data[..., : data.shape[-1] - k]) ** 2 for k in lags)
    means = np.array([np.nan if np.isnan(s).all() else np.nanmean(s) for s in squares])
    model = calibration.noise
    ax = _axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    ax.plot(lags, model.autocorrelation(jnp.asarray(lags)), label=repr(model))
    ax.plot(lags, 1 - means / (2 * float(calibration.scale) ** 2), "o", label="samples")
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def sensitivity(
    y: Plain | Labelled,
    alpha: float,
    penalty: sx.Penalty,
    *,
    weights: Numbers | None = None,
    scheme: str = "simultaneous",
    ax: Axes | None = None,
) -> Axes:
    """L(y) along one curve, a line for each parameter of the noise; see `sx.sensitivity`.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> penalty = sx.Penalty((1, 2, 3), noise=sx.AR1(0.6))
        >>> ax = sx.plot.sensitivity(np.sin(np.arange(50.0)), 2.0, penalty)
    """
    _one_curve(y)
    columns = np.asarray(sx.sensitivity(y, alpha, penalty, weights=weights, scheme=scheme))
    if not columns.size:
        raise ValueError("`penalty.noise` has no parameters. Use one such as `sx.AR1(0.0)`.")
    (where, name), ax = _abscissa(y, None), _axes(ax)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    for k, column in enumerate(columns.T):
        ax.plot(where, column, label=f"parameter {k}")
    ax.set(xlabel=name, ylabel="L(y), the change per unit of ϑ", title=repr(penalty.noise))
    if columns.shape[1] > 1:
        ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _stacked(ax: Any, *contents: str, small: int = 1) -> Sequence[Axes] | np.ndarray:
    """A large panel over small ones."""
    if ax is None:
        heights = [3] + [small] * (len(contents) - 1)
        return pyplot.subplots(
            len(heights), sharex=True, height_ratios=heights, layout="constrained"
        )[1]
    if np.shape(ax) != (len(contents),):
        raise ValueError(f"`ax` must be {len(contents)} axes, for {' and '.join(contents)}.")
    return ax


def _draw_fit(ax: Axes, where: np.ndarray, y: Numbers, result: sx.Fit, level: float) -> Any:
    """Returns the fit's colour."""
    lines = _one_curve(y), result.values, *result.band(level)
    where, data, values, low, high = _in_order(where, *lines)
    ax.plot(where, data, ".", color=_GREY, markersize=3, label="data")
    (line,) = ax.plot(where, values, label=f"fit, edf {float(result.edf):.1f}")
    band = f"{100 * level:g}% band"
    ax.fill_between(where, low, high, color=line.get_color(), alpha=0.3, linewidth=0, label=band)
    ax.set_ylabel(str(getattr(y, "name", None) or "y"))
    ax.legend()
    return line.get_color()


def _in_order(where: np.ndarray, *lines: Numbers) -> list[np.ndarray]:
    order = np.argsort(where)
    return [np.asarray(line)[order] for line in (where, *lines)]


def _one_curve(y: Any, result: sx.Fit | None = None) -> Float[np.ndarray, " d"]:
    if np.ndim(y) != 1:
        columns = list(getattr(y, "columns", ()))
        example = f", such as `y[{columns[0]!r}]`" if columns else ""
        raise ValueError(
            f"`y` must be one curve. Got shape {np.shape(y)}. Select one{example}. If the plot "
            "takes a `result`, fit that curve alone."
        )
    if result is not None and not (isinstance(result, sx.Fit) and result.values.shape == (len(y),)):
        raise ValueError("`result` must be the `Fit` of this one curve, from `sx.fit(y)`.")
    return np.asarray(numbers(y, "y"), float)


def _abscissa(y: Any, x: Any, unit: Unit = None) -> tuple[np.ndarray, str]:
    """The positions to draw a curve at, and their name. Durations are counted in `unit`."""
    if x is None and is_labelled(y):
        x = y.indexes.get(y.dims[0]) if hasattr(y, "dims") else y.index
        if x is not None and x.inferred_type in ("string", "categorical", "mixed", "interval"):
            x = None
    if x is None:
        return np.arange(len(y)), "point"
    where = np.asarray(positions(x, "x"))
    name = str(getattr(x, "name", None) or ("time" if where.dtype.kind in "mM" else "x"))
    if where.dtype.kind != "m":
        return where, name
    unit = unit or "s"  # Matplotlib would show the bare ticks of the dtype, such as nanoseconds.
    counts = offsets(where, np.timedelta64(0, "s")) / seconds(unit, True)
    return np.asarray(counts), f"{name} ({_in_words(unit)})"


def _in_words(unit: Unit) -> str:
    """Such as "hour" for "h", or "30 minutes"."""
    text = str(np.timedelta64(1, unit) if isinstance(unit, str) else unit)  # pyright: ignore[reportCallIssue, reportArgumentType]
    return text[2:-1] if re.fullmatch(r"1 \w+s", text) else text
