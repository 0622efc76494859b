"""From a system and data to the stages that the kernel runs: what particles follow, and how they are weighed."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded, require_memory
from ssm._core.errors import InputError, UnidentifiedError
from ssm._core.families.continuous import Normal
from ssm._core.matrices import diagonal, sparse, square_root, times
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.systems import LinearSystem, Matrices, System, linear
from ssm._engines.importance.approximation import Approximation, Problem
from ssm._engines.importance.engine import NODES
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman.forward import independent_errors
from ssm._engines.kalman.outcome import Moments
from ssm._engines.kalman.undetermined import NOTHING_HIDDEN, Loadings
from ssm._engines.leverage import without_leverage
from ssm._engines.particle import leverage, nonlinear
from ssm_kernels.compile import Flags, Floats, address
from ssm_kernels.families.interface import OF_STATE, Evidence
from ssm_kernels.particle.leverage import shock
from ssm_kernels.particle.twist import condition
from ssm_kernels.particle.types import ANY_SHAPE, CONCAVE, NORMAL, Dynamics

_NO_TILT = np.empty((3, 0, 0))
_NO_LEVERAGE: Floats = np.empty((0, 0))
_NEXT_TO_NO_NOISE = 1e-10  # As a share of the variance that one step's shocks give a signal.


class Stage(NamedTuple):
    """A run of times. c, T and S lead into each of them; see `Dynamics`."""

    c: Floats
    T: Floats
    S: Floats
    d: Floats
    Z: Floats
    evidence: Evidence
    constant: float  # What the weights leave out of the log-likelihood.
    tilt: Floats = _NO_TILT
    custom: int = 0
    offset: float = 0.0  # The part of `constant` that comes from the tilt.
    shape: int = ANY_SHAPE  # Of the log density.
    leverage: Floats = _NO_LEVERAGE  # Its terms.

    @property
    def length(self) -> int:
        return len(self.evidence.observed)

    @property
    def twisted(self) -> bool:
        return self.tilt.size > 0

    def rows(self, first: int, stop: int) -> "Stage":
        """Some of the times of a stage that is not twisted."""
        c, T, S, d, Z = (x if len(x) == 1 else x[first:stop] for x in (self.c, self.T, self.S, self.d, self.Z))
        density, terms, observed = self.evidence
        evidence = Evidence(density, terms[first:stop], observed[first:stop])
        return Stage(
            c, T, S, d, Z, evidence, 0.0, custom=self.custom, shape=self.shape, leverage=self.leverage[first:stop]
        )

    def dynamics(self) -> Dynamics:
        c, d = np.array(self.c, order="C"), np.array(self.d, order="C")  # Read-only ones would compile the kernel anew.
        law = address(shock, OF_STATE) if len(self.leverage) else 0
        return Dynamics(
            c, sparse(self.T), sparse(self.S), d, sparse(self.Z), self.tilt, self.custom, law, self.leverage
        )


class Past(NamedTuple):
    """The rows at hand, for going through again."""

    system: LinearSystem
    y: Floats
    origin: int = 0  # The swarm's time at the first of them.


class Plan(NamedTuple):
    mean: Floats  # Of the first particles.
    cov: Floats
    stages: list[Stage]
    early: Moments | None = None  # Filtered moments for the first times, at which particles have looked ahead.
    past: Past | None = None
    approximation: tuple[Problem, Approximation] | None = None  # That which twists all the times.
    first: nonlinear.FirstState | None = None  # Draws the first particles, in place of `mean` and `cov`.


def require_guidable(system: System) -> None:
    if isinstance(system, NonlinearSystem):
        raise InputError(
            "method is 'guided', which needs the linear signal of a StateSpace; expected 'bootstrap' for a Nonlinear "
            "system"
        )


def plan(system: System, y: Floats, twisted: bool, guided: bool = False) -> Plan:
    if guided:
        require_guidable(system)
    if isinstance(system, NonlinearSystem):
        if twisted:
            raise InputError("method is 'twisted'; expected 'bootstrap', 'sqmc' or 'sis' for a Nonlinear system")
        return Plan(system.a1, system.P1, [nonlinear_stage(system, y, 0)], first=nonlinear.first_state(system))
    system, y = with_family(linear(system), y, guided)
    matrices, n = system.matrices, len(y)
    if not twisted and not matrices.diffuse.any():
        whole = bootstrap_stage(system, y, 0)
        stages = _from_the_prior(whole, matrices.a1, matrices.P1) if guided else [whole]
        return Plan(matrices.a1, matrices.P1, stages, past=Past(system, y))
    seen = y if twisted else y[: proper_after(system, y, final=True)]
    problem, terms = leverage.linearised(system, seen) if system.rho else (Problem(system, seen), None)
    found = problem.nais(NODES, 1e-3)
    state, ahead = found.state(), len(problem.y)
    first = _twisted_stage(problem, found, state.mean)
    if terms is not None:
        first = first._replace(leverage=leverage.twisted_terms(terms, found.system, first.c, first.T, first.S))
    stages = [first]
    if ahead < n:
        stages.append(bootstrap_stage(system, y, ahead))
    if twisted:
        return Plan(state.mean[0], state.cov[0], stages, approximation=(problem, found))
    early = kalman.filter_(found.system, found.y).filtered
    return Plan(state.mean[0], state.cov[0], stages, Moments(early.mean[:-1], early.cov[:-1]), Past(system, y))


def _from_the_prior(whole: Stage, a1: Floats, P1: Floats) -> list[Stage]:
    """The first time becomes a step from nowhere, whose shocks are those of the prior, so that it is guided too."""
    T, S = np.zeros((1, *P1.shape)), square_root(P1[None])
    first = whole.rows(0, 1)._replace(c=a1[None], T=T, S=S, constant=whole.constant, leverage=_NO_LEVERAGE)
    return [first, whole.rows(1, whole.length)] if whole.length > 1 else [first]


def continuation(system: System, y: Floats, first: int, time: int, guided: bool = False) -> Plan:
    """For a swarm that has been through `time` times, the last of which are the rows of y before `first`."""
    unused = np.empty(0)
    if isinstance(system, NonlinearSystem):
        return Plan(unused, unused, [nonlinear_stage(system, y[first:], first)])
    system, y = with_family(linear(system), y, guided, resumed=True)
    return Plan(unused, unused, [bootstrap_stage(system, y, first)], past=Past(system, y, time - first))


def filtered(system: LinearSystem, y: Floats, t: int) -> Moments:
    """The state at t given the rows up to it, under the normal approximation that suits all of y."""
    found = Problem(system, y).nais(NODES, 1e-3)
    return kalman.filter_(found.system.window(0, t + 1), found.y[: t + 1], first=t).filtered


def hidden_by_gaps(system: System, y: Floats, steps: int = 0) -> Loadings:
    """The loadings on what y never determines, which the particles hold at one value."""
    if isinstance(system, LinearSystem) and system.diffuse.any():
        return kalman.undetermined(system.matrices, y, steps)
    return NOTHING_HIDDEN


def nonlinear_stage(system: NonlinearSystem, y: Floats, start: int) -> Stage:
    """For data y that begins at row `start` of the system."""
    evidence, move = nonlinear.evidence(system, y, start), system.compiled("transition").address
    unused = np.zeros((1, len(system.a1), max(system.shocks, 1)))  # The kernels draw at least one row of shocks.
    return Stage(unused[0], unused, unused, unused[0], unused, evidence, 0.0, custom=move)


def bootstrap_stage(system: LinearSystem, y: Floats, start: int) -> Stage:
    """The system's own dynamics, for the rows of y from `start` on."""
    assert system.family is not None
    stop, matrices, terms = len(y), system.matrices, _NO_LEVERAGE
    if system.rho:
        matrices, terms = leverage.steps(system, y)
    now = before = matrices
    if matrices.lengths() or system.rho:
        earlier = np.maximum(np.arange(start, stop) - 1, 0)
        now, before = matrices.window(start, stop), matrices.taken(earlier)
        terms = terms[earlier] if system.rho else terms
    evidence = system.family.between(start, stop).evidence(y[start:])
    shape = NORMAL if isinstance(system.family, Normal) else CONCAVE if system.family.concave else ANY_SHAPE
    return Stage(
        before.c, before.T, before.R @ square_root(before.Q), now.d, now.Z, *evidence, shape=shape, leverage=terms
    )


def with_family(
    system: LinearSystem, y: Floats, guided: bool = False, resumed: bool = False
) -> tuple[LinearSystem, Floats]:
    """A Gaussian system as one with a family: independent errors, also of the shocks. Others are unchanged.

    `resumed` says that a swarm has already been through the first row.
    """
    if system.family is not None:
        return system, y
    matrices, missing = system.matrices, np.isnan(y)
    if matrices.G is not None:  # Regress each shock on the observed errors, which the state and y determine.
        B = matrices.G.mT @ kalman.observed_inverse(matrices.H, ~missing)
        RB = matrices.R @ B
        c = matrices.c + times(RB, np.nan_to_num(y - matrices.d))
        matrices = matrices._replace(T=matrices.T - RB @ matrices.Z, c=c, Q=matrices.Q - B @ matrices.G, G=None)
    y, d, Z, h = independent_errors(matrices, y)
    if guided and (exact := nearly_exact(matrices, Z, h) & ~missing).any():
        # Guided shocks can match an exact value. A trace of noise gives it a density.
        reach = _reach(matrices, Z * exact[:, :, None], resumed)
        h = np.where(exact & (reach == 0), 0.0, np.maximum(h, _NEXT_TO_NO_NOISE * reach))
    if (exact := (h == 0) & ~missing).any():
        why = " and the latest shocks do not move each exact value freely" if guided else ""
        other = "" if guided else "method='guided', "
        raise InputError(
            f"H is singular at time {exact.any(axis=1).argmax()}{why}, so no particle could match the data; "
            f"expected noise in every series, {other}or the exact filter()"
        )
    return LinearSystem(matrices._replace(Z=Z, d=d), Normal(np.where(missing, 1.0, h))), y


def nearly_exact(matrices: Matrices, Z: Floats, h: Floats) -> Flags:
    """Where the noise h is zero, or so small beside one step's shocks that rounding would swamp it."""
    largest = np.abs(Z) @ np.sqrt(diagonal(matrices.state_noise()).max(axis=0))  # No signal's step has a larger sd.
    return h <= (_NEXT_TO_NO_NOISE * largest) ** 2


def _reach(matrices: Matrices, Z: Floats, resumed: bool) -> Floats:
    """The variance that one step's shocks give each signal, given the signals before it. Z is (n, p, m)."""
    before = matrices.taken(np.maximum(np.arange(len(Z)) - 1, 0))
    loadings = Z @ before.R @ square_root(before.Q)
    reach = diagonal(square_root(loadings @ loadings.mT)) ** 2
    if not resumed:  # At the first time the prior has to give it room.
        prior = Z[:1] @ (matrices.P1 + np.diag(matrices.diffuse)) @ Z[:1].mT
        room = diagonal(square_root(prior)) ** 2
        reach[:1] = np.where(room == 0, 0.0, reach[:1]) if matrices.diffuse.any() else np.minimum(reach[:1], room)
    return reach


def proper_after(system: LinearSystem, y: Floats, final: bool) -> int | None:
    """How many times it takes to make the posterior proper, or None if y is too short.

    A flat prior cannot be drawn from. Those first times are twisted towards their own data alone, so that
    at the last of them the swarm is an ordinary filter's. `final` says that no data will follow y.
    """
    n, p = y.shape
    noisy = system.matrices.window(0, n)._replace(H=np.eye(p)[None])
    ahead = kalman.diffuse_times(noisy, y, final)
    while ahead <= n:
        problem = Problem(without_leverage(system), y[:ahead])
        with suppress(UnidentifiedError):  # Too few times to show that only gaps hide a state.
            found, converged = problem.mode(1e-6)
            if converged and not problem.saturated(found):
                return ahead
        ahead += 1 + ahead // 4
    return None


def _twisted_stage(problem: Problem, found: Approximation, mean: Floats) -> Stage:
    """Particles follow the approximation's posterior, and are weighed by what it misses (Vihola, Helske and
    Franks 2020; Scharth and Kohn 2016)."""
    system, (n, m) = found.system, mean.shape
    S, size = system.R @ square_root(system.Q), padded(m)
    require_memory(4 * n * m * size, f"twisting {m} states over {n:,} times")
    shocks, pull, spread = np.zeros((len(S), S.shape[2], size)), np.zeros((n, m, size)), np.zeros((n, S.shape[2], m))
    shocks[:, :, :m], pull[:, :, :m] = S.mT, np.eye(m)
    curvature = problem.evidence.observed / found.h
    condition(
        sparse(system.Z), curvature, sparse(system.T.mT), shocks, pull, spread, aligned(3, size, size), aligned(2, size)
    )
    T = pull[:, :, :m] @ np.roll(system.T, 1, axis=0)
    c, tilt = mean - times(T, np.roll(mean, 1, axis=0)), np.array([found.mean, found.slope, curvature])
    offset = found.offset()
    return Stage(c, T, spread.mT, system.d, system.Z, problem.evidence, offset + problem.constant, tilt, offset=offset)
