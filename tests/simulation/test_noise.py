import copy
import importlib
import pickle
import random
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial

import cloudpickle
import numpy as np
import pytest
from scipy.stats import kstest, norm

import snpcvx as snp


class Copying(Executor):
    """Runs pickled tasks as processes do, on three threads that each keep their own copy of the model."""

    def __init__(self):
        self.threads, self.count = [ThreadPoolExecutor(1) for _ in range(3)], 0

    def submit(self, *task):
        self.count += 1
        function, *arguments = pickle.loads(cloudpickle.dumps(task))
        (future := Future()).set_result(self.threads[self.count % 3].submit(function, *arguments).result())
        return future


def add(x, draw):
    return x + np.reshape([draw() for _ in range(x.size)], x.shape)


class Holder:
    __slots__ = ("parts",)

    def __init__(self, generator):
        self.parts = {"noise": [generator]}

    def __call__(self, x):
        return x + self.parts["noise"][0].standard_normal(x.shape)


def frozen_law():
    law = norm()
    law.random_state = 3
    return lambda x: x + law.rvs(x.shape)


def spawning():
    parent = np.random.default_rng(0)
    return lambda x: x + parent.spawn(1)[0].normal(size=x.shape)


RANDOM_MODELS = {
    "method": lambda: partial(add, draw=np.random.default_rng(0).normal),
    "attribute": lambda: Holder(np.random.default_rng(0)),
    "legacy": lambda: Holder(np.random.RandomState(0)),
    "python": lambda: partial(add, draw=random.Random(0).gauss),
    "scipy": frozen_law,
    "spawn": spawning,
    "global": lambda: lambda x: x + np.random.normal(size=x.shape),  # noqa: NPY002
}


def noise(model, n=60, **options):
    runs = snp.simulate(model, norm(0, 0), n, **{"rng": 0} | options)
    return runs.outputs[:, 0]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("kind", RANDOM_MODELS)
def test_copies_of_a_generator_give_independent_noise_and_the_next_call_other(kind, vectorized):
    model = RANDOM_MODELS[kind]()
    both = np.append(*(noise(model, executor=Copying(), vectorized=vectorized, batch=7) for _ in range(2)))
    assert len(set(both)) == 120
    assert kstest(both, "norm").pvalue > 1e-9


def test_seeded_generator_gives_the_same_runs_again():
    first, second = (noise(Holder(np.random.default_rng(4)), executor=Copying()) for _ in range(2))
    assert np.array_equal(first, second)
    assert not np.isin(first, noise(Holder(np.random.default_rng(5)), executor=Copying())).any()


def test_modules_seeded_at_import_give_each_worker_other_noise(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "gusts.py").write_text("import numpy as np\nG = np.random.default_rng(1)")
    (tmp_path / "windy.py").write_text(
        "import numpy as np\nG = np.random.default_rng(1)\nnp.random.seed(1)\n"
        "def f(x):\n    import gusts\n    return G.random(), gusts.G.random(), np.random.rand()"
    )
    monkeypatch.delitem(sys.modules, "windy", raising=False)
    runs = snp.simulate(importlib.import_module("windy").f, norm(), 200, vectorized=False, jobs=2)
    assert len(np.unique(runs.outputs)) == 600


class Terrain:
    def __init__(self, way):
        self.way, self.generator, self.heights = way, np.random.default_rng(7), None

    def __call__(self, x):
        if self.way == "copied":
            return x + copy.deepcopy(self.generator).random()
        if self.way == "seeded":
            self.generator.bit_generator.state = np.random.PCG64(2).state
        if self.way == "seeded" or self.heights is None:
            self.heights = self.generator.random()
        return x + self.heights


@pytest.mark.parametrize("way", ["copied", "seeded", "once"])
def test_generator_that_only_builds_fixed_data_is_not_disturbed(way):
    assert np.array_equal(noise(Terrain(way), executor=Copying()), noise(Terrain(way)))


@pytest.mark.parametrize("vectorized", [True, False])
def test_noise_from_rng_depends_on_the_seed_and_the_row_alone(vectorized, tmp_path):
    def model(x, rng):
        return x + rng.normal(size=x.shape)

    run = partial(noise, model, vectorized=vectorized)
    assert len(set(whole := run())) == 60
    assert np.array_equal(run(executor=Copying(), batch=7), whole)
    assert np.array_equal(run(11, store=tmp_path / "runs"), whole[:11])
    assert np.array_equal(run(store=tmp_path / "runs", rng=None), whole)
    assert not np.isin(run(rng=1), whole).any()
    assert np.array_equal(*(snp.simulate(each, norm(), 5, rng=0).inputs for each in (model, np.copy)))


def test_rng_with_a_default_or_a_binding_is_left_to_the_model():
    assert set(noise(lambda x, rng=3: x + rng)) == {3}
    assert set(noise(lambda x, rng=None: x + (rng is None))) == {1}
    assert set(noise(partial(lambda x, rng: x + rng, rng=5))) == {5}


def test_restarted_program_does_not_repeat_the_stored_noise(tmp_path):
    for n in (10, 20, 30):
        found = noise(Holder(np.random.default_rng(0)), n, store=tmp_path / "runs")
    assert len(set(found)) == 30


def test_noise_that_is_drawn_ahead_gives_a_warning():
    generator, ahead = np.random.default_rng(0), []

    def model(x):
        ahead.extend([] if ahead else generator.normal(size=1000))
        return x + ahead.pop()

    with pytest.warns(snp.SnpWarning, match="generator.*same noise"):
        noise(model, executor=Copying(), vectorized=False)


def test_fixed_data_from_numpys_own_generator_are_the_callers_in_every_worker():
    table = []

    def model(x):
        table.extend([] if table else [np.random.rand()])  # noqa: NPY002
        return x + table[0]

    expected = copy.deepcopy(np.random.rand.__self__).rand()
    assert set(noise(model, executor=Copying())) == {expected}


def test_model_that_counts_its_calls_gets_independent_noise_from_numpys_own_generator():
    calls = []
    found = noise(lambda x: calls.append(1) or x + np.random.rand(), executor=Copying())  # noqa: NPY002
    assert len(set(found)) == 60
