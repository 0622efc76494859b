"""Keeps a swarm alive in the directions of the state that have little or no noise of their own.

Resampling only copies particles, and there nothing makes the copies differ again, so a plain filter ends with one value
of a coefficient or a fixed seasonal. Carrying the state given the signal by the Kalman filter does not help by itself,
as a path of the signal all but fixes such a state. So whenever the swarm is worn, it is renewed in one of two ways.

Replay: a twisted filter goes through all the data so far, and its particles take over. That is exact. It is done at
times that grow geometrically, so that the whole cost is a few times that of one pass. On a long series the
earliest rows give way to their normal approximation, as they do in a saved fit, which bounds the memory.

Pooling, in between: the slow directions, given the others, become one normal distribution with the
swarm's own moments. Particles are then conditional means, and the Kalman filter carries the variance that they share.
That suits a normal posterior, which slow directions come to have with much data. Its Monte Carlo errors add up, though,
until the next replay.

A system whose noise renews every direction is left as it is, to the last bit.
"""

import math
from typing import Any

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.matrices import diagonal, sparse
from ssm._core.systems import LinearSystem, Start, System
from ssm._engines.particle import collapse, slow
from ssm._engines.particle.run import Particles, Record, Report, Settings, from_time
from ssm._engines.particle.stages import Past, Plan, Stage, filtered, plan
from ssm_kernels.compile import Floats
from ssm_kernels.histogram import tally
from ssm_kernels.particle.conditional import condition_on_signals
from ssm_kernels.particle.types import LIMIT, WEAR, Extras

_LONGEST_REPLAY = 2000
_KEPT_ROWS = 500  # When a replay of over half the longest is done, the next starts this far before its end.
_GROWTH = 0.2  # The time until the next replay, as a share of the last one's length.
_SUDDEN = 0.05  # A step that leaves an ESS below this share earns a replay out of turn,
_BUDGET = 10  # while all replays together are within this many passes, and one of the longest.
_AHEAD = 32  # Times for which gains are found at once. A renewal wastes the rest.

# The entries of `ledger`: the log-likelihood so far, less the family's constants; the first time at which a replay is
# due, or inf if none will ever be; the number of steps that replays have taken; and the time at which they start.
LOGLIK, _DUE, _SPENT, FIRST = range(4)


def particles_for(system: System, settings: Settings, rng: np.random.Generator) -> Particles:
    """A lone state that is slow seldom needs resampling, and a few particles have no moments to speak of."""
    m, enough = len(system.state_names), settings.size >= collapse.FEWEST_PARTICLES
    if isinstance(system, LinearSystem) and m > 1 and enough and settings.threshold > 0:
        return RenewedParticles(settings, m, rng)
    return Particles(settings, m, rng)


class RenewedParticles(Particles):
    def __init__(self, settings: Settings, m: int, rng: np.random.Generator) -> None:
        super().__init__(settings, m, rng)
        self._past: Past | None = None
        self._renewed = False
        self.root = np.zeros((m, m))  # U, where U'U is the variance of the state about each particle.
        self.anchor = np.zeros((m + 1, m))  # The filtered mean and variance where replays start, if not at 0.
        self.ledger = np.zeros(4)
        self._longest = min(_LONGEST_REPLAY, 4 * settings.size)  # A small swarm is too rough to repay many rows.
        self.swarm.wear[LIMIT] = self.bearable

    @property
    def variance(self) -> float:
        """A renewal gives all particles the same error, which their genealogy does not show."""
        return math.nan if self._renewed else super().variance

    @property
    def rows_needed(self) -> int:
        rows = self.time - int(self.ledger[FIRST])
        return rows if rows < self._longest and math.isfinite(self.ledger[_DUE]) else 0

    def arrays(self) -> dict[str, Any]:
        return super().arrays() | {"root": self.root, "anchor": self.anchor, "ledger": self.ledger}

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        means = super().draw(size, rng)
        if not self.root.any():
            return means
        return means + np.einsum("ji,jk->ik", self.root, rng.standard_normal(means.shape))

    def follow(self, plan: Plan, extras: Extras | None, threads: int, report: Report) -> Record:
        self._past = plan.past
        return super().follow(plan, extras, threads, report)

    def _through(self, stage: Stage, extras: Extras | None, threads: int, report: Report) -> list[Record]:
        wear, origin = self.swarm.wear, self.time
        # Twisted particles look ahead, so they cannot be renewed on the way. A step from the prior shows no dynamics.
        if stage.twisted or (self.settings.guided and origin == 0):
            limit, wear[LIMIT] = wear[LIMIT], math.inf
            record = self.advance(stage, extras, threads, report)
            wear[LIMIT] = limit
            self.ledger[LOGLIK] += stage.offset + record.level.sum()
            return [record]
        records = []
        while (first := self.time - origin) < stage.length:
            later = from_time(extras, first)
            if self.root.any():
                record = self._advance_means(stage.rows(first, first + _AHEAD), later, threads, report)
            else:
                record = self.advance(stage.rows(first, stage.length), later, threads, report)
            self.ledger[LOGLIK] += record.level.sum()
            if wear[WEAR] > wear[LIMIT]:
                t = self.time - origin - 1
                self._renew(stage.rows(t, t + 1), record, from_time(extras, t), threads)
            records.append(record)
        return records

    def _advance_means(self, stage: Stage, extras: Extras | None, threads: int, report: Report) -> Record:
        observed, (m, r) = stage.evidence.observed, stage.S.shape[1:]
        roots, gains = np.empty((stage.length + 1, m, m)), np.zeros((stage.length, m, observed.shape[1]))
        roots[0], scratch = self.root, (np.empty((m + r, m)), np.empty(m + r))
        S = np.array(stage.S, order="C")
        condition_on_signals(sparse(stage.T), S, sparse(stage.Z), observed, roots, gains, *scratch)
        shared = np.einsum("tki,tkj->tij", roots[1:], roots[1:])
        record = self.advance(stage._replace(S=gains), extras, threads, report, np.sqrt(diagonal(shared)))
        done = len(record.level)
        record.cov[...] += shared[:done]
        self.root[...] = roots[done]
        return record

    def _renew(self, step: Stage, record: Record, extras: Extras | None, threads: int) -> None:
        """`step` and `extras` are of the time just done, which is the last of `record`."""
        mean, V, T, S, past = record.mean[-1], record.cov[-1], step.T[0], step.S[0], self._past
        sudden = record.ess[-1] < _SUDDEN * self.settings.size
        found = slow.directions(mean, V, T, S)
        any_slow = found.slow.any()
        if record.ess[-1] < 10 * len(mean) and not any_slow and past is not None:  # So few particles say little of V.
            any_slow = slow.directions(mean, V + past.system.matrices.P1, T, S).slow.any()
        self.swarm.wear[WEAR] = 0.0
        if not any_slow:
            self.swarm.wear[LIMIT] *= 4
            self.ledger[_DUE] = math.inf
            return
        if len(step.leverage):  # Pooled particles are conditional means, which only linear steps keep so.
            raise InputError(
                "some states have next to no noise of their own, and with leverage their particles cannot be renewed; "
                "expected particle_filter(method='twisted'), for its loglik or its smoothed states"
            )
        if extras is not None and len(extras.states):  # Lines of ancestors cannot pass through a renewal.
            self.swarm.wear[LIMIT], self.worn_out = math.inf, True
            return
        self.swarm.wear[LIMIT], self._renewed = self.bearable, True
        affordable = self.ledger[_SPENT] < _BUDGET * self.time + _LONGEST_REPLAY
        due = self.time >= self.ledger[_DUE] or (sudden and affordable)
        if past is not None and self.rows_needed and past.origin <= self.ledger[FIRST]:
            if due and self._replay(past, record, extras, threads):
                return
        elif self._longest == _LONGEST_REPLAY:  # The rows are gone, so later replays start from here.
            self.anchor[0], self.anchor[1:] = mean, V
            self.ledger[FIRST], self.ledger[_DUE] = self.time - 1, self.time + _GROWTH * _KEPT_ROWS
        if found.slow.any():
            self.root[...] = slow.pool(self.arrays()["state"], mean, V - self.root.T @ self.root, found)

    def _rows(self, past: Past) -> tuple[LinearSystem, Floats]:
        """The system and the data of a replay."""
        first, stop = int(self.ledger[FIRST]) - past.origin, self.time - past.origin
        system, y = past.system.window(first, stop), past.y[first:stop].copy()
        if self.ledger[FIRST]:
            start = Start(self.anchor[0].copy(), self.anchor[1:].copy(), np.zeros(len(self.root), bool))
            system = system.resumed(start, 0, stop - first, {})
            y[0] = np.nan  # The anchor has seen it.
        return system, y

    def _shorten(self, system: LinearSystem, y: Floats) -> None:
        """Start later replays later. The normal approximation is trusted only for a log-concave density."""
        assert system.family
        if len(y) > _LONGEST_REPLAY / 2 and system.family.concave:
            mean, cov = filtered(system, y, len(y) - _KEPT_ROWS)
            if np.isfinite(cov).all():
                self.anchor[0], self.anchor[1:], self.ledger[FIRST] = mean[0], cov[0], self.time - _KEPT_ROWS

    def _replay(self, past: Past, record: Record, extras: Extras | None, threads: int) -> bool:
        """Take over the particles of a twisted filter, and its findings for the latest time, unless it fails."""
        (system, y), size, whole = self._rows(past), self.settings.size, self.ledger[FIRST] == 0
        self.ledger[_DUE] = self.time + _GROWTH * len(y)
        self.ledger[_SPENT] += len(y)
        fresh = Particles(self.settings, len(self.root), self.rng)
        try:
            steps = plan(system, y, twisted=True)
            again = fresh.follow(steps, None, threads, lambda done: None)
        except NumericalError:
            return False
        loglik = steps.stages[0].offset + again.level.sum()
        # An unbiased estimate is seldom far too high, so one far below ours has missed a mode.
        if collapse.collapsed(again, size).any() or (whole and loglik < self.ledger[LOGLIK] - 3):
            return False
        for name, array in fresh.arrays().items():
            if name != "wear":
                self.arrays()[name][...] = array
        self.root[...] = 0.0
        for ours, theirs in zip(record[1:], again[1:], strict=True):
            ours[-1] = theirs[-1]
        if whole:
            record.level[-1] += loglik - self.ledger[LOGLIK]
            self.ledger[LOGLIK] = loglik
        self._shorten(system, y)
        if extras is not None and len(extras.counts):
            errors = np.ascontiguousarray(self.draw(size, self.rng) - record.mean[-1][:, None])
            sd, weights = np.sqrt(diagonal(record.cov[-1:])), np.array([np.ones(size), np.zeros(size)])
            extras.counts[0] = 0.0
            tally(errors[None], np.where(sd > 0, sd, 1.0), weights, extras.counts[:1])
        return True
