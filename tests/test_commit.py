"""A result names the commit of the code behind it, and never another repository's."""

import shutil
import subprocess

import pytest

from snpcvx._commit import commit

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="needs git")
commit_of = commit.__wrapped__


@pytest.fixture
def checkout(tmp_path):
    (tmp_path / "snpcvx").mkdir()
    (tmp_path / "snpcvx/code.py").write_text("a = 1")
    author = "-c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
    for command in ("init -b main", "add .", f"{author} commit -m first"):
        subprocess.run(["git", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    return tmp_path


def test_a_checkout_gives_its_commit_and_says_if_the_code_differs(checkout):
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=checkout, text=True)
    (checkout / "notes.md").write_text("not code")
    assert commit_of(checkout) == head[:7]
    (checkout / "snpcvx/code.py").write_text("a = 2")
    assert commit_of(checkout) == head[:7] + "+changes"


def test_a_copy_installed_inside_a_repository_has_no_commit(checkout):
    (packages := checkout / ".venv/site-packages").mkdir(parents=True)
    assert commit_of(packages) is None


def test_without_git_there_is_no_commit_and_no_error(checkout, monkeypatch):
    monkeypatch.setenv("PATH", str(checkout))
    assert commit_of(checkout) is None
