"""The general path: likelihood, filter and smoother of any system without G."""

import itertools

import numpy as np

from ssm._core.buffers import aligned, large, padded
from ssm._core.matrices import Matrices, diagonal, sandwich, sparse, tidy, times
from ssm._core.threads import run_all, thread_count
from ssm._engines.kalman.dense import rotated
from ssm._engines.kalman.forward import Forward, scratch
from ssm._engines.kalman.outcome import NO_MOMENTS, Filtered, Likelihood, Moments, Smoothed
from ssm._engines.kalman.repair import repair
from ssm._engines.kalman.undetermined import Loadings, add_infinite
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.chandrasekhar_smoother import smooth_chandrasekhar
from ssm_kernels.gaussian.smoother import Cumulants, run_smoother, smooth_state
from ssm_kernels.gaussian.types import Snapshots
from ssm_kernels.simd.vector import LANES

_WORTH_THREADS = 5e7  # Multiplications.
_WORTH_COMPILING = 256  # Times.
# Chandrasekhar's errors are relative to the P that it starts from. Where P goes on to shrink by more than this, as
# for a state with no shocks, the smoothed variance is far below that P, and they would show.
SHRINKS = 30
CANCELS = 1e5  # Above this variance inflation, the signal's variance is not found from the states'.


def likelihood(system: Matrices, y: Floats) -> Likelihood:
    run = Forward(rotated(system, y), y)
    run.identification.require(system)
    return run.likelihood


def standardised(system: Matrices, y: Floats) -> tuple[Floats, Floats]:
    """v and F of each value given all those before it, (n, p); v is NaN if missing, diffuse or redundant."""
    trace = Forward(system, y, innovations=True).trace
    return trace.innovation, trace.variance


def filter_(system: Matrices, y: Floats, first: int = 0) -> Filtered:
    """The filter's output from time `first` on."""
    run = Forward(system, y, since=first)
    n, early = len(y), max(run.folded - first, 0)
    later = system.window(first, n)
    response_cov = sandwich(later.Z, run.predicted.cov) + later.H
    hidden = Loadings.of(system, run.undetermined, first, n)
    for stage, beliefs in enumerate((run.predicted, run.filtered)):
        if early:
            B, D = _integrate_delta(beliefs, early)
            unseen = unseen_loadings(run, B, range(first, run.folded), stage)
            _add_delta(beliefs.cov[:early], B, D, unseen, hidden.state[:early])
            if stage == 0:
                add_delta_to_signal(response_cov[:early], later.Z[:early], B, D, unseen, hidden.signal[:early])
        add_infinite(beliefs.cov[early:], hidden.state[early:])
    add_infinite(response_cov[early:], hidden.signal[early:])
    predicted, filtered = (Moments(b.mean, tidy(b.cov)) for b in (run.predicted, run.filtered))
    response = Moments(later.d + times(later.Z, predicted.mean), tidy(response_cov))
    unseen_count = run.undetermined.shape[1] + len(run.identification.collinear)
    settled = run.folded < n and not unseen_count
    return Filtered(predicted, filtered, response, run.likelihood.value, run.identification, unseen_count, settled)


def _integrate_delta(beliefs: Snapshots, n: int) -> tuple[Floats, Floats]:
    """Fill in the first n means. Returns B and D such that delta adds B D B' to their covariances."""
    B = beliefs.X[:n] @ np.linalg.inv(beliefs.U[:n] + np.eye(beliefs.U.shape[1]))
    beliefs.mean[:n] = B[:, :, -1]
    return B[:, :, :-1], beliefs.D[:n, None, :-1]


def unseen_loadings(run: Forward, B: Floats, when: range, stage: int) -> Floats:
    """The part of B that is on what only later data reveals: of the predicted states at stage 0, the filtered at 1."""
    seen = np.searchsorted(run.belief.reveals, (np.arange(when.start, when.stop) + stage) * run.y.shape[1])
    return B * ((np.arange(run.k) >= seen[:, None, None]) & run.unknown[when.start : when.stop, stage, :, None])


def add_delta_to_signal(cov: Floats, Z: Floats, B: Floats, D: Floats, unseen: Floats, hidden: Floats) -> None:
    """As `_add_delta`, with B and `unseen` those of the states. Loadings that cancel leave the signal known."""
    unknown = np.linalg.norm(Z @ unseen, axis=2) > 1e-11 * times(np.abs(Z), np.linalg.norm(unseen, axis=2))
    _add_delta(cov, Z @ B, D, Z @ unseen * unknown[:, :, None], hidden)


def _add_delta(cov: Floats, B: Floats, D: Floats, unseen: Floats, hidden: Floats) -> None:
    """`unseen` has the loadings on what later data reveals, and `hidden` those on what none does."""
    cov += (B * D) @ B.mT
    add_infinite(cov, np.concatenate([unseen, hidden], axis=2))


def smooth(system: Matrices, y: Floats, states: bool = True) -> Smoothed:
    """Smooth the disturbances and, if `states`, the states. Without them nothing is n x m x m.

    The recursions run back to the time at which the filter folded delta in. Before it, they run given
    delta, with two more blocks of columns: S, the derivative of -r with respect to xi, and Y, which
    also carries what the later data says about xi.
    """
    (n, p), (m, shocks) = y.shape, system.R.shape[1:]
    run = _before_states(system, y) if states else Forward(system, y, gains=True)
    run.identification.require(system)
    k, folded = run.k, run.folded
    size, half = padded(m), padded(k)
    out = Cumulants(
        r=np.zeros((n + 1, m)),
        N=large(n + 1 if states else 0, m, m),
        extra=np.empty((folded if states else 0, m, 2 * half)),
        u=np.zeros((n, p)),
        D=np.zeros((n, p)),
        shock=np.zeros((n + 1, 0 if states else shocks)),
        repeats=np.zeros(n, bool),
        largest=np.zeros(m),
    )
    fixed = run.form.Z, sparse(system.T.mT), sparse(system.R.mT), run.trace
    r, N, work = aligned(m, LANES), aligned(size, size), scratch(m, LANES + 2 * half)
    done = n
    if states:
        out.N[n] = 0.0
        done = _smooth_last_stretch(system, run, out)
        run.fill_spared(done)
    if done < n:
        r[:, 0], N[:m, :m] = out.r[done], out.N[done]
    run_smoother(folded, run.trace.innovation[folded:done, :, None].copy(), *fixed, r, N, work, out)
    mean, cov = run.predicted.mean, run.predicted.cov
    if k:
        estimate, C, A = run.delta()
        estimate = estimate + C @ (A.T @ r[:, 0])
        NA = N[:m, :m] @ A
        left = 0.5 * (np.eye(k) - A.T @ NA)  # Half the variance of xi given all the data.
        S, Y = slice(0, k), slice(half, half + k)
        augmented, errors = run.trace.augmented[:folded, :, : k + 1], np.zeros((folded, p, LANES + 2 * half))
        errors[:, :, 0], errors[:, :, LANES:][:, :, S] = -augmented @ estimate, augmented @ C
        errors[:, :, LANES:][:, :, Y] = augmented @ (C @ left)
        wide = aligned(m, LANES + 2 * half)
        wide[:, 0], wide[:, LANES:][:, Y] = r[:, 0], NA
        run_smoother(0, errors, *fixed, wide, N, work, out)
        learnt = wide[:, LANES:][:, S] @ wide[:, LANES:][:, Y].T
        N[:m, :m] -= learnt + learnt.T
    result = Smoothed(run.likelihood.value, out.r, out.u, out.D, out.shock[1:], N[:m, :m], out.N, NO_MOMENTS)
    result = result._replace(identification=run.identification, undetermined=run.undetermined)
    if not states:
        return result

    cancellation, threads = np.zeros(n), thread_count(None) if done * m**3 > _WORTH_THREADS else 1

    def smooth_states(part: slice) -> None:
        arrays = mean[part], cov[part], out.r[part], out.N[part], out.repeats[part], out.largest, cancellation[part]
        smooth_state(*arrays, aligned(3, size, size), aligned(2, size))

    edges = np.linspace(folded, done, 1 + (1 if threads == 1 else 4 * threads)).astype(int).tolist()
    run_all(smooth_states, itertools.starmap(slice, itertools.pairwise(edges)), threads)
    step = max(1, 2**20 // (m * m))  # Keeps the temporary arrays small.
    signal_cov = np.empty((n if run.identification.inflation > CANCELS else 0, p, p))
    for start in range(0, folded, step):
        part = slice(start, min(start + step, folded))
        X, extra = run.predicted.X[part], out.extra[part]
        mean[part] = X @ estimate
        first, second = X @ C - cov[part] @ extra[:, :, S], X @ (C @ left) - cov[part] @ extra[:, :, Y]
        smooth_states(part)
        if len(signal_cov):
            Z = system.taken(part).Z
            spread = (Z @ first) @ (Z @ second).mT
            signal_cov[part] = sandwich(Z, cov[part]) + spread + spread.mT
        spread = first @ second.mT
        cov[part] += spread + spread.mT
        learnt = extra[:, :, S] @ extra[:, :, Y].mT
        out.N[part] -= learnt + learnt.mT
    repair(system, y, cov, cancellation)
    tidy(cov[:folded])
    return result._replace(state=Moments(mean, cov), signal_cov=tidy(signal_cov))


def _before_states(system: Matrices, y: Floats) -> Forward:
    """With Chandrasekhar's recursions only if P shrinks little after they start."""
    if len(y) > _WORTH_COMPILING:
        run = Forward(system, y, gains=True, predicted=True, sparing=True)
        starts = np.flatnonzero(np.diff(np.abs(run.trace.mu) > 0))[::2] + 1
        if (diagonal(run.predicted.cov)[starts] <= SHRINKS * run.belief.P.diagonal()[: len(system.a1)]).all():
            return run
        del run
    return Forward(system, y, gains=True, predicted=True, chandrasekhar=False)


def _smooth_last_stretch(system: Matrices, run: Forward, out: Cumulants) -> int:
    """Take the fast path back from the end, as far as it goes. Returns the first time that it has smoothed."""
    first = last_stretch(system, run)
    if first == len(run.y):
        return first
    moments = run.predicted.mean, run.predicted.cov, out.r, out.N
    return smooth_chandrasekhar(
        first, system.H[0, 0, 0], run.trace, *moments, out.largest, *stretch_memory(system, run)
    )


def last_stretch(system: Matrices, run: Forward) -> int:
    """The time from which P changes by rank one or not at all, if that suits the fast path; otherwise n."""
    n, first = len(run.y), int(np.flatnonzero(np.isnan(run.trace.mu))[-1]) + 1
    return first if n - first >= _WORTH_COMPILING and system.H[0, 0, 0] > 0 else n


def stretch_memory(system: Matrices, run: Forward) -> tuple[Floats, Floats]:
    """The `squares` and `rows` of that fast path."""
    m = len(system.a1)
    squares, rows = aligned(4, padded(m), padded(m)), aligned(6, padded(m))
    squares[0, :m, :m], squares[1], rows[0, :m] = system.T[0], run.belief.P, system.Z[0, 0]
    return squares, rows
