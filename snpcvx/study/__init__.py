"""Reproducible sweeps, described by a TOML file or a dict."""

from snpcvx.study.launch import run_study
from snpcvx.study.loading import load_study

__all__ = ["load_study", "run_study"]
