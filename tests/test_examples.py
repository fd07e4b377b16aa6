"""Every example, every code block in the README and the manual, and every docstring example."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex

import matplotlib.pyplot as plt
import pytest
from outputs import CODE_AND_OUTPUT, printed_by
from support import ROOT

import erlmix_dist as ed
from erlmix_dist.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), flags=re.S)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_examples(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert "VaR" in capsys.readouterr().out


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {}, ""
    for block in CODE_AND_OUTPUT.finditer(page.read_text()):
        output = printed_by(block["code"], namespace)
        printed += output
        if block["output"] is not None:
            # NUTS's draws differ between versions of PyMC.
            assert_same_output(output, block["output"], 0.1 if "bayes." in block["code"] else 0.02)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("erlmix "):
            assert main(shlex.split(line, comments=True)[1:]) == 0
    assert printed + capsys.readouterr().out


def assert_same_output(found, shown, tolerance):
    number = re.compile(r"\d[\d,]*(?:\.\d+)?")
    assert number.sub("#", found).split() == number.sub("#", shown).split()
    found, shown = (
        [float(each.replace(",", "")) for each in number.findall(text)] for text in (found, shown)
    )
    assert found == pytest.approx(shown, rel=tolerance)


def test_the_readmes_set_up_commands_are_the_makefiles():
    """CI runs `make test` and `make demo` themselves, which a test cannot do from inside."""
    makefile = (
        (ROOT / "Makefile").read_text().replace("$(VENV)", ".venv").replace("$(PYTHON)", "python3")
    )
    lines = [line.split("#")[0].strip() for line in "".join(blocks(PAGES[0], "sh")).splitlines()]
    for line in lines:
        if line and not line.startswith("erlmix "):
            assert (f"\n{line[5:]}:" if line.startswith("make ") else line) in makefile


def public():
    modules = [ed, *(getattr(ed, name) for name in ed._PUBLIC_MODULES)]
    return [getattr(module, name) for module in modules for name in module.__all__]


def test_every_public_function_has_an_example():
    functions = [thing for thing in public() if inspect.isfunction(thing)]
    assert len(functions) > 40
    assert [each.__name__ for each in functions if ">>>" not in each.__doc__] == []


def documented():
    for folder in ("erlmix_dist", "em"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            if ">>>" in path.read_text():
                parts = path.relative_to(ROOT).with_suffix("").parts
                yield ".".join(part for part in parts if part not in ("erlmix_dist", "__init__"))


@pytest.mark.parametrize("name", list(documented()))
def test_docstrings(name):
    module = importlib.import_module(f"erlmix_dist.{name}")
    result = doctest.testmod(module, optionflags=doctest.NORMALIZE_WHITESPACE)
    plt.close("all")
    assert (result.failed, result.attempted > 0) == (0, True)
