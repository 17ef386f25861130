"""How fast files are read, and how fast input past each limit is refused. Needs Linux and 1 GB of disk."""

import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from publishing import parsed, parser_for, write_summary

from snpcvx import read_samples
from snpcvx.study.report import markdown_table

MEMORY_CAP = 2 * 10**9
CELLS = f"""
kind = "objective_gap"
source = {{ system = "lorenz", inputs = {{ mean = [1, 1, 1], sd = 1 }} }}
sweep = {{ samples = {list(range(100, 1101))}, order = 4, trials = 1000 }}
"""


def seconds(call) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def reading(folder: Path) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(size=(1_000_000, 3))
    full = "x,y,z\n" + "".join(f"{x!r},{y!r},{z!r}\n" for x, y, z in values.tolist())
    short = "x,y,z\n" + "".join(f"{x:.6g},{y:.6g},{z:.6g}\n" for x, y, z in values.tolist())
    files = {
        "CSV, 17 digits": (full, {}),
        "CSV, 6 digits": (short, {}),
        "CSV, CRLF": (full.replace("\n", "\r\n"), {}),
        "Semicolons, decimal commas": (
            full.replace(",", ";").replace(".", ","),
            {"sep": ";", "decimal": ","},
        ),
        "Spaces": (full.replace(",", "  "), {"sep": r"\s+"}),
        "CSV, comments at both ends": (f"# start\n{full}# end\n", {"comment": "#"}),
    }
    rows, path = [], folder / "table.txt"
    for name, (text, options) in files.items():
        path.write_bytes(text.encode())
        times = [
            (seconds(lambda: read_samples(path)), seconds(lambda given=options: pd.read_csv(path, **given)))
            for _ in range(5)
        ]
        ours, theirs = np.min(times, axis=0)
        error = np.abs(read_samples(path).to_numpy() / values - 1).max()
        rows.append((name, ours, theirs, ours / theirs, error))
    return pd.DataFrame(rows, columns=["File", "read_samples", "read_csv", "Ratio", "Largest relative error"])


def command(folder: Path, line: str, preload: str) -> tuple[float, subprocess.CompletedProcess]:
    """Run a command under the memory cap. It prints the CPU seconds that it took after `preload`."""
    script = (
        f"import sys, time, {preload}; from snpcvx.cli import main; start = time.process_time(); "
        "status = main(sys.argv[1:]); print(time.process_time() - start); sys.exit(status)"
    )
    before = sum(os.times()[2:4])
    done = subprocess.run(
        [sys.executable, "-c", script, *line.split()],
        cwd=folder,
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP)),
    )
    return sum(os.times()[2:4]) - before, done


def refusals(folder: Path) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    for name, width, repeats in (("rows.csv", 3, 10_000), ("wide.csv", 21, 500), ("six.csv", 6, 1000)):
        lines = [",".join(f"{x:.6g}" for x in row) + "\n" for row in rng.normal(size=(1000, width))]
        with open(folder / name, "w") as file:
            file.writelines(
                [",".join(f"c{i}" for i in range(width)) + "\n", lines[0], *["".join(lines)] * repeats]
            )
    with open(folder / "large.csv", "wb") as file:
        file.truncate(2 * 10**9 + 1)
    np.lib.format.open_memmap(folder / "rows.npy", "w+", float, (10**7 + 1, 20))
    (folder / "cells.toml").write_text(CELLS)
    cases = {
        "A file that is not there (start-up alone)": "fit absent.csv",
        "2 GB and 1 byte": "fit large.csv",
        "1e7 + 1 rows of CSV": "fit rows.csv",
        "1e7 + 1 rows of .npy": "fit rows.npy",
        "21 dimensions, 5e5 rows": "fit wide.csv",
        "Order 31": "fit six.csv --columns c0 --order 31",
        "5,005 coefficients, 1e6 rows": "fit six.csv --order 9",
        "A study of over 1e6 cells": "study cells.toml",
    }
    rows = []
    for name, line in cases.items():
        whole, done = command(folder, line, "snpcvx")
        loaded = command(
            folder, line, "snpcvx.study.runner" if line.startswith("study") else "snpcvx.tables"
        )[1]
        message = done.stderr.strip().removeprefix("Error: ")
        rows.append((name, float(loaded.stdout), whole, done.returncode, message))
    return pd.DataFrame(rows, columns=["Input", "After imports", "Whole command", "Status", "Message"])


def summary(read: pd.DataFrame, refused: pd.DataFrame) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("snpcvx", "numpy", "pandas"))
    seconds = dict.fromkeys(["read_samples", "read_csv", "Ratio", "After imports", "Whole command"], ".2f")
    parts = [
        "# Reading files",
        f"From `python studies/reading.py` on {os.cpu_count()} {platform.machine()} cores, with a load average of "
        f"{os.getloadavg()[0]:.1f}; {versions}.",
        "## A million rows by three columns",
        "CPU seconds, the least of five. `pandas.read_csv` is told each file's layout; `read_samples` is not.",
        markdown_table(read, seconds | {"Largest relative error": ".0e"}),
        "## Input past a limit",
        "CPU seconds in 2 GB of address space. The whole command includes starting Python and importing pandas.",
        markdown_table(refused, seconds),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    output = parsed(parser_for("reading", __doc__)).output
    with tempfile.TemporaryDirectory() as scratch:
        write_summary(output, summary(reading(Path(scratch)), refusals(Path(scratch))))
