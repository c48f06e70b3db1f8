"""The order of the search: which layouts are tried, under which regime, and which laws are kept."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from ..._libraries import Polynomial
from ..base import Estimate
from ..problem import Problem
from .beyond import blows_up, explained
from .compartments import try_compartments
from .descent import Fitted
from .finding import Findings, Request
from .forms import Layout, Model, Term
from .outcome import finding
from .record import Record, Samples
from .regime import Regime
from .scope import Scope
from .screening import MARGIN
from .track import FIRST_MEMORY, OutOfTime, Track, Watch, annealed, exact_memory, is_exact
from .variation import try_by_run

_LISTED, _MOST_ROUNDS = 6, 6
# Laws are proposed on about this many samples at most, and the best are then fitted to all.
_MOST_SAMPLES = 1200
# A law without process noise is preferred if it explains this much, as in the default estimator,
# or the second share if process noise does not make the errors white either.
_FOLLOWS = 0.95, 0.75
# What a law pays for diverging just beyond the record: odds of twenty thousand to one.
_BLOW_UP = 20.0
# The most channels for which a hidden state is looked for.
_MOST_FOR_HIDDEN = 3


def search(problem: Problem, first: Estimate | None, request: Request) -> Findings:
    """The best laws for `problem`'s data. `first` is the default estimate, if there is one."""
    # The matrices are small, and a law that overflows is simply a poor one.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        samples, watch, stopped = Samples.of(problem), Watch(request), ""
        contest = Contest(Record(samples.thinned(_MOST_SAMPLES)), watch)
        contest.begin(problem, first, samples)
        try:
            contest.run()
        except OutOfTime:
            stopped = "budget"
        except KeyboardInterrupt:
            stopped = "interrupted"
        request.report("checking the best", len(watch.tried))
        inputs = problem.inputs[0].names if problem.inputs else ()
        return Findings(contest.conclude(samples, inputs, not stopped), len(watch.tried), stopped)


class Contest:
    """The tracks of one record, which `agree` brings under one regime."""

    def __init__(self, record: Record, watch: Watch) -> None:
        self.record, self.watch, self.request = record, watch, watch.request
        self.tracks: dict[Layout, Track] = {}
        self.regime = Regime.first(record, FIRST_MEMORY)

    def track(self, order: int, hidden: int = 0) -> Track:
        layout = Layout(len(self.record.spread), len(self.record.ends.known) - 1, order, hidden)
        if layout not in self.tracks:
            self.tracks[layout] = Track(Scope(self.record, layout), self.regime, self.watch)
        return self.tracks[layout]

    @property
    def leader(self) -> Track:
        return min(self.tracks.values(), key=lambda track: track.score)

    def begin(self, problem: Problem, first: Estimate | None, samples: Samples) -> None:
        """Enter the law with no terms, and the default estimator's."""
        track = self.track(problem.order)
        scope, layout = track.scope, track.scope.layout
        starts = [(Model.of(layout, {}, {}), scope.states)]
        if first is not None and isinstance(problem.library, Polynomial):
            places = [*range(layout.first, layout.first + layout.n_states), *range(1, layout.first)]
            terms = [
                Term(
                    tuple(
                        sorted(
                            places[f.index] for f, power in term.powers for _ in range(int(power))
                        )
                    )
                )  # pyright: ignore[reportAttributeAccessIssue]
                for term in problem.library.symbolic([f"x{i}" for i in places])
            ]
            values = np.asarray(first.coefficients, float)
            found = {
                (row, terms[i]): values[row, i]
                for row in layout.rows
                for i in values[row].nonzero()[0]
            }
            states = self.record.carried(np.asarray(first.states, float), samples.t, samples.run)
            starts.append((Model.of(layout, found, {}), states))
        track.enter(annealed(scope, track.regime, *start, FIRST_MEMORY) for start in starts)

    def run(self) -> None:
        request = self.request
        self.explore()
        self.agree()
        self.refine()
        if request.hidden is not None and (request.needs_hidden or self._may_hide()):
            self.watch.doing = "a hidden state"
            first = self.tracks.get(self.leader.scope.layout._replace(order=1))
            known = first.laws[0].model if first and first.laws else None
            track = self.track(1, 1)
            try_compartments(track, known or Model.of(track.scope.layout, {}, {}))
            self.agree()
        if self.record.runs > 1 and not self._settled(self.leader):
            self.watch.doing = "values that differ by run"
            self._vary()
            self.agree()

    def explore(self) -> None:
        """Each order under the process noise that suits its own best law."""
        for order in self.request.orders:
            if len(self.tracks) and order > self.request.orders[0] and not self._may_accelerate():
                break
            track = self.track(order)
            self.watch.doing = f"laws of order {order}"
            track.screen(afresh=True)
            track.tighten()
            track.screen()
            track.tighten()
        while open_ := [t for t in self.tracks.values() if self._promising(t)]:
            track = min(open_, key=lambda track: track.score)
            self.watch.doing = f"laws of order {track.scope.layout.order}"
            track.screen()
            track.tighten()

    def refine(self) -> None:
        """Screen again under the common regime, which may favour shorter laws."""
        for _ in range(2):
            for track in [t for t in self.tracks.values() if not t.finished and self._near(t)]:
                self.watch.doing = "shorter laws"
                track.screen()
                if track.progress > 0:
                    self.agree()

    def agree(self) -> None:
        """Take the regime that the likeliest law calls for, without process noise if it will do."""
        plain = {
            t: dataclasses.replace(t.regime, inflation=1.0, floor=0.0) for t in self.tracks.values()
        }
        entrants = [(t, law) for t in self.tracks.values() for law in t.laws]
        track, law = min(entrants, key=lambda pair: plain[pair[0]].score(pair[1]))
        regime = plain[track]
        if not is_exact(track.scope, law):
            white = regime.doubting(track.scope, law).inflation == 1
            exact = regime.remembering(exact_memory(track.scope))
            tried = [
                (t, annealed(t.scope, exact, each.model, each.states, each.weights.memory))
                for t in self.tracks.values()
                for each in t.laws[:3]
            ]
            other, best = min(tried, key=lambda pair: exact.score(pair[1]))
            if (
                np.isfinite(best.misfit)
                and explained(other.scope, best.states).mean() > _FOLLOWS[not white]
            ):
                track, law, regime = other, best, exact
        regime = regime.after(track.scope, law, is_exact(track.scope, law))
        law = annealed(track.scope, regime, law.model, law.states, law.weights.memory)
        self.regime = regime.doubting(track.scope, law)
        track.laws.insert(0, law)
        for each in self.tracks.values():
            each.adopt(self.regime)

    def _settled(self, track: Track) -> bool:
        """Whether its best law leaves nothing but white noise."""
        if not track.laws or not is_exact(track.scope, law := track.laws[0]):
            return False
        return track.regime.doubting(track.scope, law).inflation == 1

    def _promising(self, track: Track) -> bool:
        within_reach = track.score - 3 * track.progress < self.leader.score + MARGIN
        return within_reach and not track.finished and track.rounds < _MOST_ROUNDS

    def _near(self, track: Track) -> bool:
        return (
            bool(track.laws)
            and track.score
            < self.leader.score + 3 * MARGIN + self.record.count / self.regime.inflation / 2
        )

    def _forced(self) -> bool:
        return any(factor.variables == (0,) for factor in self.leader.laws[0].model.form.places)

    def _may_accelerate(self) -> bool:
        return len(self.record.spread) == 1 or self._forced() or not self._settled(self.leader)

    def _may_hide(self) -> bool:
        track = self.leader
        suspect = track.scope.layout.order > 1 or self._forced() or not self._settled(track)
        return (
            suspect and len(self.record.spread) <= _MOST_FOR_HIDDEN and len(self.request.orders) > 1
        )

    def _vary(self) -> None:
        """Try the best laws with values by run, and those that the two liveliest runs suggest."""
        for track in list(self.tracks.values()):
            for law in track.laws[:3]:
                try_by_run(track, law.model, law.states, law.weights.memory)
        samples = self.record.samples
        ranges = [
            np.ptp(samples.smooth[samples.run == run] / self.record.spread, axis=0).sum()
            for run in self.record.labels
        ]
        for run in self.record.labels[np.argsort(ranges)[::-1][[0, len(ranges) // 2]]]:
            own = samples.only(samples.run == run)
            if np.isfinite(own.y).sum(axis=0).min() < 8:
                continue
            single = Contest(Record(own), self.watch)
            single.explore()
            single.agree()
            single.refine()
            for layout, found in single.tracks.items():
                track = self.track(layout.order)
                for law in found.laws[:3] if single._near(found) else ():
                    if all(
                        f._replace(rows=()) in track.scope.offers for f in law.model.form.places
                    ):
                        try_by_run(track, law.model, track.scope.states, FIRST_MEMORY / 10)

    def conclude(self, samples: Samples, inputs: tuple[str, ...], thorough: bool) -> tuple:
        """Fit the best laws to all the samples on a finer grid, and describe them."""
        if any(track.regime is not self.regime for track in self.tracks.values()):
            self.agree()
        tracks = [
            t
            for t in self.tracks.values()
            if t.laws and t.scope.layout.hidden >= self.request.needs_hidden
        ]
        entrants = [(track, law) for track in tracks or self.tracks.values() for law in track.laws]
        entrants.sort(key=lambda pair: self.regime.score(pair[1]))
        entrants = _distinct(self.regime, entrants)[: _LISTED + 2 if thorough else _LISTED // 2]

        record = Record(samples, 2 if len(samples.t) <= _MOST_SAMPLES else 1)
        whole = Contest(record, self.watch)
        exact = is_exact(entrants[0][0].scope, entrants[0][1])
        for track, law in entrants:
            own = whole.track(track.scope.layout.order, track.scope.layout.hidden)
            own.scope.offers, own.scope._cells = track.scope.offers, track.scope._cells
            states = record.carried(law.states, self.record.t, self.record.labels[self.record.run])
            if not own.laws:
                if len(whole.tracks) == 1:
                    signal = states[record.seen[0], record.seen[1] * own.scope.layout.order]
                    memory = (
                        exact_memory(own.scope)
                        if exact
                        else law.weights.memory * len(samples.t) / len(self.record.samples.t)
                    )
                    whole.regime = Regime.of(record, self.regime.parts, signal, memory)
                own.regime = whole.regime
            own.laws.append(
                annealed(
                    own.scope, whole.regime, law.model, states, whole.regime.weights.memory, 1e-3
                )
            )
        pairs = [(track, law) for track in whole.tracks.values() for law in track.laws]
        track, law = min(pairs, key=lambda pair: whole.regime.score(pair[1]))
        regime = whole.regime.doubting(track.scope, law)
        if record.count == self.record.count and self.regime.inflation > regime.inflation > 1:
            regime = dataclasses.replace(
                regime, inflation=self.regime.inflation, floor=self.regime.floor
            )
        ranked = []
        for track, law in pairs:
            if np.isfinite(law.misfit):
                diverges = blows_up(track.scope, law)
                ranked.append((regime.score(law) + _BLOW_UP * diverges, diverges, track.scope, law))
        ranked.sort(key=lambda entry: entry[0])
        return tuple(
            finding(scope, regime, law, (*inputs, *self._names(scope.layout)), score, diverges)
            for score, diverges, scope, law in ranked[:_LISTED]
        )

    def _names(self, layout: Layout) -> list[str]:
        names = [name + "'" * i for name in self.request.channels for i in range(layout.order)]
        return names + [self.request.hidden or ""] * layout.hidden


def _distinct(regime: Regime, ranked: list[tuple[Track, Fitted]]) -> list[tuple[Track, Fitted]]:
    """Without laws that fit exactly as a better one does with as many values: they are the same."""
    kept: list[tuple[Track, Fitted]] = []
    for track, law in ranked:
        own = law.model.form.count(regime.record.runs), track.scope.layout.n_states
        same = (
            own == (better.model.form.count(regime.record.runs), other.scope.layout.n_states)
            and np.abs(
                explained(track.scope, law.states) - explained(other.scope, better.states)
            ).max()
            < 1e-3
            and np.sum(
                ((law.states[:, 0] - better.states[:, 0]) / regime.weights.noise.mean()) ** 2
            )
            < 0.1
            and abs(law.misfit - better.misfit) < 0.2
            for other, better in kept
        )
        if not any(same):
            kept.append((track, law))
    return kept
