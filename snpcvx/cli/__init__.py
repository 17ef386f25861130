"""The command line. Commands import the library when they run, so that --help is quick."""

from snpcvx.cli.application import main

__all__ = ["main"]
