"""Three families of cone programs, written in CVXPY.

Each gives the problem, the name of the variable that is scored, and values for its parameters.
"""

import cvxpy as cp
import numpy as np


def kalman(count, generator, steps=50, dt=0.5, drag=0.05):
    """The track of a vehicle, smoothed from position fixes of which a tenth are wild."""
    move = np.kron([[1, dt - drag * dt**2 / 2], [0, 1 - drag * dt]], np.eye(2))
    push = np.kron([[dt**2 / 2], [dt]], np.eye(2))
    states, forces = (
        cp.Variable((steps + 1, 4), name="state"),
        cp.Variable((steps, 2), name="force"),
    )
    fixes = cp.Parameter((steps, 2), name="fixes")
    misfit = cp.sum(cp.huber(cp.norm(fixes - states[:-1, :2], axis=1), 2))
    dynamics = states[1:] == states[:-1] @ move.T + forces @ push.T
    truth = np.zeros((steps, count, 4))
    for k in range(1, steps):
        truth[k] = truth[k - 1] @ move.T + generator.normal(size=(count, 2)) @ push.T
    spreads = generator.choice([1, 20], (count, steps, 1), p=[0.9, 0.1])
    seen = truth[..., :2].swapaxes(0, 1) + spreads * generator.normal(size=(count, steps, 2))
    return (
        cp.Problem(cp.Minimize(cp.sum_squares(forces) + 2 * misfit), [dynamics]),
        "state",
        {"fixes": seen},
    )


def portfolio(count, generator, assets=100, factors=10):
    """The most expected return, less the cost of trading, under a limit on risk."""
    market = np.random.default_rng(5)
    loadings = 0.03 * market.normal(size=(factors, assets)) + 0.12 * np.eye(factors, 1)
    exposure = np.vstack([loadings, np.diag(market.uniform(0.1, 0.3, assets))])
    weights = cp.Variable(assets, name="weights")
    returns, held = (cp.Parameter(assets, name=name) for name in ("returns", "held"))
    gain = cp.Maximize(returns @ weights - 0.005 * cp.norm1(weights - held))
    limits = [
        cp.sum(weights) == 1,
        weights >= 0,
        weights <= 0.1,
        cp.norm(exposure @ weights) <= 0.115,
    ]
    values = {"returns": generator.normal(0.05, 0.03, (count, assets))}
    values["held"] = generator.dirichlet(np.ones(assets), count)
    return cp.Problem(gain, limits), "weights", values


def landing(count, generator, steps=30):
    """A rocket on Mars, with limits on thrust, tilt and glide slope. Metres and seconds."""
    track, thrust = (
        cp.Variable((steps + 1, 6), name="track"),
        cp.Variable((steps, 3), name="thrust"),
    )
    place, velocity, entry = track[:, :3], track[:, 3:], cp.Parameter(6, name="entry")
    motion = [
        cp.diff(velocity, axis=0) == thrust - 3.7 * np.eye(3)[[2] * steps],
        cp.diff(place, axis=0) == (velocity[1:] + velocity[:-1]) / 2,
    ]
    limits = [
        cp.norm(thrust, axis=1) <= 7,
        cp.norm(thrust[:, :2], axis=1) <= 0.6 * thrust[:, 2],
        cp.norm(place[:-1, :2], axis=1) <= place[:-1, 2],
    ]
    fuel = cp.Minimize(cp.sum(cp.norm(thrust, axis=1)) + 0.05 * cp.sum_squares(thrust))
    middle, reach = np.array([0, 0, 525, 0, 0, -30]), np.array([200, 200, 75, 10, 10, 10])
    entries = middle + reach * generator.uniform(-1, 1, (count, 6))
    return (
        cp.Problem(fuel, [track[0] == entry, track[-1] == 0, *motion, *limits]),
        "thrust",
        {"entry": entries},
    )


FAMILIES = kalman, portfolio, landing
