"""The models of the calibration study, with the laws of their outputs where these are known."""

from math import comb, factorial

import numpy as np
from calibration_truths import System, inverse, mean_over
from scipy import stats

import snpcvx as snp

NORMAL = stats.norm()


def lognormal(median, spread):
    return stats.lognorm(spread, scale=median)


def between(lower, upper):
    return stats.uniform(lower, upper - lower)


def sum_of_uniforms_cdf(total, n):
    return sum((-1) ** k * comb(n, k) * (total - k) ** n for k in range(int(total) + 1)) / factorial(n)


# The paper's box is given in the frame (x, y) = mean + scale u.
_TO_FRAME = np.linalg.solve([[0.560, 0.0], [0.039, 0.1045]], np.eye(2, 3))
_CENTRE = _TO_FRAME @ [-5.576, -8.128, 0]
_LOWER, _UPPER = np.array([[-1, 0], [-0.5, 2]])
PAPER_BOX = snp.Polytope(np.r_[_TO_FRAME, -_TO_FRAME], np.r_[_CENTRE + _UPPER, -_CENTRE - _LOWER])
SHORT_LORENZ = System(snp.systems.lorenz(0.63), [stats.norm(1, 0.3)] * 3)
LONG_LORENZ = System(snp.systems.lorenz(3.0), [stats.norm(1, 5)] * 3)

TEMPERATURE = stats.norm(350, 8)
REACTION = System(lambda x: np.exp(17 - 6000 / x), [TEMPERATURE])

STACK = System(lambda x: x.sum(axis=1), [between(9.95, 10.05)] * 10)

# The tip's deflection in mm, from the load, length, modulus and second moment of area.
BEAM = System(
    lambda x: 1e3 * x[:, 0] * x[:, 1] ** 3 / (3 * x[:, 2] * x[:, 3]),
    [lognormal(3e3, 0.15), lognormal(2, 0.01), lognormal(2e11, 0.05), lognormal(4e-6, 0.08)],
)
DEFLECTION = lognormal(10, np.linalg.norm([0.15, 3 * 0.01, 0.05, 0.08]))

RESISTANCE, CAPACITANCE = stats.norm(1e3, 20), between(90e-9, 110e-9)
FILTER = System(lambda x: 1 / (2 * np.pi * x[:, 0] * x[:, 1]), [RESISTANCE, CAPACITANCE])
cutoff_quantile = inverse(
    lambda f: mean_over(CAPACITANCE, lambda c: RESISTANCE.sf(1 / (2 * np.pi * f * c))), 1e3, 3e3
)

WIND, AIR = stats.weibull_min(2, scale=8), stats.norm(1.225, 0.04)
WIND_LOAD = System(lambda x: 0.5 * x[:, 1] * x[:, 0] ** 2, [WIND, AIR])

SPEED, ELEVATION = stats.norm(50, 2), stats.triang(0.4, np.radians(25), np.radians(15))
THROW = System(lambda x: x[:, 0] ** 2 * np.sin(2 * x[:, 1]) / 9.81, [SPEED, ELEVATION])


def throw_cdf(distance):
    return mean_over(ELEVATION, lambda a: SPEED.cdf(np.sqrt(9.81 * distance / np.sin(2 * a))))


# Manning's formula for a wide channel.
DEPTH, ROUGHNESS = stats.gamma(25, scale=0.08), stats.beta(3, 4, 0.025, 0.02)
RIVER = System(lambda x: x[:, 0] ** (5 / 3) * 0.6 / x[:, 1], [DEPTH, ROUGHNESS])


def flow_cdf(flow):
    return mean_over(ROUGHNESS, lambda n: DEPTH.cdf((flow * n / 0.6) ** 0.6))


RANGE, BEARING = stats.norm(10, 0.4), stats.norm(0, 0.15)
RADAR = System(lambda x: x[:, :1] * np.c_[np.cos(x[:, 1]), np.sin(x[:, 1])], [RANGE, BEARING])


def radar_disc(centre, radius):
    """Return the probability of a disc, from the chord that each bearing cuts."""

    def chord(bearing):
        along = centre[0] * np.cos(bearing) + centre[1] * np.sin(bearing)
        half = np.sqrt(np.maximum(radius**2 - np.dot(centre, centre) + along**2, 0))
        return RANGE.cdf(along + half) - RANGE.cdf(along - half)

    return mean_over(BEARING, chord)


_SHARES, _COVARIANCE = np.array([0.3, 0.25, 0.2, 0.15, 0.1]), 0.01 * (0.4 + 0.6 * np.eye(5))
GROWTH = System(lambda x: np.exp(x @ _SHARES), [stats.multivariate_normal(np.full(5, 0.05), _COVARIANCE)])
GROWN = lognormal(np.exp(0.05), np.sqrt(_SHARES @ _COVARIANCE @ _SHARES))


def _borehole(x):
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log = np.log(reach / well)
    resistance = log * (1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower)
    return 2 * np.pi * upper * (upper_head - lower_head) / resistance


BOREHOLE = System(
    _borehole,
    [
        *(between(0.05, 0.15), between(100, 50_000), between(63_070, 115_600), between(990, 1110)),
        *(between(63.1, 116), between(700, 820), between(1120, 1680), between(9855, 12_045)),
    ],
)
ISHIGAMI = System(
    lambda x: np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2,
    [between(-np.pi, np.pi)] * 3,
)

LINKS = [stats.norm(100, 6), stats.norm(105, 10), stats.norm(98, 4)]
CHAIN = System(lambda x: x.min(axis=1), LINKS)


def chain_cdf(strength):
    return 1 - np.prod([link.sf(strength) for link in LINKS])


# Drag falls by 60 % once the boundary layer turns turbulent, at a speed that is itself uncertain.
DRAG = System(
    lambda x: np.where(x[:, 0] > x[:, 1], 0.2, 0.5) * x[:, 0] ** 2, [stats.norm(20, 3), stats.norm(23, 1)]
)
MISALIGNMENT = System(lambda x: np.hypot(x[:, 0], x[:, 1]), [stats.norm(0, 0.1)] * 2)


def _logistic(x):
    for _ in range(30):
        x = 4 * x * (1 - x)
    return x


# Thirty steps fold the inputs some 1e8 times, which leaves the arcsine law.
LOGISTIC = System(_logistic, [between(0.2, 0.4)])

NOISY_GAUGE = System(
    lambda x, rng: 2 * x[:, 0] + x[:, 1] + rng.normal(0, 0.7, len(x)), [NORMAL] * 2, random=True
)
GAUGE_READING = stats.norm(0, np.sqrt(5 + 0.7**2))
ARRIVALS = System(lambda x, rng: rng.poisson(x[:, 0]), [stats.gamma(8, scale=1.5)], random=True)
ARRIVED = stats.nbinom(8, 1 / 2.5)
# The scatter of a fatigue life multiplies it, so the noise is largest at low stress.
FATIGUE = System(
    lambda x, rng: (200 / x[:, 0]) ** 3 * rng.lognormal(0, 0.25, len(x)), [lognormal(100, 0.15)], random=True
)
LIFE = lognormal(8, np.hypot(3 * 0.15, 0.25))

ACTUATOR = System(lambda x: np.clip(3 * x[:, 0] + 4 * x[:, 1], -6, 6), [NORMAL] * 2)
DEAD_BAND = System(lambda x: x.sum(axis=1) - np.clip(x.sum(axis=1), -1, 1), [NORMAL] * 2)
LORRIES = System(lambda x: np.ceil(x[:, 0] * x[:, 1] / 10), [lognormal(20, 0.3), lognormal(2, 0.1)])
TONNES = lognormal(40, np.hypot(0.3, 0.1))
BREAKER = System(lambda x: x[:, 0] > x[:, 1], [stats.norm(12, 2), stats.norm(16, 1.5)])
SPILL = System(lambda x: np.maximum(x[:, 0] - 60, 0), [stats.gumbel_r(50, 12)])

DOSE = System(
    lambda x: x[:, 0] * x[:, 1] / x[:, 2], [lognormal(2, 1), lognormal(1.5, 0.6), lognormal(3, 0.4)]
)
DOSES = lognormal(1, np.linalg.norm([1, 0.6, 0.4]))
# The wait in a queue has a pole at full load, just beyond the inputs' range.
LOAD = stats.beta(6, 3)
QUEUE = System(lambda x: x / (1 - x), [LOAD])
RESONANCE = System(
    lambda x: 1 / np.hypot(1 - x[:, 0] ** 2, 2 * x[:, 1] * x[:, 0]),
    [stats.norm(0.7, 0.12), between(0.005, 0.02)],
)

# A voltage that decays, at 300 times. The first is the same in every run.
_TIMES = np.linspace(0, 3, 300)
DISCHARGE = System(
    lambda x: 5 * np.exp(-_TIMES / (x[:, :1] * x[:, 1:])), [lognormal(1, 0.1), lognormal(2, 0.2)]
)
TIME_CONSTANT = lognormal(2, np.hypot(0.1, 0.2))
# A span's two reactions, their sum, and its length.
SUPPORTS = System(
    lambda x: np.c_[x[:, 0] * (1 - x[:, 1]), x[:, 0] * x[:, 1], x[:, 0], np.full(len(x), 12.0)],
    [stats.norm(100, 10), between(0.2, 0.8)],
)

# Two pumps in parallel, each of which is out on one day in fifty.
PUMPS = System(lambda x: (2 - x[:, 0] - x[:, 1]) * x[:, 2], [*[stats.bernoulli(0.02)] * 2, stats.norm(50, 3)])
GRADES, GRADE_SHARES, GRADE_STRENGTHS = np.arange(4), [0.6, 0.3, 0.092, 0.008], np.array([1, 1.1, 0.95, 0.5])
BOLT_STRENGTH = stats.norm(400, 20)
BOLTS = System(
    lambda x: GRADE_STRENGTHS[x[:, 0].astype(int)] * x[:, 1],
    [stats.rv_discrete(values=(GRADES, GRADE_SHARES))(), BOLT_STRENGTH],
)
bolt_quantile = inverse(lambda y: BOLT_STRENGTH.cdf(y / GRADE_STRENGTHS) @ GRADE_SHARES, 1, 900)


def _rp22(x):
    return 2.5 - x.sum(axis=1) / np.sqrt(2) + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def _four_branches(x):
    u, v = x.sum(axis=1) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * v**2 - np.abs(u), 7 / np.sqrt(2) - np.abs(v))


# The RP numbers are those of OpenTURNS' otbenchmark. Each fails where its output is negative.
RP22 = System(_rp22, [NORMAL] * 2)
FOUR_BRANCHES = System(_four_branches, [NORMAL] * 2)
RP28 = System(lambda x: x[:, 0] * x[:, 1] - 146.14, [stats.norm(78_064, 11_710), stats.norm(0.0104, 0.00156)])
RP107 = System(lambda x: 5 * np.sqrt(10) - x.sum(axis=1), [NORMAL] * 10)


def rp28_probability():
    first, second = RP28.inputs
    return mean_over(first, lambda a: np.where(a > 0, second.cdf(146.14 / a), second.sf(146.14 / a)))


# The least margin of a shaft against yield, whirl and wear. The likeliest mode looks safest at the mean.
SHAFT = System(
    lambda x: np.min([0.2 * (4.4 - x[:, 0]), 0.5 * (4.2 + x[:, 1]), 3 * (3.9 - x[:, 2])], axis=0),
    [NORMAL] * 3,
)

# The yield of a process in four coded settings, with a ripple that three levels cannot show.
PROCESS = System(
    lambda x: 80 + 4 * x[:, 0] - 3 * x[:, 1] ** 2 + 2 * x[:, 0] * x[:, 2] + 1.5 * np.sin(np.pi * x[:, 3]),
    [between(-1, 1)] * 4,
)
