"""The unscented and extended filters beside filterpy, on bearings-only tracking."""

import math

import numpy as np
import pytest

import ssm

kalman = pytest.importorskip("filterpy.kalman")

# Position and velocity east and north. The observer sails in circles, and the target passes behind it.
T = np.kron(np.eye(2), [[1, 1], [0, 1]])
R = 1e-3 * np.kron(np.eye(2), [[0.5], [1]])
H, A1, P1 = 0.02**2, np.array([-40, 0, 10, -0.03]), np.diag([9, 1e-3, 9, 1e-3])


def move(s, e, t, p):
    return s[0] + s[1] + 5e-4 * e[0], s[1] + 1e-3 * e[0], s[2] + s[3] + 5e-4 * e[1], s[3] + 1e-3 * e[1]


def bearing(s, t, p):
    return math.atan2(s[2] - 8 * math.sin(t / 10), s[0] - 8 * math.cos(t / 10))


SYSTEM = ssm.Nonlinear(transition=move, observation=bearing, H=H, angles=[0], a1=A1, P1=P1, shocks=2)


def wrapped(angle):
    return (angle + math.pi) % (2 * math.pi) - math.pi


def bearings(n):
    rng, state, y = np.random.default_rng(0), A1, np.empty(n)
    for t in range(n):
        y[t], state = bearing(state, t, ()), move(state, rng.standard_normal(2), t, ())
    return wrapped(y + math.sqrt(H) * rng.standard_normal(n))


def minus(one, other):
    return wrapped(one - other)


def unscented(y, redraw):
    """As it comes, filterpy leaves the shocks out of the points that it observes. `redraw` puts them in."""
    points = kalman.MerweScaledSigmaPoints(4, alpha=1, beta=2, kappa=-1)
    peer = kalman.UnscentedKalmanFilter(
        4,
        1,
        dt=1,
        hx=lambda s, t: [bearing(s, t, ())],
        fx=lambda s, dt: T @ s,
        points=points,
        z_mean_fn=lambda values, weights: values[0] + weights @ minus(values, values[0]),
        residual_z=minus,
    )
    peer.x, peer.P, peer.Q, peer.R, means, covs = A1, P1, R @ R.T, np.array([[H]]), [], []
    for t, value in enumerate(y[:, None]):
        if t:
            peer.predict()
        if redraw or not t:
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(value, t=t)
        means.append(peer.x), covs.append(peer.P)
    return peer, np.array(means), np.array(covs)


def extended(y):
    def jacobian(s, t):
        east, north = s[0] - 8 * math.cos(t / 10), s[2] - 8 * math.sin(t / 10)
        return np.array([[-north, 0, east, 0]]) / (east**2 + north**2)

    peer, means, covs = kalman.ExtendedKalmanFilter(4, 1), [], []
    peer.x, peer.P, peer.F, peer.Q, peer.R = A1, P1, T, R @ R.T, np.array([[H]])
    for t, value in enumerate(y[:, None]):
        if t:
            peer.predict()
        peer.update(value, jacobian, bearing, args=t, hx_args=(t, ()), residual=minus)
        means.append(peer.x), covs.append(peer.P)
    return np.array(means), np.array(covs)


def agree(tolerance):
    """In standard deviations."""

    def check(ours, theirs):
        sd, (means, covs) = ours.std, theirs
        assert np.abs((ours.mean - means) / sd).max() < tolerance
        assert np.abs((ours.cov - covs) / sd[:, :, None] / sd[:, None, :]).max() < tolerance

    return check


def test_the_filters_and_smoothers_agree():
    y = bearings(500)
    assert np.abs(np.diff(y)).max() > 6
    peer, *filtered = unscented(y, redraw=True)
    agree(1e-8)(SYSTEM.filter(y, method="ukf").filtered, filtered)
    agree(1e-8)(SYSTEM.smooth(y, method="ukf").state, peer.rts_smoother(*filtered)[:2])
    filtered = extended(y)
    agree(1e-7)(SYSTEM.filter(y, method="ekf").filtered, filtered)
    agree(1e-7)(SYSTEM.smooth(y, method="ekf").state, kalman.rts_smoother(*filtered, [T] * 500, [R @ R.T] * 500)[:2])


@pytest.mark.parametrize("n", [100, 1000])
def test_unscented(race, n):
    y = bearings(n)
    peers = {"filterpy": lambda: unscented(y, redraw=False)[1:]}
    work = f"Unscented filter, bearings-only tracking, {n:,} times"
    race(work, lambda: SYSTEM.filter(y, method="ukf").filtered, peers, target=50, check=agree(0.01))


def test_extended(race):
    y = bearings(1000)
    peers = {"filterpy, given the Jacobian": lambda: extended(y)}
    work = "Extended filter, bearings-only tracking, 1,000 times"
    race(work, lambda: SYSTEM.filter(y, method="ekf").filtered, peers, check=agree(1e-7))
