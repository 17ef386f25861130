"""Reproducible sweeps, described by a TOML file or a dict."""

from snpcvx.study.launch import run_study

__all__ = ["run_study"]
