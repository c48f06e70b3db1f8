"""Solutions of partial differential equations, by SciPy's solvers. The package has no part in them.

The estimator's constants were chosen on `DEVELOPMENT`. `HELD_OUT` was first fitted after that.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp


class Solution(NamedTuple):
    """`u` is `(time, *space, field)`, and `truth` has each field's coefficients by term."""

    t: np.ndarray
    axes: tuple[np.ndarray, ...]
    u: np.ndarray
    truth: tuple[dict[str, float], ...]

    def noisy(self, level: float, seed: int) -> np.ndarray:
        """Noise is a share of each field's root mean square, as in WSINDy's paper."""
        size = np.sqrt(np.mean(self.u**2, axis=tuple(range(self.u.ndim - 1))))
        return self.u + level * size * np.random.default_rng(seed).normal(size=self.u.shape)


def _periodic(t: np.ndarray, x: np.ndarray, start: np.ndarray, terms: dict[str, float]) -> Solution:
    """Fourier derivatives. The linear terms are integrated exactly, over short pieces of time."""
    ik = 2j * np.pi * fft.rfftfreq(len(x), x[1] - x[0])
    linear, others = np.zeros_like(ik), []
    for term, value in terms.items():
        base, _, axes = term.partition("_")
        if power := base.strip("()").partition("^")[2]:
            others.append((int(power), value * ik ** len(axes)))
        else:
            linear += value * ik ** len(axes)

    def slope(time: float, w: np.ndarray) -> np.ndarray:
        growth = np.exp(linear * time)
        u = fft.irfft(w * growth, len(x))
        return sum((factor * fft.rfft(u**power) for power, factor in others), 0 * w) / growth

    # Over a longer piece, undoing the decay of the shortest waves would overflow their rounding.
    pieces = int(np.ceil((t[1] - t[0]) * max(-linear.real.min(), 1e-9) / 30))
    length, waves = (t[1] - t[0]) / pieces, [fft.rfft(start)]
    for _ in t[1:]:
        w = waves[-1]
        for _ in range(pieces):
            atol = 1e-9 * np.abs(w).max() * np.exp(-linear.real * length)
            end = solve_ivp(
                slope, (0, length), w, "DOP853", rtol=1e-9, atol=atol, first_step=length
            )
            w = end.y[:, -1] * np.exp(linear * length)
        waves.append(w)
    return Solution(t, (x,), fft.irfft(waves, len(x))[..., None], (terms,))


def _bounded(
    t: np.ndarray, x: np.ndarray, start: Callable, slope: Callable, terms: dict
) -> Solution:
    """Finite differences on a grid four times as fine, with no flux through its ends."""
    fine = np.linspace(x[0], x[-1], 4 * len(x) - 3)

    def derivative(u: np.ndarray, order: int) -> np.ndarray:
        weights = {1: [1, -8, 0, 8, -1], 2: [-1, 16, -30, 16, -1]}[order]
        return np.correlate(np.pad(u, 2, "reflect"), weights) / (12 * (fine[1] - fine[0]) ** order)

    options = {"rtol": 1e-9, "atol": 1e-11, "lband": 2, "uband": 2}
    found = solve_ivp(
        lambda _, u: slope(u, derivative), t[[0, -1]], start(fine), "LSODA", t, **options
    )
    return Solution(t, (x,), found.y[::4].T[..., None], (terms,))


def _ring(length: float, count: int, first: float = 0.0) -> np.ndarray:
    return first + length * np.arange(count) / count


def kuramoto_sivashinsky() -> Solution:
    x = _ring(32 * np.pi, 256)
    start = np.cos(x / 16) * (1 + np.sin(x / 16))
    terms = {"(u^2)_x": -0.5, "u_xx": -1.0, "u_xxxx": -1.0}
    return _periodic(np.linspace(0, 150, 301), x, start, terms)


def kdv() -> Solution:
    """One soliton overtakes another."""
    x = _ring(2 * np.pi, 400, -np.pi)
    start = sum(3 * a**2 / np.cosh(a * (x + shift) / 2) ** 2 for a, shift in ((25, 2), (16, 1)))
    return _periodic(np.linspace(0, 0.006, 601), x, start, {"(u^2)_x": -0.5, "u_xxx": -1.0})


def burgers() -> Solution:
    x = _ring(16, 256, -8)
    terms = {"(u^2)_x": -0.5, "u_xx": 0.1}
    return _periodic(np.linspace(0, 10, 101), x, np.exp(-((x + 2) ** 2)), terms)


def reaction_diffusion(points: int = 128, times: int = 100) -> Solution:
    """A spiral wave of the λ-ω system."""
    x, t = _ring(20, points, -10), np.linspace(0, 10, times)
    k = 2 * np.pi * fft.fftfreq(points, x[1] - x[0])
    z, squares = x[:, None] + 1j * x, k[:, None] ** 2 + k**2

    def slope(_: float, flat: np.ndarray) -> np.ndarray:
        w = flat.reshape(z.shape)
        return (fft.ifft2(-0.1 * squares * fft.fft2(w)) + w - (1 + 1j) * abs(w) ** 2 * w).ravel()

    start = np.tanh(abs(z)) * np.exp(1j * (np.angle(z) - abs(z)))
    w = solve_ivp(slope, t[[0, -1]], start.ravel(), t_eval=t, rtol=1e-7, atol=1e-9).y.T
    u = {"u_xx": 0.1, "u_yy": 0.1, "u": 1.0, "u^3": -1.0, "u^2 v": 1.0, "u v^2": -1.0, "v^3": 1.0}
    v = {"v_xx": 0.1, "v_yy": 0.1, "v": 1.0, "u^3": -1.0, "u^2 v": -1.0, "u v^2": -1.0, "v^3": -1.0}
    return Solution(t, (x, x), np.stack([w.real, w.imag], -1).reshape(times, *z.shape, 2), (u, v))


def heat() -> Solution:
    x = _ring(10, 128)
    start = np.exp(-4 * (x - 3) ** 2) - 0.7 * np.exp(-2 * (x - 6.5) ** 2)
    return _periodic(np.linspace(0, 4, 100), x, start, {"u_xx": 0.2})


def advection_diffusion() -> Solution:
    x = _ring(2 * np.pi, 96)
    start = 2 + np.sin(x) + 0.6 * np.cos(3 * x) + 0.4 * np.sin(5 * x + 1)
    return _periodic(np.linspace(0, 4, 120), x, start, {"u_x": -1.0, "u_xx": 0.03})


def fisher() -> Solution:
    return _bounded(
        np.linspace(0, 8, 160),
        np.linspace(0, 30, 200),
        lambda x: 0.6 * np.exp(-((x - 8) ** 2)) + 0.1 * np.exp(-((x - 22) ** 2) / 2),
        lambda u, d: 0.3 * d(u, 2) + u - u**2,
        {"u_xx": 0.3, "u": 1.0, "u^2": -1.0},
    )


def allen_cahn() -> Solution:
    x = _ring(2 * np.pi, 200)
    start = 0.3 * np.sin(2 * x) + 0.25 * np.cos(5 * x) + 0.2 * np.sin(9 * x + 1)
    return _periodic(np.linspace(0, 5, 150), x, start, {"u_xx": 0.01, "u": 1.0, "u^3": -1.0})


def kawahara() -> Solution:
    x = _ring(40, 160)
    start = sum(a * np.cos(2 * np.pi * n * x / 40 + n) for n, a in ((2, 0.8), (5, 0.6), (7, 0.5)))
    terms = {"(u^2)_x": -0.5, "u_xxx": -1.0, "u_xxxxx": -0.4}
    return _periodic(np.linspace(0, 30, 300), x, start, terms)


def cahn_hilliard() -> Solution:
    x = _ring(80, 200)
    start = sum(0.15 * np.cos(2 * np.pi * n * x / 80 + n**2) for n in (3, 6, 8, 11, 14))
    terms = {"(u^3)_xx": 1.0, "u_xx": -1.0, "u_xxxx": -1.0}
    return _periodic(np.linspace(0, 25, 200), x, start, terms)


def modified_kdv() -> Solution:
    x = _ring(40, 256, -20)
    start = 1.5 / np.cosh(1.5 * (x + 12)) - 0.9 / np.cosh(0.7 * (x + 3))
    return _periodic(np.linspace(0, 8, 200), x, start, {"(u^3)_x": -2.0, "u_xxx": -1.0})


def porous_medium() -> Solution:
    return _bounded(
        np.linspace(0, 2, 150),
        np.linspace(-6, 6, 200),
        lambda x: 0.1 + 1.5 * np.exp(-2 * (x + 2) ** 2) + np.exp(-3 * (x - 2) ** 2),
        lambda u, d: 0.25 * d(u**2, 2),
        {"(u^2)_xx": 0.25},
    )


def _by_name(*builders: Callable[[], Solution]) -> dict[str, Callable[[], Solution]]:
    return {each.__name__: functools.cache(each) for each in builders}


DEVELOPMENT = _by_name(
    kuramoto_sivashinsky,
    kdv,
    burgers,
    reaction_diffusion,
    heat,
    advection_diffusion,
    fisher,
    allen_cahn,
)
HELD_OUT = _by_name(kawahara, cahn_hilliard, modified_kdv, porous_medium)
