"""The order of the search: which layouts are tried, and when."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from ..._libraries import Polynomial, default_names
from ..._libraries.terms import Variable
from ..base import Estimate
from ..problem import Problem
from .beyond import explained
from .compartments import try_compartments
from .contest import Contest
from .finding import Finding, Findings, Request
from .forms import Model, Term
from .outcome import findings
from .record import Record
from .samples import Samples
from .screening import MARGIN
from .track import FIRST_MEMORY, LEAST_MEMORY, OutOfTime, Track, Watch, annealed
from .variation import try_by_run

_MOST_ROUNDS = 5
# Laws are proposed on about this many samples at most, and the best are then fitted to all.
_MOST_SAMPLES = 1200
# The most channels for which a hidden state is looked for, and a second order.
_MOST_FOR_HIDDEN, _MOST_FOR_SECOND_ORDER = 3, 4
# A run is searched on its own if each channel has this many samples in it.
_LEAST_IN_A_RUN = 8
# The runs are alike if one law explains this much of them all.
_CLOSE = 0.99


def search(problem: Problem, first: Estimate | None, request: Request) -> Findings:
    """The best laws for `problem`'s data. `first` is the default estimate, if there is one."""
    # The matrices are small, and a law that overflows is simply a poor one.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        samples, watch, stopped = Samples.of(problem), Watch(request), ""
        plan = _Plan(Contest(Record(samples.thinned(_MOST_SAMPLES)), watch))
        _begin(plan.contest, problem, first, samples)

        def finish(thorough: bool) -> tuple[Finding, ...]:
            request.report("the best again", len(watch.tried))
            return findings(plan.contest, samples, problem.input_names, thorough)

        try:
            plan.run()
            return Findings(finish(thorough=True), len(watch.tried), stopped)
        except OutOfTime:
            stopped = "budget"
        except KeyboardInterrupt:
            stopped = "interrupted"
        watch.request = dataclasses.replace(request, deadline=np.inf)
        if request.needs_hidden and not plan.contest.track(1, 1).laws:
            plan.hide()
        return Findings(finish(thorough=False), len(watch.tried), stopped)


def _begin(contest: Contest, problem: Problem, first: Estimate | None, samples: Samples) -> None:
    """Enter the law with no terms, and the default estimator's."""
    track = contest.track(problem.order)
    scope, layout = track.scope, track.scope.layout
    starts = [(Model.of(layout, {}, {}), scope.states)]
    if first is not None and isinstance(problem.library, Polynomial):
        places = [*range(layout.first, layout.first + layout.n_states), *range(1, layout.first)]
        values, found = np.asarray(first.coefficients, float), {}
        for column, term in enumerate(problem.library.symbolic(default_names(len(places)))):
            powers = [[places[f.index]] * int(n) for f, n in term.powers if isinstance(f, Variable)]
            own = Term(tuple(sorted(variable for each in powers for variable in each)))
            found |= {(row, own): values[row, column] for row in layout.rows if values[row, column]}
        states = contest.record.carried(np.asarray(first.states, float), samples.t, samples.run)
        starts.append((Model.of(layout, found, {}), states))
    laws = [annealed(scope, track.regime.weights, *start, FIRST_MEMORY) for start in starts]
    track.enter(laws)
    track.reserve = [law for law in laws[1:] if np.isfinite(law.misfit)]


class _Plan:
    """Whenever it is stopped, its `contest` holds the best laws so far."""

    def __init__(self, contest: Contest) -> None:
        self.contest, self.watch, self.request = contest, contest.watch, contest.watch.request

    def run(self) -> None:
        self.explore()
        if self._refine_the_grid():
            self._refine_the_grid()
            self._shorten()
        if self.request.needs_hidden or self._may_hide():
            self.hide()
        if self.contest.record.runs > 1:
            self._vary()

    def explore(self) -> None:
        """Each order under the process noise that suits its own best law, and then together."""
        contest = self.contest
        for order in self.request.orders:
            if order == self.request.orders[0] or self._may_accelerate():
                track = contest.track(order)
                self._round(track, afresh=True)
                if self._promising(track) or track is contest.leader:
                    self._round(track)
        while promising := list(filter(self._promising, contest.tracks.values())):
            self._round(min(promising, key=lambda track: track.score))
        contest.agree()
        self._shorten()

    def _round(self, track: Track, afresh: bool = False) -> None:
        self.watch.doing = f"laws of order {track.scope.layout.order}"
        track.screen(afresh)
        track.tighten()

    def _promising(self, track: Track) -> bool:
        """Whether a few more rounds like its last would bring it level."""
        within_reach = track.score - 3 * track.progress < self.contest.leader.score + MARGIN
        return within_reach and not track.finished and track.rounds < _MOST_ROUNDS

    def _near(self, track: Track) -> bool:
        return track.near(self.contest.leader)

    def _shorten(self) -> None:
        """Screen again under the common regime, which may favour shorter laws."""
        self.watch.doing = "shorter laws"
        for track in list(filter(self._near, self.contest.tracks.values())):
            before = track.score
            for _ in range(2):
                if not track.finished and not track.scope.layout.hidden:
                    track.screen()
            track.prune()
            if track.score < before - 1:
                self.contest.agree()

    def _refine_the_grid(self) -> bool:
        """Halve the steps if that changes the best law's fit, so that no term mends them."""
        contest, record = self.contest, self.contest.record
        if record.fineness > 2 or len(record.t) > 2 * _MOST_SAMPLES or not contest.regime.exact:
            return False
        finer, best = Record(record.samples, 2 * record.fineness), contest.leader.laws[0]
        again = contest.on(finer, [best]).leader.laws
        change = (
            contest.regime.cost(again[0].misfit) - contest.regime.cost(best.misfit) if again else 0
        )
        if abs(change) < contest.regime.prices.value / 3:
            return False
        near = filter(self._near, contest.tracks.values())
        self.contest = contest.on(finer, [best, *(law for track in near for law in track.laws)])
        return True

    def _is_doubtful(self) -> bool:
        """Whether the best law misses something, or leans on a forcing that may stand for it."""
        contest = self.contest
        forced = any(each.variables == (0,) for each in contest.leader.laws[0].model.form.places)
        return (forced and contest.record.runs == 1) or not contest.settled

    def _may_accelerate(self) -> bool:
        channels = len(self.contest.record.spread)
        return channels == 1 or (channels <= _MOST_FOR_SECOND_ORDER and self._is_doubtful())

    def _may_hide(self) -> bool:
        layout = self.contest.leader.scope.layout
        allowed = self.request.hidden is not None and len(self.request.orders) > 1
        unproven = layout.channels == 1 and self.contest.record.is_short
        wanted = layout.order > 1 or unproven or self._is_doubtful()
        return allowed and wanted and layout.channels <= _MOST_FOR_HIDDEN

    def hide(self) -> None:
        self.watch.doing = "a hidden state"
        known, track = self.contest.track(1).laws, self.contest.track(1, 1)
        try_compartments(track, known[0].model if known else Model.of(track.scope.layout, {}, {}))
        track.prune()
        if self._near(track) or not self.contest.regime.exact:
            self.contest.agree()

    def _may_differ(self, doubtful: bool) -> bool:
        """Whether a law that was not found at all may hold in each run on its own."""
        contest = self.contest
        best = contest.leader.laws[0]
        close = explained(contest.leader.scope, best.states).min() > _CLOSE and contest.regime.exact
        return doubtful and (bool(best.model.form.per_run) or not close)

    def _vary(self) -> None:
        """Try the best laws with values by run, and those that single runs suggest."""
        self.watch.doing = "values that differ by run"
        contest, before = self.contest, self.contest.leader.score
        doubtful = self._is_doubtful() or contest.leader.scope.layout.n_states > len(
            contest.record.spread
        )
        for track in contest.tracks.values() if doubtful else [contest.leader]:
            for law in track.laws[: 4 if doubtful else 1]:
                try_by_run(track, law.model, law.states, law.weights.memory)
        if contest.leader.score < before - 1:
            contest.agree()
        before = contest.leader.score
        for samples in _typical_runs(contest.record) if self._may_differ(doubtful) else ():
            single = _Plan(Contest(Record(samples), self.watch))
            single.explore()
            for found in filter(single._near, single.contest.tracks.values()):
                track = contest.track(found.scope.layout.order)
                for law in found.laws[:3]:
                    if all(factor.plain in track.scope.offers for factor in law.model.form.places):
                        try_by_run(track, law.model, track.scope.states, LEAST_MEMORY)
        if contest.leader.score < before - 1:
            contest.agree()


def _typical_runs(record: Record) -> list[Samples]:
    """The run that ranges widest and the median one, if they can be searched alone."""
    runs = [record.samples.only(record.samples.run == label) for label in record.labels]
    runs = [run for run in runs if np.isfinite(run.y).sum(axis=0).min() >= _LEAST_IN_A_RUN]
    runs = [run for run in runs if not run.broken[:-1].all()]
    runs.sort(key=lambda run: -np.ptp(run.smooth / record.spread, axis=0).sum())
    return runs[:1] + runs[len(runs) // 2 :][: len(runs) > 3]
