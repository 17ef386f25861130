"""The examples of the README, the manual and the docstrings run, and their links lead somewhere."""

import doctest
import inspect
import pydoc
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import snpcvx
from snpcvx.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "snpcvx").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

LONGEST_SIGNATURE = 600
DESCRIBED_CLASSES = ["Density", "Problem", "Filter", "KeepOut", "Answers"]
DESCRIBED_CLASSES += ["Region", "Box", "HalfSpace", "Polytope", "Ball", "Ellipsoid"]


def public_callables(*modules):
    """Return the functions and classes that modules export, and the methods that we wrote for those classes."""
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    methods = {
        method.__qualname__: method
        for owner in filter(inspect.isclass, found.values())
        for key, method in inspect.getmembers(owner, inspect.isroutine)
        if not key.startswith("_") and (getattr(method, "__module__", None) or "").startswith("snpcvx")
    }
    return {name: each for name, each in (found | methods).items() if callable(each)}


PUBLIC = public_callables(snpcvx, snpcvx.plots, snpcvx.sklearn, snpcvx.systems)
DESCRIBED = [
    name
    for name, each in PUBLIC.items()
    if name.split(".")[0] in DESCRIBED_CLASSES or (inspect.isfunction(each) and "." not in name)
]


def commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if line.removeprefix("$ ").startswith("snpcvx "):
            yield shlex.split(line.removeprefix("$ "), comments=True)[1:]


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "data", tmp_path / "tests" / "data")
    shutil.copytree(ROOT / "studies", tmp_path / "studies")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    pyplot.switch_backend("agg")
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            # Leading newlines make a traceback give the line of the page.
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + code, page, "exec"), namespace)
        elif language in ("sh", "bash", "shell", "console"):
            for arguments in commands(code):
                # A study takes minutes, so only its options' names are checked.
                extra = ["--help"] if arguments[0] == "study" else []
                assert main(arguments + extra) == 0, shlex.join(arguments)
    pyplot.close("all")


@each_page
def test_links_lead_to_files(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_interface_page_lists_exactly_the_public_names():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "interface.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert set(re.findall(r"`(\w+)`", " ".join(rows))) == {*snpcvx.__all__, "plots", "sklearn"}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples_give_what_they_show(module):
    figures = pyplot.get_fignums()
    result = doctest.testmod(import_module(module), verbose=False)
    assert result.attempted
    assert not result.failed
    assert pyplot.get_fignums() == figures


def test_every_docstring_example_is_run():
    found = (test for module in WITH_EXAMPLES for test in doctest.DocTestFinder().find(import_module(module)))
    run = {test.name for test in found if test.examples}
    shown = {f"{each.__module__}.{each.__qualname__}" for each in PUBLIC.values() if ">>> " in each.__doc__}
    assert shown - run == set()


def test_public_names_and_their_members_have_docstrings():
    modules = (snpcvx, snpcvx.plots, snpcvx.sklearn, snpcvx.systems)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    members = {
        f"{name}.{key}": member
        for name, owner in public.items()
        if inspect.isclass(owner)
        for key, member in inspect.getmembers(owner)
        if not key.startswith("_") and (inspect.isroutine(member) or isinstance(member, property))
    }
    assert [name for name, each in (public | members).items() if not inspect.getdoc(each)] == []


def sections(documented):
    """Return a numpydoc docstring's sections by their headings, with the text above them as "Summary"."""
    parts = ["Summary", *re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(documented), flags=re.MULTILINE)]
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", DESCRIBED)
def test_docstring_has_a_summary_a_result_and_an_example(name):
    each, found = PUBLIC[name], sections(PUBLIC[name])
    assert found["Summary"].strip()
    assert ">>> " in found.get("Examples", "")
    if not inspect.isclass(each) and inspect.signature(each).return_annotation not in (None, "None"):
        assert found.get("Returns", "").strip()


@pytest.mark.parametrize("name", DESCRIBED)
def test_docstring_gives_every_parameter_a_type_and_a_description(name):
    entries = re.findall(
        r"^(\w[\w, ]*) : .+\n +\S", sections(PUBLIC[name]).get("Parameters", ""), re.MULTILINE
    )
    described = [parameter for entry in entries for parameter in entry.split(", ")]
    assert described == [key for key in inspect.signature(PUBLIC[name]).parameters if key != "self"]


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in ("InputError", "SnpWarning")])
def test_signature_is_short_enough_to_read(name):
    assert len(str(inspect.signature(PUBLIC[name]))) <= LONGEST_SIGNATURE
    # For a class, help() also prints the constructor and the special methods.
    printed = pydoc.plaintext.document(PUBLIC[name]).splitlines()
    assert max(map(len, printed)) <= LONGEST_SIGNATURE
