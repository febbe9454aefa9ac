"""True curves. Each kind draws its settings once, and gives `count` different curves with them."""

import numpy as np
from scipy import fft, special
from scipy.interpolate import CubicSpline

from training.chance import Curves, Rng, between, coloured, drift, pick, standard


def trend(rng: Rng, count: int, n: int) -> Curves:
    """A polynomial, or a few slow waves."""
    if rng.random() < 0.6:
        return drift(rng, count, n, between(rng, 0.4, min(8, n / 12)))
    degree = rng.integers(1, 6)
    return np.polynomial.legendre.legval(
        np.linspace(-1, 1, n), rng.standard_normal((degree + 1, count))
    )


def field(rng: Rng, count: int, n: int, fastest: float = 0.09) -> Curves:
    """A random function, from a random walk to an analytic one, perhaps uneven or skewed."""
    decay = pick(rng, {2: 0.6, 3: 1.2, 4: 2.5, 6: 2, 8: 1.5, 16: 1.5})
    knee = between(rng, 0.3 / n, max(min(0.01 * decay, fastest), 1.5 / n) if decay > 2 else 3 / n)
    centre = knee * rng.uniform(0.5, 1.5) if rng.random() < 0.15 and knee < 0.04 else 0
    corner = knee * np.sqrt(decay / 2)
    curves = coloured(rng, count, n, lambda f: (1 + ((f - centre) / corner) ** 2) ** (-decay / 2))
    if rng.random() < 0.25:
        curves *= np.exp(rng.uniform(0.3, 1.3) * drift(rng, 1, n, between(rng, 0.5, knee * n / 3)))
    if rng.random() < 0.2:
        curves = standard(curves) * rng.uniform(0.5, 3)
        return pick(rng, {np.tanh: 1, special.softplus: 2})(curves)
    return curves


def background(rng: Rng, count: int, n: int) -> Curves:
    """A slow field. A fast one that rides on another signal is what filtered noise looks like."""
    return field(rng, count, n, fastest=0.012)


def _line_shape(rng: Rng) -> tuple[float, float, float]:
    """A line's Lorentzian share, the ratio of its two half widths, and how long its tail is."""
    share = pick(rng, {0.0: 2, 1.0: 1, rng.random(): 1.5})
    skew = between(rng, 0.6, 3) if rng.random() < 0.25 else 1
    return share, skew, between(rng, 0.5, 8) if rng.random() < 0.15 else 0


def _line(u: np.ndarray, shape: tuple[float, float, float]) -> np.ndarray:
    share, skew, tail = shape
    if tail:  # an exponentially modified Gaussian
        return np.exp(special.log_ndtr(u - 1 / tail) - u / tail)
    u = np.where(u > 0, u / skew, u)
    return (1 - share) * np.exp(-np.minimum(u**2 / 2, 200)) + share / (1 + u**2)


def _placed(places: np.ndarray, heights: np.ndarray, kernel: np.ndarray, n: int) -> Curves:
    """Copies of a kernel over the lags −n to n, at places between the points."""
    train = np.zeros((len(places), n + 1))
    rows, whole = np.arange(len(places))[:, None], places.astype(int)
    np.add.at(train, (rows, whole), heights * (1 - places + whole))
    np.add.at(train, (rows, whole + 1), heights * (places - whole))
    length = fft.next_fast_len(2 * n + 2, real=True)
    return fft.irfft(fft.rfft(train, length) * fft.rfft(kernel, length), length)[:, n : 2 * n]


def peaks(rng: Rng, count: int, n: int) -> Curves:
    """Lines of several widths, from sticks to bands, sparse or crowded; or their derivative."""
    width = between(rng, 0.7, n / 10) if rng.random() < 0.96 else 0.25
    width = min(width, between(rng, 1, n / 10)) if n > 3000 else width
    number, shape = between(rng, 1, n / max(width, 2) / 3.5), _line_shape(rng)
    spread, variety, mixed = rng.uniform(0.1, 1.7), rng.uniform(0, 0.8), rng.random() < 0.12
    lags, curves, classes = np.arange(-n, n + 1.0), np.zeros((count, n)), min(int(number), 4)
    for _ in range(classes):
        size = count, round(number / classes)
        heights = rng.lognormal(0, spread, size) * (rng.choice([-1, 1], size) if mixed else 1)
        places, own = rng.uniform(0, n - 1, size), width * rng.lognormal(0, variety)
        places = places.round() if width < 0.7 else places
        curves += _placed(places, heights, _line(lags / max(own, min(width, 0.6)), shape), n)
    return np.gradient(curves, axis=-1) if rng.random() < 0.1 else curves


def steps(rng: Rng, count: int, n: int) -> Curves:
    """Levels or slopes that change, at once or over some points, and may then relax."""
    size = (
        count,
        int(between(rng, 1, n / 20) if rng.random() < 0.5 else rng.integers(1, 4 + n // 100 % 12)),
    )
    places, lags = np.sort(rng.uniform(0.02, 0.98, size)) * (n - 1), np.arange(-n, n + 1.0)
    heights = rng.standard_normal(size)
    if rng.random() < 0.5:
        places, kernel = (places.round() if rng.random() < 0.7 else places), 1.0 * (lags >= 0)
    else:
        u = lags / between(rng, 0.3, n / (10 * size[1]))
        kernel = pick(rng, {special.expit: 2, special.ndtr: 1, _ramp: 1})(u)
    form = pick(rng, {"levels": 3, "walk": 2, "pulses": 1.5, "relaxing": 2.5, "kinks": 1.5})
    if form == "relaxing":
        kernel = kernel * np.exp(-np.maximum(lags, 0) / between(rng, 2, n / 2))
        heights = np.abs(heights) if rng.random() < 0.6 else heights
    elif form == "pulses":
        heights = np.broadcast_to((-1.0) ** np.arange(size[1]), size)
    elif form != "walk":
        heights = np.diff(heights, prepend=0)
    curves = _placed(places, heights, kernel, n)
    return curves.cumsum(-1) if form == "kinks" else curves


def _ramp(u: np.ndarray) -> np.ndarray:
    return np.clip(u / 4 + 0.5, 0, 1)


def sigmoid(rng: Rng, count: int, n: int) -> Curves:
    """Growth to a plateau, by Richards' curve, which holds the logistic and nearly Gompertz's."""
    middle = n * (rng.uniform(0.25, 0.75) + rng.uniform(0, 0.3) * rng.uniform(-1, 1, (count, 1)))
    width = n * between(rng, 0.015, 0.15) * rng.lognormal(0, 0.1, (count, 1))
    return special.expit((np.arange(n) - middle) / width) ** between(rng, 0.3, 6)


def decay(rng: Rng, count: int, n: int) -> Curves:
    """Exponentials or a power law, from the first point or after a quick rise."""
    start = rng.uniform(0.02, 0.3) * n if rng.random() < 0.35 else -1.0
    t = np.arange(n) - start
    u = np.maximum(t, 0) / (between(rng, max(1, n / 300), n) * rng.lognormal(0, 0.3, (count, 1)))
    if rng.random() < 0.6:
        curves = np.exp(-u) + rng.choice([0, rng.random()]) * np.exp(-u / between(rng, 2, 20))
    else:
        curves = (1 + u) ** -between(rng, 0.3, 4)
    rise = between(rng, 0.5, n / 40)
    return curves * -np.expm1(-((np.maximum(t, 0) / rise) ** 2)) if start > 0 else curves


def oscillation(rng: Rng, count: int, n: int) -> Curves:
    """A wave that may sweep in frequency, die away, swell, or beat with a second."""
    t = np.linspace(0, 1, n)
    form = pick(rng, {"steady": 4, "wandering": 1.5, "sweep": 1.5, "hyperbolic": 3.5})
    frequency, envelope = between(rng, 0.5 / n, max(0.1, 1.5 / n)) * np.ones(n), np.ones(n)
    if form == "wandering":
        frequency *= np.exp(rng.uniform(0.05, 0.6) * drift(rng, 1, n, between(rng, 0.5, 4))[0])
    elif form == "sweep":
        frequency = between(rng, 3 / n, 0.25) * (t + 0.02) ** between(rng, 0.5, 3)
    elif form == "hyperbolic":
        frequency = between(rng, 0.06, 0.55) / (1 + t / between(rng, 0.02, 0.3)) ** 2
        envelope = (t + 1e-3) ** rng.uniform(0, 0.7)
    change = rng.random()
    if change < 0.2:
        envelope *= np.exp(-t * between(rng, 1, 15))
    elif change < 0.35:
        envelope *= np.exp(rng.uniform(0, 1.2) * drift(rng, 1, n, between(rng, 0.5, 5))[0])
    phase = 2 * np.pi * (np.minimum(frequency, 0.4).cumsum() + rng.random((count, 1)))
    second = rng.random() if form == "steady" and rng.random() < 0.35 else 0
    return envelope * (np.sin(phase) + second * np.sin(phase * between(rng, 0.3, 1.3) + 1))


def beats(rng: Rng, count: int, n: int) -> Curves:
    """A pattern that returns, as in a heartbeat: a sharp complex among broader waves."""
    period = between(rng, min(16, n / 2), min(n / 2.5, 800))
    lags, kernel, sharpest = np.arange(-n, n + 1.0), 0, between(rng, 0.8, period / 12)
    for k in range(rng.integers(1, 7)):
        width = sharpest * between(rng, 1, 1.6) if k < 3 else between(rng, sharpest, period / 8)
        place = (0, -2.5 * width, 2.5 * width)[k] if k < 3 else rng.uniform(-0.4, 0.4) * period
        height = 1 if k == 0 else -0.4 * rng.random() if k < 3 else 0.25 * rng.standard_normal()
        kernel = kernel + height * _line((lags - place) / width, (0, 1, 0))
    size = count, int(n / period) + 3
    intervals = period * rng.lognormal(0, rng.uniform(0, 0.1), size)
    places = intervals.cumsum(-1) - period * rng.random((count, 1))
    heights = rng.lognormal(0, rng.uniform(0, 0.15), size) * (places < n - 1) * (places > 0)
    return _placed(np.clip(places, 0, n - 1), heights, kernel, n)


def arches(rng: Rng, count: int, n: int) -> Curves:
    """Humps on a level base, with corners where they leave it: from a box to a bell."""
    half, bluntness = between(rng, 2, n / 4), between(rng, 0.1, 2.5)
    u = np.abs(np.arange(-n, n + 1.0)) / half
    kernel = np.maximum(1 - u**2, 0) ** bluntness
    if rng.random() < 0.5:  # straight flanks under a rounded top
        kernel = np.clip((1 - u) / between(rng, 0.05, 0.6), 0, 1) * (1 + rng.random() * kernel)
    size = count, int(between(rng, 1, n / half / 3)) if rng.random() < 0.5 else 1
    places = (np.arange(size[1]) + rng.uniform(0.3, 0.7, size)) / size[1] * (n - 1)
    return _placed(places, rng.lognormal(0, rng.uniform(0, 0.5), size), kernel, n)


def transient(rng: Rng, count: int, n: int) -> Curves:
    """What dies away in the first few points, from a height of 1."""
    u = np.arange(n) / (between(rng, 0.3, min(5, n / 10)) * rng.lognormal(0, 0.1, (count, 1)))
    return np.exp(-u) if rng.random() < 0.5 else (1 + u) ** -between(rng, 1, 3)


def blemishes(rng: Rng, n: int) -> Curves:
    """Single points that stand out in every repeat, as a detector's odd pixels make them."""
    heights = rng.standard_normal((1, n)) * rng.lognormal(0, 0.7, n)
    return heights * (rng.random(n) < between(rng, 1 / n, 0.08))


def texture(rng: Rng, count: int, n: int) -> Curves:
    """Fine structure, which only repeats can tell from noise."""
    centre, width = rng.choice([0, between(rng, 0.03, 0.3)]), between(rng, 0.02, 0.4)
    return coloured(rng, count, n, lambda f: 1 / (1 + ((f - centre) / width) ** 4))


def spells(rng: Rng, count: int, n: int) -> Curves:
    """1 while something happens and 0 at rest, with slow or sudden changes."""
    level = drift(rng, count, n, between(rng, 0.5, min(n / 500, 12))) + rng.uniform(-0.5, 1)
    return special.expit(between(rng, 5, 300) * level)


def _shared_detail(rng: Rng, n: int) -> Curves:
    """All along the curves, in some stretches, or at single points."""
    match pick(rng, {"everywhere": 4, "stretches": 3, "points": 3}):
        case "everywhere":
            return texture(rng, 1, n)
        case "stretches":
            return texture(rng, 1, n) * np.exp(1.5 * drift(rng, 1, n, between(rng, 0.5, 8)) - 1)
    return 5 * blemishes(rng, n)


KINDS = {
    field: 22,
    trend: 11,
    peaks: 25,
    steps: 14,
    sigmoid: 5,
    decay: 7,
    oscillation: 10,
    beats: 8,
    arches: 7,
}


def signals(rng: Rng, count: int, n: int) -> Curves:
    """Standard curves of up to three parts: repeats, mixtures, shifted copies, or only alike."""
    likeness = pick(rng, {"repeats": 3.5, "mixtures": 2.5, "shifted": 1.5, "alike": 3})
    likeness = likeness if count > 1 else "repeats"
    total = np.zeros((count, n))
    for k in range(pick(rng, {1: 4, 2: 4, 3: 2})):
        kind = pick(rng, KINDS if k == 0 else KINDS | {trend: 35, background: 22, field: 3})
        alone = likeness == "alike" or (likeness == "mixtures" and k > 0 and rng.random() < 0.3)
        part = standard(kind(rng, count if alone else 1, n)) * rng.choice([-1, 1])
        if rng.random() < min(n / 25_000, 0.25):
            part = part * spells(rng, len(part), n)
        if likeness != "repeats":
            part = part * rng.lognormal(0, between(rng, 0.03, 0.8), (count, 1))
        total += part * (between(rng, 0.01, 1) if k else 1)
    if rng.random() < (0.14 if count > 1 else 0.05):
        total += rng.choice([-1, 1]) * between(rng, 0.2, 5) * transient(rng, count, n)
    if count > 2 and likeness != "alike" and rng.random() < 0.3:
        total += between(rng, 0.003, 0.3) * _shared_detail(rng, n)
    if likeness == "shifted":
        margin = between(rng, 0.3, n / 8)
        at = np.linspace(margin, n - 1 - margin, n) + rng.uniform(-margin, margin, (count, 1))
        total = CubicSpline(np.arange(n), total[0])(at)
    elif likeness == "repeats" and count > 1 and rng.random() < 0.5:
        total *= rng.lognormal(0, between(rng, 0.003, 0.1), (count, 1))
        total += between(rng, 0.003, 0.2) * drift(rng, count, n, between(rng, 0.3, 2))
    if rng.random() < 0.02:  # a detector that saturates
        total = np.minimum(total, np.quantile(total, rng.uniform(0.7, 0.98)))
    return standard(total[:, :: rng.choice([-1, 1])])
