"""The tracks of one record, and the regime under which their laws are compared."""

import numpy as np

from .beyond import explained
from .descent import Fitted
from .forms import Layout
from .record import Record
from .regime import Regime
from .scope import Scope
from .track import FIRST_MEMORY, Track, Watch, annealed

# Laws are compared without process noise if one explains this much: the first share if process
# noise does not make the errors white either, and the second if it does.
_FOLLOWS = 0.75, 0.9


class Contest:
    def __init__(self, record: Record, watch: Watch) -> None:
        self.record, self.watch = record, watch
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

    @property
    def settled(self) -> bool:
        """Whether the best law leaves nothing but white noise."""
        track = self.leader
        return track.regime.exact and track.regime.lenient().is_white(track.laws[0])

    @property
    def agreed(self) -> bool:
        return all(track.regime is self.regime for track in self.tracks.values())

    def agree(self) -> None:
        """Take the regime that the likeliest law calls for, without process noise if it will do."""
        tracks = [track for track in self.tracks.values() if track.laws]
        track, law = self._likeliest(
            {t: t.regime.lenient() for t in tracks}, {t: t.laws for t in tracks}
        )
        regime = track.regime
        if not regime.exact:
            exact, strict = regime.remembering(self.record.exact_memory), law
            # The noise is larger without slack, and it weighs against that of an input's steps.
            for _ in range(1 + 2 * self.record.timing.any()):
                start = strict.model, strict.states, strict.weights.memory
                strict = annealed(track.scope, exact.weights, *start)
                exact = exact.after(track.scope, strict) if np.isfinite(strict.misfit) else exact
            exact = exact.lenient()
            laws = {each: each.refitted(exact.weights, each.reserve) for each in tracks}
            other, best = self._likeliest(dict.fromkeys(tracks, exact), laws)
            follows = explained(other.scope, best.states).mean() * np.isfinite(exact.fit(best))
            if follows > _FOLLOWS[regime.is_white(law)]:
                track, law, regime = other, best, exact
                for each in tracks:
                    each.adopt(exact, laws[each])
        self._lead(regime.after(track.scope, law))

    def on(self, record: Record, laws: list[Fitted]) -> "Contest":
        """Some laws of this one's regime, fitted to the same runs on another grid."""
        other, old, first = Contest(record, self.watch), self.record, laws[0]

        def carried(law: Fitted) -> np.ndarray:
            return record.carried(law.states, old.t, old.labels[old.run])

        signal = carried(first)[record.seen[0], record.seen[1] * first.model.form.layout.order]
        memory = first.weights.memory * len(record.samples.t) / len(old.samples.t)
        memory = record.exact_memory if first.weights.memory >= old.exact_memory else memory
        other.regime = Regime.of(record, self.regime.parts, signal, memory)
        for law in laws:
            layout = law.model.form.layout
            if layout not in other.tracks:
                scope = self.tracks[layout].scope.on(record)
                other.tracks[layout] = Track(scope, other.regime, self.watch)
            track = other.tracks[layout]
            track.laws.append(
                annealed(track.scope, other.regime.weights, law.model, carried(law), memory)
            )
        other._lead(other.regime)
        return other

    def _lead(self, regime: Regime) -> None:
        """Fit every law under `regime`, and make the allowance that the best one needs."""
        lenient = regime.lenient()
        laws = {track: track.refitted(regime.weights) for track in self.tracks.values()}
        best = self._likeliest(dict.fromkeys(laws, lenient), laws)[1]
        if not lenient.is_white(best):
            best = self._likeliest(dict.fromkeys(laws, lenient.doubting()), laws)[1]
        self.regime = regime.led_by(best)
        for track, own in laws.items():
            track.adopt(self.regime, own)

    @staticmethod
    def _likeliest(
        regimes: dict[Track, Regime], laws: dict[Track, list[Fitted]]
    ) -> tuple[Track, Fitted]:
        """A law that a long record shows to be exact, or else the best with its discrepancy."""
        pairs = [(track, law) for track, own in laws.items() for law in own]
        strict = {track: each.remembering(each.weights.memory) for track, each in regimes.items()}
        track, law = min(pairs, key=lambda pair: strict[pair[0]].score(pair[1]))
        if regimes[track].proves(law):
            return track, law
        return min(pairs, key=lambda pair: regimes[pair[0]].score(pair[1]))
