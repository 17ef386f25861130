import json
import sys

import pytest

from snpcvx.campaign.report import content, figures

# It logs each call, and then acts as the line `{body}` says, with x, y and run from its deck.
PROGRAM = """
import os, subprocess, sys, time
x, y, run = (eval(word) for word in open("deck.txt").read().split())
with open({log!r}, "a") as log:
    print(run, repr(x), repr(y), os.getpid(), file=log)
calls = [line.split()[0] for line in open({log!r})].count(str(run))
{body}
print("sum =", x + 2 * y)
"""

CAMPAIGN = """
budget = {budget}
{top}
[inputs]
x = {{ distribution = "norm", loc = 1, scale = 3 }}
y = {{ distribution = "norm", scale = 2 }}

[simulator]
command = {command}
templates = ["deck.txt"]
files = ["program.py"]
{simulator}

[outputs]
{outputs}

[regions.high]
columns = ["sum"]
lower = [6]
upper = [inf]
"""
SUM = "sum = { pattern = 'sum = (\\S+)' }"


class Case:
    """A campaign in a folder with spaces in its name. Its output is Gaussian, and one deviation from the region."""

    def __init__(self, folder):
        self.folder, self.log = folder, folder.parent / "calls.txt"
        self.path, self.results = folder / "my campaign.toml", folder / "my campaign-results"
        folder.mkdir()
        self.log.touch()

    def write(self, body="", budget=5, top="", simulator="", outputs=SUM):
        command = json.dumps([sys.executable, "-I", "-S", "program.py"])
        (self.folder / "program.py").write_text(PROGRAM.format(log=str(self.log), body=body))
        (self.folder / "deck.txt").write_text("{{ x }} {{ y }} {{ run }}\n")
        text = CAMPAIGN.format(budget=budget, top=top, command=command, simulator=simulator, outputs=outputs)
        self.path.write_text(text, encoding="utf-8")
        return self.path

    def edit(self, old, new, name=None):
        path = self.folder / name if name else self.path
        text = path.read_text(encoding="utf-8")
        assert old in text
        path.write_text(text.replace(old, new), encoding="utf-8")
        return self.path

    def calls(self):
        return [[eval(word) for word in line.split()] for line in self.log.read_text().splitlines()]


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path / "a folder; $(with) spaces")


@pytest.fixture
def no_figures(monkeypatch):
    """A report's figures take longer than these campaigns do, and have tests of their own."""
    monkeypatch.setattr(figures, "_picture", lambda caption, draw: ())
    monkeypatch.setattr(content, "sensitivities", lambda subject: None)
