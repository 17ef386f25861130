import html
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import snpcvx as snp
from snpcvx.campaign.report.content import chance, chances
from snpcvx.cli import main

NASTY = "<script>alert(1)</script> $x_$ {{ 7 * 7 }}"
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
)
MEASURE = """<script>onload = () => { document.title = JSON.stringify([
  document.documentElement.scrollWidth <= innerWidth, [...document.images].every(each => each.naturalWidth > 0)
]) }</script>"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "mine.py").write_text(f"""
def model(a, b):
    if b > 1.5:
        raise RuntimeError({NASTY!r})
    return {{{NASTY!r}: a + b, "north": a - b, "fixed": 1.0, "t": [0, 1, 2], "v": [a, 2 * a, 3 * a]}}
""")
    (path := folder / "c.toml").write_text(f"""
        budget = 24
        title = '{NASTY}'
        simulator.function = "mine:model"
        inputs = {{ a.distribution = "norm", b.distribution = "norm" }}
        correlations.a.b = 0.3
        outputs = {{ '{NASTY}'.unit = "m", north.unit = "m", fixed = {{}}, v.time = "t" }}
        regions.farm = {{ columns = ['{NASTY}', "north"], center = [1, 1], radius = 1 }}
        regions.'{NASTY}' = {{ columns = ["v"], lower = [2], upper = [inf] }}
    """)
    with pytest.warns(snp.SnpWarning):
        return snp.run_campaign(path)


def test_report_leads_with_the_answers_and_needs_nothing_else(result):
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    sections = "regions doubts quantiles densities sensitivities paths checks failures inputs repeat"
    assert re.findall(r'<h2 id="(\w+)"', page) == sections.split()
    assert f"<strong>{chances(result.regions['farm'])[0]}</strong>" in page
    assert "the value leaves them out" in page
    levels = re.findall(r"<td>(.*?)</td>", page[page.index('id="inputs"') :])[5:10]
    assert list(map(float, levels)) == pytest.approx(stats.norm.ppf([0.01, 0.05, 0.5, 0.95, 0.99]), abs=0.001)
    assert "within 1 m of (1, 1)" in page and "snpcvx run c.toml" in page
    assert all(doubt in html.unescape(page) for doubt in result.doubts)
    assert {link[:22] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:image/png;base64,"}
    assert "<script" not in page and f"<h1>{html.escape(NASTY)}</h1>" in page
    assert len(page.encode()) < 3e6


def test_outputs_without_a_density_leave_no_model_and_say_so(result):
    assert not (result.folder / "model.json").exists()
    assert any("No model.json" in doubt for doubt in result.doubts)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_report_fits_a_narrow_browser(result, tmp_path):
    page = re.sub("<meta http-equiv.*", MEASURE, (result.folder / "report.html").read_text(encoding="utf-8"))
    (path := tmp_path / "measured.html").write_text(page, encoding="utf-8")
    flags = [
        *QUIET.split(),
        "--disable-sync",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--window-size=500,800",
    ]
    command = [
        "chromium",
        "--headless",
        *flags,
        *["--no-sandbox"] * (os.geteuid() == 0),
        "--dump-dom",
        path.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>[true,true]</title>" in shown


@pytest.mark.parametrize("options", [[], ["--order", "3"], ["--inputs", "a"]])
def test_fit_writes_the_same_report(tmp_path, options):
    a, b = np.random.default_rng(0).normal(size=(2, 80))
    pd.DataFrame({"a": a, "<b>": 3 * a + 0.1 * b}).to_csv(path := tmp_path / "s.csv", index=False)
    assert main(["fit", str(path), "--columns", "<b>", *options, "--report", str(tmp_path / "r.html")]) == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    low, high = map(float, re.findall(r"<small>(.*?)</small>", page)[2].split(" to "))
    assert low < np.median(3 * a + 0.1 * b) < high
    assert (
        "&lt;b&gt;" in page and "<img" in page and ('id="sensitivities"' in page) == ("--inputs" in options)
    )


@pytest.mark.parametrize(
    ("p", "text"), [(0, "0 %"), (2.5e-7, "2.50e-07"), (0.1234, "12.3 %"), (0.99999, "99.999 %")]
)
def test_a_probability_is_told_from_0_and_1(p, text):
    assert chance(p) == text


def test_the_limits_of_a_narrow_interval_differ():
    assert chances(snp.Probability(0.66667, 0.66661, 0.66672, 0.95)) == ("66.667 %", "66.661 %", "66.672 %")
