"""One measurement of `questions.py`, printed as JSON. It uses only released names, so it runs on any version."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import snpcvx as snp
from snpcvx.plots import plot_corner

POINTS, FILTER_STEPS = 100_000, 60
HALO_MEAN = [1.0220215127358174, 0, -0.1820967615242405, 0, -0.10325634106279382, 0]
HALO_COVARIANCE = 1e-10 * np.eye(6) + 1e-8 * np.diag([1, 0, 1, 0, 0, 0])


def regions(samples):
    """Return a box and a ball that cut through the cloud, so that most components meet their boundaries."""
    mean, sd = samples.mean(axis=0), samples.std(axis=0)
    return snp.Box(mean - 1.2 * sd, mean + 0.9 * sd), snp.Ball(mean + 0.3 * sd, 0.8 * np.linalg.norm(sd))


def questions(samples, points):
    box, ball = regions(samples)

    def corner(density):
        figure = Figure(figsize=(7, 6.3), layout="constrained")
        plot_corner(density, samples, figure.subplots(density.dim, density.dim))
        figure.draw_without_rendering()
        return []

    return {
        "Two quantiles": lambda density: density.marginal(0).ppf([0.01, 0.99]),
        "Box": lambda density: density.probability(box),
        "Ball": lambda density: density.probability(ball),
        "Box's gradient": lambda density: density.probability_gradient(box),
        "Ball's gradient": lambda density: density.probability_gradient(ball),
        "1e5 draws": lambda density: density.rvs(POINTS, rng=0),
        "logpdf at 1e5 points": lambda density: density.logpdf(points),
        "Corner plot": corner,
    }


def least_time(prepare, function):
    """Return the least processor time of up to five calls within about two seconds, and the last result."""
    times = []
    while len(times) < 5 and sum(times) < 2:
        argument = prepare()
        started = time.process_time()
        result = function(argument)
        times.append(time.process_time() - started)
    return min(times), result


def fit(folder):
    snp.estimate(np.load(folder / "samples.npy"), rng=0).density.save(folder / "model.json")
    return {}


def ask(folder, name):
    question = questions(np.load(folder / "samples.npy"), np.load(folder / "points.npy"))[name]
    seconds, answer = least_time(lambda: snp.load(folder / "model.json"), question)
    return {"seconds": seconds, "answer": np.ravel(answer).tolist()}


def filter_step(_):
    """Track the Lorenz system as the tracking study does."""
    flow, start, world = (
        snp.systems.lorenz(0.25),
        stats.multivariate_normal(np.ones(3), 25.0),
        np.random.default_rng(0),
    )

    def transition(states, rng):
        return flow(states) + rng.normal(0, 0.1, states.shape)

    tracker, truth, seconds = (
        snp.Filter(start, transition, 100, rng=1),
        start.rvs(random_state=world)[None],
        0.0,
    )
    for _ in range(FILTER_STEPS):
        truth = transition(truth, world)
        started = time.process_time()
        tracker.predict()
        tracker.update(truth[0, 0] + world.normal(0, 2), [1, 0, 0], 4.0)
        seconds += time.process_time() - started
    return {"seconds": seconds / FILTER_STEPS}


def manoeuvre_noise(folder):
    from manoeuvre import BUDGET, DEVIATIONS, simulator

    inputs = [stats.norm(0, sd) for sd in DEVIATIONS]
    snp.propagate(simulator, inputs, budget=BUDGET, rng=0).density.save(folder / "noise.json")
    return {}


def keep_out(folder):
    """Design the manoeuvre study's burn, past both sides of the sphere."""
    from manoeuvre import design

    seconds, _ = least_time(
        lambda: snp.load(folder / "noise.json"), lambda noise: [design(noise, side) for side in (1, -1)]
    )
    return {"seconds": seconds}


def halo(_):
    model = snp.systems.three_body(0.7555555555555555, mu=1 / 82.30059)
    inputs = stats.multivariate_normal(HALO_MEAN, HALO_COVARIANCE)
    fresh = model(inputs.rvs(5000, random_state=1))
    scores = [
        snp.propagate(model, inputs, budget=100, rng=seed).density.logpdf(fresh).mean() for seed in range(5)
    ]
    return {"score": float(np.mean(scores)), "best": -float(inputs.entropy())}


def memory(folder):
    import tracemalloc

    density = snp.load(folder / "model.json")
    points = np.resize(np.load(folder / "points.npy"), (10**7, density.dim))
    tracemalloc.start()
    density.logpdf(points)
    return {"megabytes": tracemalloc.get_traced_memory()[1] / 1e6}


if __name__ == "__main__":
    warnings.simplefilter("ignore", snp.SnpWarning)
    task = {each.__name__: each for each in (fit, ask, filter_step, manoeuvre_noise, keep_out, halo, memory)}[
        sys.argv[1]
    ]
    print(json.dumps(task(Path(sys.argv[2]), *sys.argv[3:])))
