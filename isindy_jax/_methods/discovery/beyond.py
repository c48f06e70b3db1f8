"""What a law does where it was not fitted: on a withheld end of the record, and after it."""

import warnings

import numpy as np
from scipy.integrate import solve_ivp

from .descent import Fitted, fit
from .field import field
from .forms import Model
from .scope import Scope

# The share of each run that is withheld, and by which it is continued.
_END = 0.25
# A state this many ranges from the data has diverged.
_FAR = 100.0
# A continuation lasts at most so many samples, and a simulation takes at most so many evaluations
# and ten for each sample.
_LONGEST, _EVALUATIONS = 150, 2000


class _Stopped(Exception):
    """With the value that stands for the states."""


def simulated(
    scope: Scope,
    model: Model,
    starts: np.ndarray,
    begin: np.ndarray,
    t: np.ndarray,
    run: np.ndarray,
) -> np.ndarray:
    """The states at the times `t`, each in a `run` that has these `starts` at its time in `begin`.

    They are infinite if any run diverges, and NaN if the simulation gets nowhere.
    """
    record, size = scope.record, starts.shape[1]
    spans = np.zeros(record.runs)
    np.maximum.at(spans, run, t - begin[run])
    if not spans.any():
        return starts[run]
    scale = np.maximum(np.ptp(scope.states, axis=0), np.abs(starts).max(axis=0) * 1e-3)
    scale[size - scope.layout.hidden :] = np.inf
    samples = float(spans.max() / np.median(record.pace))
    left = [_EVALUATIONS + 10 * samples]

    # All runs are integrated together, each over its own span.
    def rates(share: float, flat: np.ndarray) -> np.ndarray:
        states, left[0] = flat.reshape(-1, size), left[0] - 1
        if not (np.abs(states - starts) < _FAR * scale + np.abs(starts)).all():
            raise _Stopped(np.inf)
        if left[0] < 0:
            raise _Stopped(np.nan)
        found = field(scope, model, states, record.at(begin + share * spans), slopes=False)
        return (found[..., 0] * spans[:, None]).ravel()

    shares = np.divide(t - begin[run], spans[run], out=np.zeros_like(t), where=spans[run] > 0)
    floor = np.where(np.isfinite(scale), scale, np.abs(starts).max(axis=0)) * 1e-6 + 1e-300
    longest = min(2 / samples, 1) if scope.layout.inputs else 1
    try:
        with warnings.catch_warnings(action="ignore"):
            found = solve_ivp(
                rates, (0, 1), starts.ravel(), "LSODA", dense_output=True, rtol=1e-5,
                atol=np.tile(floor, record.runs), lband=size - 1, uband=size - 1, max_step=longest,
            )  # fmt: skip
    except _Stopped as stop:
        return np.full((len(t), size), stop.args[0])
    if not found.success:
        return np.full((len(t), size), np.inf)
    distinct, which = np.unique(shares, return_inverse=True)
    return found.sol(distinct).reshape(record.runs, size, -1)[run, :, which]


def blows_up(scope: Scope, law: Fitted) -> bool:
    """Whether it diverges soon after a run's end, with the inputs held."""
    record = scope.record
    ends = record.t[record.lasts]
    more = np.minimum(_END * (ends - record.t[record.firsts]), _LONGEST * record.pace.max())
    runs = np.arange(record.runs)
    return bool(
        np.isinf(
            simulated(scope, law.model, law.states[record.lasts], ends, ends + more, runs)
        ).any()
    )


def withheld_error(scope: Scope, law: Fitted) -> float:
    """On the last quarter of each run's samples, after a fit to the rest, over the spread."""
    record, (node, channel, y) = scope.record, scope.record.seen
    run, sample = record.run[node], record.sample
    firsts = np.searchsorted(record.samples.run, record.labels)
    lengths = np.diff(firsts, append=len(record.samples.t))
    last_kept = record.nodes[firsts + np.ceil((1 - _END) * lengths).astype(int) - 1]
    late = node > last_kept[run]
    form = law.model.form
    if (
        not late.any()
        or len(sample) - late.sum() <= form.count(record.runs) + form.layout.n_states * record.runs
    ):
        return np.nan
    weights = law.weights._replace(noise=law.weights.noise[~late])
    early = fit(scope.until(last_kept), weights, law.model, law.states)
    if not np.isfinite(early.misfit):
        return np.inf
    states = simulated(
        scope,
        early.model,
        early.states[last_kept],
        record.t[last_kept],
        record.t[node[late]],
        run[late],
    )
    errors = y[late] - states[np.arange(late.sum()), channel[late] * form.layout.order]
    return float(np.sqrt(np.mean((errors / record.spread[channel[late]]) ** 2)))


def explained(scope: Scope, states: np.ndarray) -> np.ndarray:
    """The share of each channel's variance that states at the nodes explain."""
    node, channel, y = scope.record.seen
    errors = (y - states[node, channel * scope.layout.order]) / scope.record.spread[channel]
    return 1 - np.nan_to_num(np.bincount(channel, errors**2) / np.bincount(channel), nan=1).clip(
        0, 1
    )
