"""The problems of the calibration study, by family: a name, a system, a question, a budget and the truth."""

from dataclasses import replace
from functools import partial

import calibration_methods as by
import calibration_systems as s
import numpy as np
from calibration_systems import NORMAL
from calibration_truths import Chance, Problem, Quantile, above, below, focused, inverse, mean_over
from scipy import stats

import snpcvx as snp

Smooth = partial(Problem, smooth=True)

# The two Lorenz references are the Sobol counts of efficiency.toml, which take minutes to repeat.
PAPER_BOX = Smooth("The paper's box", s.SHORT_LORENZ, Chance(s.PAPER_BOX), 100, 0.06380, standard_error=2e-5)
_WING = Chance(snp.Box([0, None, 30], [None] * 3))

_SMOOTH = [
    PAPER_BOX,
    Smooth("Reaction rate", s.REACTION, Quantile(0.95), 30, lambda q: s.REACTION.model(s.TEMPERATURE.ppf(q))),
    Smooth("Stack of ten parts", s.STACK, below(99.8), 60, s.sum_of_uniforms_cdf(3, 10)),
    Smooth("Beam deflection", s.BEAM, above(14), 100, s.DEFLECTION.sf(14)),
    Smooth("Filter cut-off", s.FILTER, Quantile(0.05), 40, s.cutoff_quantile),
    Smooth(
        "Wind pressure", s.WIND_LOAD, above(27), 50, mean_over(s.AIR, lambda a: s.WIND.sf((54 / a) ** 0.5))
    ),
    Smooth("Short throw", s.THROW, below(200), 30, s.throw_cdf(200)),
    Smooth("River flow", s.RIVER, Quantile(0.5), 60, inverse(s.flow_cdf, 1, 500)),
    Smooth("Radar disc", s.RADAR, Chance(snp.Ball([10, 1.5], 0.8)), 80, s.radar_disc([10, 1.5], 0.8)),
    Smooth("Correlated growth", s.GROWTH, Quantile(0.02), 100, s.GROWN.ppf),
    Smooth("Borehole", s.BOREHOLE, Quantile(0.9), 200),
    # Smooth, but 100 runs leave about one on its peaks.
    Problem("Ishigami", s.ISHIGAMI, above(13.0694), 100),
]

_KINKS = [
    Problem("Weakest link", s.CHAIN, Quantile(0.05), 100, inverse(s.chain_cdf, 0, 200)),
    Problem("Drag crisis", s.DRAG, above(250), 150),
    Problem("Misalignment", s.MISALIGNMENT, below(0.03), 60, stats.rayleigh(scale=0.1).cdf(0.03)),
]

_CHAOS = [
    Problem("Lorenz wing", s.LONG_LORENZ, _WING, 200, 0.07444, standard_error=1.3e-4),
    Problem("Logistic map", s.LOGISTIC, Quantile(0.75), 100, stats.arcsine.ppf),
]

# Its only input is discrete, so runs repeat it and differ by the model's own chance alone.
_SHIFTS = s.System(
    lambda x, rng: 5 * x[:, 0] + 60 * (rng.random(len(x)) < 0.03), [stats.randint(0, 10)], random=True
)

_RANDOM = [
    Problem("Noisy gauge", s.NOISY_GAUGE, above(4), 100, s.GAUGE_READING.sf(4)),
    Problem("Arrivals", s.ARRIVALS, above(20), 150, s.ARRIVED.sf(19)),
    Problem("Shifts with mishaps", _SHIFTS, above(45), 200, 0.1 + 0.9 * 0.03),
    Problem("Fatigue life", s.FATIGUE, Quantile(0.1), 200, s.LIFE.ppf),
]

_PILES = [
    Problem("Saturated actuator", s.ACTUATOR, above(6), 80, NORMAL.sf(6 / 5)),
    Problem("Dead band", s.DEAD_BAND, below(0), 100, NORMAL.cdf(0.5**0.5)),
    Problem("Lorries needed", s.LORRIES, Quantile(0.9), 100, lambda q: np.ceil(s.TONNES.ppf(q) / 10)),
    Problem("Breaker trips", s.BREAKER, above(1), 120, NORMAL.sf(4 / 2.5)),
    Problem("Spill", s.SPILL, Quantile(0.95), 50, lambda q: max(s.SPILL.inputs[0].ppf(q) - 60, 0)),
]

_SKEWED = [
    Problem("Low dose", s.DOSE, below(0.08), 80, s.DOSES.cdf(0.08)),
    Problem("High dose", s.DOSE, Quantile(0.99), 150, s.DOSES.ppf),
    Problem("Short wait", s.QUEUE, below(0.7), 60, s.LOAD.cdf(0.7 / 1.7)),
    Problem("Resonance", s.RESONANCE, above(10), 200),
]

_COLUMNS = [
    Problem(
        "Discharge at 300 times",
        s.DISCHARGE,
        Quantile(0.9, output=299),
        60,
        lambda q: 5 * np.exp(-3 / s.TIME_CONSTANT.ppf(q)),
    ),
    Problem(
        "Dependent reactions",
        s.SUPPORTS,
        Chance(snp.Box([None, 75, None, 0], [None] * 4)),
        50,
        mean_over(s.SUPPORTS.inputs[1], lambda place: s.SUPPORTS.inputs[0].sf(75 / place)),
    ),
]

_DISCRETE = [
    Problem("Pump outage", s.PUMPS, below(85), 40, 1 - 0.98**2 * NORMAL.cdf(2.5)),
    Problem("Rare bolt grade", s.BOLTS, Quantile(0.005), 80, s.bolt_quantile),
]

_CRASHES = replace(s.BEAM, fails=lambda x, rng: rng.random(len(x)) < 0.08)
# The solver gives up at high speed, which is also where the throws are longest.
_DIVERGES = replace(s.THROW, fails=lambda x, rng: x[:, 0] > 53)


def _long_and_solved(distance):
    def share(angle):
        return np.maximum(s.SPEED.cdf(53) - s.SPEED.cdf(np.sqrt(9.81 * distance / np.sin(2 * angle))), 0)

    return mean_over(s.ELEVATION, share)


_FAILED = [
    Problem("Crashes, ignored", _CRASHES, above(13, "ignore"), 80, s.DEFLECTION.sf(13)),
    Problem("Divergence, either", _DIVERGES, above(255, "either"), 100, 1 - s.throw_cdf(255)),
    Problem(
        "Divergence, inside", _DIVERGES, above(255, "inside"), 100, _long_and_solved(255) + s.SPEED.sf(53)
    ),
    Problem("Divergence, outside", _DIVERGES, above(255, "outside"), 100, _long_and_solved(255)),
]

Rare = partial(Problem, method=focused)
_FAR = s.DEFLECTION.isf(1e-6)

# RP22 and the four branches have the values that OpenTURNS' otbenchmark publishes.
_RARE = [
    Rare("RP22", s.RP22, below(0), 60, 4.20730551e-3),
    Rare("Four branches", s.FOUR_BRANCHES, below(0), 150, 2.22279507e-3),
    Rare("RP28", s.RP28, below(0), 200, s.rp28_probability()),
    Rare("RP107", s.RP107, below(0), 200, NORMAL.sf(5)),
    Rare("Shaft with three modes", s.SHAFT, below(0), 300, 1 - NORMAL.cdf([4.4, 4.2, 3.9]).prod()),
    Rare("Beam, one in a million", s.BEAM, above(_FAR), 150, 1e-6),
]

_DESIGNS = [
    Problem("River on a grid", s.RIVER, above(90), 49, 1 - s.flow_cdf(90), by.on_grid),
    Problem("Three-level factorial", s.PROCESS, below(74), 81, None, by.on_grid),
    Problem("Wide design", s.CHAIN, below(88), 120, s.chain_cdf(88), partial(by.in_box, share=0.9999)),
    Problem("Narrow design", s.DOSE, Quantile(0.95), 100, s.DOSES.ppf, partial(by.in_box, share=0.7)),
    Problem("No distribution", s.BEAM, above(12), 100, s.DEFLECTION.sf(12), by.without_law),
]

_WINDIER = partial(by.reweighted, proposal=[stats.weibull_min(2, scale=14), s.AIR])

_SAMPLES = [
    Problem("Thirty throws", s.THROW, below(228), 30, s.throw_cdf(228), by.sampled),
    Problem("Sampled doses", s.DOSE, Quantile(0.9), 200, s.DOSES.ppf, by.sampled),
    Problem("Sampled waits", s.QUEUE, above(12), 300, s.LOAD.sf(12 / 13), by.sampled),
    Problem(
        "Metropolis chain",
        s.SPILL,
        above(15),
        3000,
        s.SPILL.inputs[0].sf(75),
        partial(by.metropolis, step=8),
    ),
    Problem(
        "Correlated series",
        s.FILTER,
        Quantile(0.9),
        2000,
        s.cutoff_quantile,
        partial(by.autoregressive, correlation=0.9),
    ),
    Problem(
        "Importance weights",
        s.WIND_LOAD,
        above(250),
        200,
        mean_over(s.AIR, lambda a: s.WIND.sf((500 / a) ** 0.5)),
        _WINDIER,
    ),
    Problem("Tallied arrivals", s.ARRIVALS, below(6), 300, s.ARRIVED.cdf(6), by.tallied),
]


def _with(sampler):
    return partial(by.simulated, sampler=sampler)


_SAMPLERS = [
    Problem("Random sampler", s.RIVER, Quantile(0.9), 100, inverse(s.flow_cdf, 1, 500), _with("random")),
    Problem("Sobol sampler", s.CHAIN, below(90), 128, s.chain_cdf(90), _with("sobol")),
    Problem("Latin hypercube", s.STACK, below(99.9), 100, s.sum_of_uniforms_cdf(4, 10), _with("lhs")),
    Problem("Importance sampler", s.RP22, below(0), 300, 4.20730551e-3, _with("importance")),
]

_FAMILIES = {
    "Smooth": _SMOOTH,
    "Kinks and jumps": _KINKS,
    "Chaos": _CHAOS,
    "Random models": _RANDOM,
    "Piles and whole numbers": _PILES,
    "Skew and outliers": _SKEWED,
    "Awkward columns": _COLUMNS,
    "Discrete inputs": _DISCRETE,
    "Failed runs": _FAILED,
    "Rare events": _RARE,
    "analyse": _DESIGNS,
    "estimate": _SAMPLES,
    "simulate": _SAMPLERS,
}
PROBLEMS = {
    problem.name: replace(problem, family=family)
    for family, problems in _FAMILIES.items()
    for problem in problems
}
