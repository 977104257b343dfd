"""Limits on the overload of skewed weights that use no transform: closed forms and convolution."""

import numpy as np
from scipy import fft, special

_CELLS, _STEPS_APART = 4096, 3
_SIGNS = np.array([-1, 1])[:, None]


def skewed_limits(family, weights, xs, capacity):
    """For each selection: two limits on its expected overload, and two on its probability.

    The rows of `xs` are all selections, in binary order. Those that are certain get no figures.
    """
    random = weights.std > 0
    mean, variance = xs @ (weights.mean * random), xs @ weights.std**2
    room = capacity - xs @ (weights.mean * ~random)
    with np.errstate(all="ignore"):
        scales = (weights.std**2 / weights.mean)[random]
        one_law = family == "gamma" and len(scales) and np.ptp(scales) <= 1e-14 * scales.max()
        closed = (xs @ random <= 1) | bool(one_law)
        exact = _closed_form(family, mean, np.sqrt(variance), room, 1e-15 * (capacity + mean))
        if closed.all():
            return exact
        convolved = _convolved(family, weights, xs, capacity, mean, room)
        return [np.where(closed, a, b) for a, b in zip(exact, convolved, strict=True)]


def _tail(family, mean, std, at, above=True):
    """P(X > at), and E[X; X > at]; or the same below."""
    at = np.maximum(at, 0)
    if family == "gamma":
        shape, part = (mean / std) ** 2, special.gammaincc if above else special.gammainc
        plain, biased = (part(a, at / mean * shape) for a in (shape, shape + 1))
    else:
        width, sign = np.sqrt(np.log1p((std / mean) ** 2)), 1 if above else -1
        z = np.log(mean / at) / width
        plain, biased = (special.ndtr(sign * (z + s * width / 2)) for s in (-1, 1))
    return plain, mean * biased


def _closed_form(family, mean, std, room, doubt):
    """The load is one gamma or log-normal weight, and the room is known to within `doubt`."""
    at = room - _SIGNS * doubt
    chance, part = _tail(family, mean, std, at)
    # The difference cancels, and the special functions lose digits on a narrow law.
    error = 1e-13 + 1e-15 * np.minimum((mean / std) ** 2, 1e6) + 2e-14 * mean / std
    overload = part - at * chance + _SIGNS * error * (part + np.abs(at) * chance)
    chance = chance * (1 + _SIGNS * error)
    # SciPy's incomplete gamma function is rough for vast shapes, where Scarf and Cantelli do.
    spare, vast = at - mean, (family == "gamma") & (mean > 300 * std)
    rough = np.stack([np.maximum(-spare[0], 0), (np.hypot(std, spare[1]) - spare[1]) / 2 + doubt])
    beyond = 1 / (1 + (spare / std) ** 2)
    unsure = np.stack([(spare[0] < 0) * (1 - beyond[0]), np.where(spare[1] > 0, beyond[1], 1)])
    return np.where(vast, rough, np.maximum(overload, 0)), np.where(vast, unsure, chance)


def _convolved(family, weights, xs, capacity, mean, room):
    """Each weight moves to the ends of its cell, which keeps its mean and adds a known variance.

    That raises E[(c − G)⁺] by at most half the added deviation, and by at most half the added
    variance times the load's largest density. Differences of that function limit the probability.
    """
    step = (capacity or 1.0) / _CELLS
    grid = step * np.arange(-1, _CELLS + _STEPS_APART + 2)
    masses, length = np.eye(1, len(grid) - 2), fft.next_fast_len(2 * len(grid), True)
    peak = np.full(len(xs), np.inf)
    for item, (own, std) in enumerate(zip(weights.mean, weights.std, strict=True)):
        more = masses
        if std > 0:
            mass = _cell_masses(family, own, std, grid, step)
            more = fft.irfft(fft.rfft(masses, length) * fft.rfft(mass, length), length)
            peak[xs[:, item] > 0] = np.minimum(peak, _peak(family, own, std))[xs[:, item] > 0]
        masses = np.concatenate([masses, more[:, : masses.shape[1]]])

    def below(at):
        return (masses * np.maximum(at[:, None] - grid[1:-1], 0)).sum(axis=1)

    added = xs @ np.where(weights.std > 1e-4 * weights.mean, step**2 / 4, 0)
    # A very narrow weight stands as a certain one, which errs either way by its deviation.
    narrow = xs @ np.where(weights.std > 1e-4 * weights.mean, 0, weights.std)
    added = added + xs @ ((weights.std > 0) & (weights.std <= 1e-4 * weights.mean)) * step**2 / 4
    rounding = 1e-9 * (capacity + mean) + narrow
    error, apart = np.minimum(np.sqrt(added), added * peak) / 2 + 2 * rounding, _STEPS_APART * step
    overload = mean - room + below(room) + np.stack([-error, rounding])
    rises = np.stack([below(room + apart) - below(room), below(room) - below(room - apart)])
    chance = np.clip(1 - (rises - _SIGNS * error) / apart, 0, 1)

    # If no weight passes its share of the room, the load does not pass the room.
    std = np.where(xs > 0, weights.std, 0)
    shares = weights.mean + (room - mean)[:, None] * std / std.sum(axis=1, keepdims=True)
    each, part = _tail(family, weights.mean, weights.std, shares)
    sound = np.all((std == 0) | (std > weights.mean / 300), axis=1)
    for limits, terms in ((chance, each), (overload, part * (1 + 1e-9) - shares * each)):
        union = np.where(sound, np.sum(terms, axis=1, where=std > 0), np.inf)
        limits[1] = np.minimum(limits[1], union * (1 + 1e-9))
    return np.maximum(overload, 0), chance


def _cell_masses(family, mean, std, grid, step):
    if std <= 1e-4 * mean:
        return np.maximum(1 - np.abs(grid[1:-1] - mean) / step, 0)
    chance, part = _tail(family, mean, std, grid, above=False)
    return np.diff(grid * chance - part, 2) / step


def _peak(family, mean, std):
    """At least the largest density."""
    if std <= 1e-4 * mean:
        return np.inf
    if family == "gamma":
        return 1 / std if std <= mean else np.inf
    squared = np.log1p((std / mean) ** 2)
    return np.exp(squared) / (mean * np.sqrt(2 * np.pi * squared))
