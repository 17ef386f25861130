"""The sentence that says how a tube answers."""

import numpy as np

from snpcvx.propagation.learning import TRUSTED_ERROR, percent
from snpcvx.propagation.paths.emulator import Emulator
from snpcvx.propagation.paths.readings import State
from snpcvx.propagation.paths.snapshot import snapshot


def _how(emulator: Emulator, columns: tuple[int, ...]) -> str:
    # The first time is left out, since it mostly repeats the inputs.
    longest = int(emulator.real.lengths.max())
    stops = range(min(longest, 2), longest + 1)
    parts = (snapshot(emulator, State(stop, columns), None, brief=True) for stop in stops)
    verdicts = [(part.surrogate is not None, part.errors, part.method) for part in parts]
    tested = [(trusted, *errors.values()) for trusted, errors, _ in verdicts if errors]
    if emulator.noise or emulator.fit is None or not tested:
        return verdicts[0][2].partition(";")[0]
    trusted, errors = np.array(tested).T
    name, count = emulator.fit.name, len(trusted)
    measured = (
        f"an error on held-out paths of {percent(np.median(errors))} of the states' spread at the median time"
    )
    measured += ", most of it from a few paths" * bool(
        np.median(errors) > TRUSTED_ERROR and trusted.mean() > 0.5
    )
    if trusted.all():
        return f"surrogate: {name}, with {measured}, and {percent(errors.max())} at the worst"
    first = int(trusted.argmin())
    lapse = f"{count - trusted.sum():,.0f} of {count:,} later times, first at {emulator.times[stops[first] - 1]:g}"
    if trusted.mean() > 0.5:
        return f"surrogate: {name}, with {measured}; the runs answer alone at {lapse}"
    if np.median(errors) <= TRUSTED_ERROR:
        return verdicts[first][2].partition(";")[0]
    return (
        f"direct: the best form, {name}, has {measured}, above the {percent(TRUSTED_ERROR)} allowed, as with process "
        f"noise, hidden states or chaos that is reported too seldom; the runs answer alone at {lapse}"
    )


def method_of(emulator: Emulator, columns: tuple[int, ...]) -> str:
    lengths = emulator.real.lengths[0]
    early = np.count_nonzero((lengths > 0) & (lengths < len(emulator.times)))
    return (
        _how(emulator, columns)
        + f"; {early:,} of the paths end early" * bool(early)
        + ", and none reaches the last time" * bool(lengths.max() < len(emulator.times))
    )
