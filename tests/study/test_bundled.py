import tomllib
from pathlib import Path

import pytest

from snpcvx import InputError, run_study
from snpcvx.study.bundled import NAMES, find_study

ROOT = Path(__file__).parents[2]


def test_the_wheel_is_given_every_study_that_has_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    shipped = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert shipped == {f"studies/{name}.toml": f"snpcvx/study/paper/{name}.toml" for name in NAMES}
    for name in NAMES:
        assert find_study(name).read_bytes() == (ROOT / "studies" / f"{name}.toml").read_bytes()


def test_a_file_of_the_same_name_comes_first_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("objective_gap").touch()
    Path("lorenz_density").mkdir()
    assert find_study("objective_gap") == Path("objective_gap")
    assert find_study("lorenz_density").suffix == ".toml"


@pytest.mark.parametrize("study", ["objective-gap", "studies/objective_gap.toml"])
def test_missing_study_is_answered_with_the_nearest_name(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'objective_gap'"):
        run_study(study)
