"""Reproducible sweeps, described by a TOML file or a dict."""

from snpcvx.study.runner import run_study

__all__ = ["run_study"]
