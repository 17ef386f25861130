from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def lorenz():
    """1,000 states of the Lorenz system at T = 3."""
    samples = np.loadtxt(DATA / "lorenz_1000.csv", delimiter=",", skiprows=1)
    samples.setflags(write=False)
    return samples
