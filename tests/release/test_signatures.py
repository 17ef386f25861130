"""Released parameters keep their names, places and defaults. New ones need a default."""

import inspect
from pkgutil import resolve_name

import pytest

# Each lambda states a released signature.
# fmt: off
RELEASED = {
    "Density.from_coefficients": lambda indices, theta, mean=None, scale=None, names=None: ...,
    "Density.mixture": lambda densities, weights=None: ...,
    "Density.moment": lambda self, powers: ...,
    "Density.logpdf": lambda self, x: ...,
    "Density.pdf": lambda self, x: ...,
    "Density.cdf": lambda self, x, lower_limit=None: ...,
    "Density.probability": lambda self, region, *, return_error=False: ...,
    "Density.probability_gradient": lambda self, region, *, return_error=False: ...,
    "Density.enclosing_level": lambda self, mass, *, return_error=False: ...,
    "Density.marginal": lambda self, dims: ...,
    "Density.conditional": lambda self, values: ...,
    "Density.update": lambda self, y, matrix, noise_cov: ...,
    "Density.log_evidence": lambda self, y, matrix, noise_cov: ...,
    "Density.transform": lambda self, matrix, offset=None, *, names=None: ...,
    "Density.whitened": lambda self: ...,
    "Density.sf": lambda self, x: ...,
    "Density.ppf": lambda self, q: ...,
    "Density.isf": lambda self, q: ...,
    "Density.interval": lambda self, confidence: ...,
    "Density.rvs": lambda self, size=1, *, rng=None: ...,
    "Density.to_scipy": lambda self: ...,
    "Density.save": lambda self, path: ...,
    "load": lambda path: ...,

    "Region.contains": lambda self, x: ...,
    "Box": lambda lower, upper: ...,
    "HalfSpace": lambda normal, bound: ...,
    "Polytope": lambda matrix, bounds: ...,
    "Ball": lambda center, radius: ...,
    "Ellipsoid": lambda center, shape: ...,

    "Problem": lambda samples, order=6, weights=None, min_degree=2, frame=None: ...,
    "Problem.objective": lambda self, theta: ...,
    "Problem.relaxed_objective": lambda self, theta: ...,
    "Problem.density": lambda self, theta: ...,
    "fit": lambda samples, order=6, weights=None, method="relax-refine", solver="auto", *,
        min_degree=2, frame=None, rng=0: ...,
    "FitResult.to_frame": lambda self: ...,
    "relax": lambda problem, branch="positive", solver="clarabel", *, constraints=None: ...,
    "refine": lambda problem, start: ...,
    "solve_exact": lambda problem, signs=None, solver="newton", *, penalty=0.0: ...,
    "solve_global": lambda problem, *, tolerance=1e-5, cells=12, rng=0: ...,
    "relaxed_program": lambda problem, branch="positive": ...,
    "exact_program": lambda problem, signs=None, *, penalty=0.0: ...,

    "estimate": lambda samples, weights=None, *, components="auto", order="auto", penalty="auto", rng=0: ...,
    "Estimate.probability": lambda self, region, level=0.95: ...,
    "Probability": lambda value, low, high, level: ...,

    "simulate": lambda model, inputs, n, sampler="random", *, proposal=None, rng=None, vectorized=True,
        jobs=1, executor=None, progress=False, store=None, batch=None: ...,
    "Runs": lambda inputs, outputs, weights, failures=(), names=None: ...,
    "Runs.load": lambda path: ...,
    "Runs.probability": lambda self, region, level=0.95: ...,
    "Runs.to_frame": lambda self: ...,
    "propagate": lambda model, inputs, budget=100, focus=None, *, rng=0, vectorized=True,
        jobs=1, executor=None, progress=False, store=None, batch=None: ...,
    "analyse": lambda inputs, outputs, weights=None, *, distribution=None, rng=0: ...,
    "Propagation.probability": lambda self, region, level=0.95: ...,

    "systems.lorenz": lambda duration=3.0, *, sigma=10.0, rho=28.0, beta=8 / 3: ...,
    "systems.two_body": lambda duration, *, mu=398600.4418, j2=0.00108262668, radius=6378.137: ...,
    "systems.three_body": lambda duration, *, mu=0.012150585: ...,
    "systems.van_der_pol": lambda duration, *, mu=1.0: ...,
    "systems.from_ode": lambda rhs, duration, *, parameters=0, vectorized=False, rtol=1e-8, atol=1e-10: ...,
    "systems.from_map": lambda step, steps=1, *, parameters=0, vectorized=False: ...,

    "Filter": lambda initial, transition, budget=100, *, components=8, order=3, rng=0: ...,
    "Filter.predict": lambda self: ...,
    "Filter.update": lambda self, y, measure, noise_cov: ...,
    "chance_constraint": lambda x, normal, bound, noise, risk: ...,
    "joint_chance_constraint": lambda x, matrix, bounds, noise, risk, *, shares="equal": ...,
    "KeepOut": lambda region, noise, risk: ...,
    "KeepOut.probability": lambda self, point: ...,
    "KeepOut.constraint": lambda self, x, at: ...,
    "solve_keep_out": lambda problem, zones, *, start=None, tolerance=1e-4, max_iterations=50,
        solver="CLARABEL": ...,

    "read_samples": lambda path, columns=None, *, variable=None, drop_missing=False, decimal=None,
        encoding=None: ...,
    "run_study": lambda study, *, output=None, jobs=None, executor=None, progress=True: ...,
    "cli.main": lambda arguments=None: ...,

    "plots.plot_density": lambda density, samples=None, ax=None, *, weights=None: ...,
    "plots.plot_contours": lambda density, samples=None, region=None, ax=None, *,
        masses=(0.5, 0.9, 0.99), label_contours=True: ...,
    "plots.plot_corner": lambda density, samples=None, axes=None, *, weights=None, masses=(0.5, 0.9, 0.99): ...,
    "plots.plot_calibration": lambda density, samples, ax=None, *, weights=None: ...,
    "plots.fit_figure": lambda density, samples=None, *, weights=None: ...,
    "plots.save_figure": lambda figure, path: ...,

    "sklearn.SNPDensity": lambda order="auto", *, components="auto", penalty="auto", random_state=None: ...,
    "sklearn.SNPDensity.fit": lambda self, X, y=None, sample_weight=None: ...,
    "sklearn.SNPDensity.score_samples": lambda self, X: ...,
    "sklearn.SNPDensity.score": lambda self, X, y=None, sample_weight=None: ...,
    "sklearn.SNPDensity.sample": lambda self, n_samples=1, random_state=None: ...,
}
# fmt: on


def breaks(released, current):
    """Return the ways in which a call that suits `released` could fail, or mean something else, in `current`."""
    old, new = (inspect.signature(function).parameters for function in (released, current))
    positional = [name for name, each in new.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    found = []
    for place, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if now is None or now.kind not in (was.POSITIONAL_OR_KEYWORD, was.KEYWORD_ONLY):
            found.append(f"{name} is no longer a keyword")
        elif was.kind is was.POSITIONAL_OR_KEYWORD and positional[place : place + 1] != [name]:
            found.append(f"{name} has moved")
        elif was.default is not was.empty and now.default != was.default:
            found.append(f"{name} has another default")
    for name, now in new.items():
        optional = now.default is not now.empty or now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old and not optional:
            found.append(f"{name} is new and required")
    return found


@pytest.mark.parametrize("name", RELEASED)
def test_released_calls_still_bind(name):
    assert breaks(RELEASED[name], resolve_name(f"snpcvx.{name}")) == []


def test_trajectory_keeps_its_parameters():
    model = resolve_name("snpcvx.systems.lorenz")()
    assert breaks(lambda state, points=500: ..., model.trajectory) == []


@pytest.mark.parametrize(
    ("later", "allowed"),
    [
        (lambda a, b=1, new=0, *, c=2, other=0: ..., True),
        (lambda a=0, b=1, c=2, **more: ..., True),
        (lambda a, b=1: ..., False),
        (lambda renamed, b=1, *, c=2: ..., False),
        (lambda a, new=0, b=1, *, c=2: ..., False),
        (lambda a, *, b=1, c=2: ..., False),
        (lambda a, /, b=1, *, c=2: ..., False),
        (lambda a, b=5, *, c=2: ..., False),
        (lambda a, b=1, *, c: ..., False),
        (lambda a, b=1, *, c=2, new: ..., False),
    ],
)
def test_comparison_allows_additions_alone(later, allowed):
    assert (not breaks(lambda a, b=1, *, c=2: ..., later)) == allowed
