import numpy as np
import pytest
from scipy import stats

import snpcvx as snp
from snpcvx.campaign.decks import Deck, Template, names_in
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.outputs import STDOUT, Output, Unreadable, read_run


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "bugdet", "Did you mean 'budget'"),
        ("budget = 5", "budget = 5\nversion = 2", "Upgrade snpcvx"),
        ("budget = 5", "budget = 5\nfocus = 'hihg'", "Did you mean 'high'"),
        ("budget = 5", "budget = 5\ntolerance = 0.1", "as focus"),
        ("budget = 5", "budget = 5\ncorrelations.x.y = 1.0", "between -1 and 1"),
        ("budget = 5", "budget = 5\ncorrelations.x.z = 0.1", "input in correlations.x"),
        ("upper = [inf]", "upper = [inf]\nfocus = 'high'", "Move it above"),
        ("upper = [inf]", "upper = [inf]\nreference = 0.1", "for a study"),
        ("'sum = (\\S+)'", '"sum = (\\S+)"', "single quotes"),
        ("scale = 3", "scale = -3", "does not allow"),
        ("scale = 3", "sd = 3", "inputs.x.sd"),
        ("\nx = {", "\nrun = {", "share its column"),
        ("\nsum = {", "\nX = {", "share its column"),
        ('columns = ["sum"]', 'columns = ["summ"]', "Did you mean 'sum'"),
        ("upper = [inf]", "upper = [inf]\nstart = 1", "region of paths"),
        ("upper = [inf]", "upper = [inf]\noutside = 'yes'", "true or false"),
        ('["deck.txt"]', '["../deck.txt"]', "not within a run's folder"),
        ('["program.py"]', '["/program.py"]', "not within a run's folder"),
        ('["deck.txt"]', '["dekc.txt"]', "Did you mean 'deck.txt'"),
        ('["deck.txt"]', "[]", "No input reaches"),
        ("{ pattern", "{ file = 'a/../../b', pattern", "not within a run's folder"),
        ("(\\S+)", "\\S+", "round brackets"),
        ("(\\S+)", "(\\S+", "no regular expression"),
        ("files =", "timeout = 0\nfiles =", "positive"),
        ("files =", "function = 'a:b'\nfiles =", "exactly one"),
        ("command = [", "command = 'a b'\n#", "No shell"),
        ("command = [", "command = ['no-such-simulator', ", "Cannot start"),
    ],
)
def test_a_fault_in_the_file_is_named_before_any_run(case, old, new, message):
    case.write()
    with pytest.raises(snp.InputError, match=message):
        snp.run_campaign(case.edit(old, new))
    assert not case.calls()


@pytest.mark.parametrize(
    ("text", "message"),
    [("{{ xx }}", "Did you mean 'x'"), ("\n{{ x ", "Line 2"), ("{{ x.__class__ }}", "SecurityError")],
)
def test_a_fault_in_a_template_is_named(case, text, message):
    case.write()
    with pytest.raises(snp.InputError, match=message):
        snp.run_campaign(case.edit("{{ x }}", text, "deck.txt"))


def test_another_folders_files_are_not_overwritten(case):
    case.results.mkdir()
    (case.results / "runs.csv").write_text("mine")
    with pytest.raises(snp.InputError, match="overwrite other work"):
        snp.run_campaign(case.write())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_deck_keeps_every_other_byte(tmp_path, encoding):
    (tmp_path / "deck").write_bytes("Grüße µ\r\nr = {{ r }}\r\n".encode(encoding))
    Deck(tmp_path, (Template.read(tmp_path, "deck"),), ()).write(tmp_path / "run", {"r": 0.1 + 0.2})
    assert (tmp_path / "run/deck").read_bytes() == "Grüße µ\r\nr = 0.30000000000000004\r\n".encode(encoding)


@pytest.mark.parametrize(
    ("text", "take", "value"),
    [
        ("y=1.5D+03\r\n", None, 1500),
        ("y=0.5-120", None, 5e-121),
        ("y=2\ny=2", None, 2),
        ("y=?\ny=3", "last", 3),
    ],
)
def test_patterns_read_numbers_as_programs_print_them(tmp_path, text, take, value):
    (tmp_path / STDOUT).write_text(text, newline="")
    assert read_run([Output("y", pattern="^y=(.+)$", take=take)], tmp_path) == {"y": value}


def test_several_values_need_a_take(tmp_path):
    (tmp_path / STDOUT).write_text("y=1 y=2")
    with pytest.raises(Unreadable, match="found 2 times"):
        read_run([Output("y", pattern=r"y=(\d)")], tmp_path)


def test_correlated_inputs_keep_their_laws(tmp_path):
    (path := tmp_path / "c.toml").write_text("""
        budget = 2
        inputs.a = { distribution = "lognorm", s = 0.5 }
        inputs.n = { distribution = "poisson", mu = 3 }
        inputs.b = { distribution = "lognorm", s = 0.2 }
        correlations.b.a = 0.6
    """)
    law, normals = (campaign := Campaign.read(path)).law, campaign.plain_normals(4096)
    x = law.from_normal(normals)
    joint = stats.multivariate_normal([0, 0], [[0.25, 0.06], [0.06, 0.04]])
    assert np.cov(logs := np.log(x[:, ::2]).T) == pytest.approx(joint.cov, abs=1e-3)
    assert law.logpdf(x) == pytest.approx(
        joint.logpdf(logs.T) - logs.sum(axis=0) + stats.poisson(3).logpmf(x[:, 1])
    )
    assert law.to_normal(x)[:, ::2] == pytest.approx(normals[:, ::2])
    assert [block.columns.tolist() for block in law.blocks()] == [[0, 2], [1]]


def test_a_window_without_a_time_is_refused_before_any_run(case):
    case.write(top="times = [0, 1]", outputs="sum = { column = 'v', time = 't' }")
    with pytest.raises(snp.InputError, match="No time of the paths"):
        snp.run_campaign(case.edit("upper = [inf]", "upper = [inf]\nstart = 5"))
    assert not case.calls()


def test_an_input_may_have_the_name_of_a_function_of_jinjas():
    assert names_in("{{ range }} {{ dict(a=x).a }}", "deck", {"range": 1.0, "x": 2.0}) >= {"range", "x"}


@pytest.mark.parametrize("text", ["t y\n0 1\n1 2\nelapsed 42\n", "t y\n0 1\n--- ---\n2 3\n"])
def test_a_table_whose_numbers_are_out_of_place_fails_the_run(tmp_path, text):
    (tmp_path / STDOUT).write_text(text)
    with pytest.raises(Unreadable):
        read_run([Output("y", column="y", take="max")], tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "t a y b\n0 1.0E+00 1 5\n1 2.0E+00-1.6E-01 6\n2 1.0E+00 3 7\n",
        "t y band_0.5-1.0\n0 1 5\n1-0.16 6\n2 3 7\n--------\n",
        "  t   y\n 0.00 1.00\n 1.00-0.16\n 2.00 3.00\n",
        "Index t y\n---------\n0\t0\t1\t\n1\t1\t-0.16\t\n\f\nIndex t y\n---------\n2\t2\t3\t\n",
    ],
)
def test_a_listing_may_have_rules_pages_and_fields_that_touch(tmp_path, text):
    (tmp_path / STDOUT).write_text(text)
    times, values = read_run([Output("y", column="y", time="t")], tmp_path)["y"]
    assert (times.tolist(), values.tolist()) == ([0, 1, 2], [1, -0.16, 3])
    with pytest.raises(Unreadable, match=f"^'{STDOUT}' has no column"):
        read_run([Output("z", column="z")], tmp_path)


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        ("y=([-0-9.]+)", "y=1.1E+01"),
        (r"y.*(\d+\.\d+)", "y = 123.45"),
        (r"y.*(\S+)", "y = -1.5"),
        (r"([\d.]+) V", "1.5e-03 V"),
        (r"(-?[\d.]+) V", "1.5e-03 V"),
        (r"y=([\d.]+).*V", "y=1.5e-03 V"),
        (r"y=(\d+)", "y=2.5"),
        (r"y\D*([\d.]+)", "y = -2.5"),
    ],
)
def test_a_pattern_that_takes_part_of_a_number_fails_the_run(tmp_path, pattern, text):
    (tmp_path / STDOUT).write_text(text)
    with pytest.raises(Unreadable, match="only a part"):
        read_run([Output("y", pattern=pattern)], tmp_path)


@pytest.mark.parametrize(
    ("pattern", "text"),
    [
        (r"\D*(\d+)", "step-25"),
        (r"= -(\S+)", "loss = -25"),
        (r"x1\s*(\S+)", "x1+25"),
        (r"^..(..)", "1125"),
        (r"\D*(\d+)", "No.25"),
        (r"y=(..)..", "y=2511"),
        (r"(\d+)", "25."),
    ],
)
def test_a_pattern_may_take_a_number_out_of_other_text(tmp_path, pattern, text):
    (tmp_path / STDOUT).write_text(text)
    assert read_run([Output("y", pattern=pattern)], tmp_path) == {"y": 25}


def test_paths_too_large_to_hold_are_refused_before_any_run(case):
    top = "times = { start = 0, end = 1, count = 100_000 }"
    with pytest.raises(snp.InputError, match="above the limit"):
        snp.run_campaign(case.write(budget=1000, top=top, outputs="sum = { column = 'v', time = 't' }"))
    assert not case.calls()


def test_a_misspelt_input_does_not_get_the_whole_row(tmp_path):
    (tmp_path / "mine.py").write_text("def f(load, depth=2.0): return load / depth")
    (path := tmp_path / "f.toml").write_text(
        "budget = 2\nsimulator.function = 'mine:f'\ninputs = { lod.distribution = 'norm', depth.distribution = 'norm' }"
    )
    with pytest.raises(snp.InputError, match="a parameter for each of the inputs lod, depth"):
        snp.run_campaign(path)
