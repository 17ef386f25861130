"""What the scripts share: a command line with an output folder, and results that name their commit."""

import argparse
from pathlib import Path

import pandas as pd

from snpcvx import __version__
from snpcvx._commit import commit
from snpcvx._files import write_text

# Taken at the start, since the checkout may move on during a long study.
_COMMIT = commit()


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("build/results", name))
    return parser


def parsed(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Return the options, once their output folder exists."""
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def write_runs(output: Path, runs: pd.DataFrame, digits: int) -> None:
    write_text(output / "runs.csv", runs.to_csv(index=False, float_format=f"%.{digits}g"))


def write_summary(output: Path, text: str) -> None:
    origin = f"Computed by snpcvx {__version__}" + (f", at commit {_COMMIT}" if _COMMIT else "")
    write_text(output / "summary.md", f"{text.rstrip()}\n\n{origin}.\n")
