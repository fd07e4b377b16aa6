"""The cache of compiled code, and what the user is told about it."""

import importlib
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from erlmix_dist._support import stamps
from erlmix_dist._support.compile_notices import CompileWatcher

JIT = "from erlmix_dist._support.jit import inner, jit\n"


def write_package(folder, **modules):
    (folder / "toy").mkdir(exist_ok=True)
    for name, text in {"__init__": "", **modules}.items():
        (folder / "toy" / f"{name}.py").write_text(text)


def test_a_cached_kernel_follows_an_edit_behind_a_module_that_it_imports(tmp_path):
    write_package(
        tmp_path,
        leaf=JIT + "@inner()\ndef value(): return 1",
        middle=JIT + "from toy.leaf import value\n@jit\ndef passed_on(): return value()",
        top=JIT + "from toy import middle\n@jit\ndef result(): return middle.passed_on()",
    )

    def run():
        command = [sys.executable, "-B", "-c", "from toy.top import result; print(result())"]
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run(
            command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True
        )

    first = run()
    assert first.stdout == "1\n"
    assert "saved for later runs" in first.stderr
    assert run().stderr == ""
    write_package(tmp_path, leaf=JIT + "@inner()\ndef value(): return 2")
    assert run().stdout == "2\n"


@pytest.mark.parametrize(
    "statement",
    [
        "from toy import middle",
        "from toy.middle import LIMIT",
        "import toy.middle",
        "import toy.middle as other",
        "from . import middle",
        "from .middle import LIMIT as other",
    ],
)
def test_a_stamp_covers_every_kind_of_import_and_nothing_else(statement, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def stamp_after_writing(**modules):
        write_package(tmp_path, **modules)
        importlib.invalidate_caches()
        for cached in (stamps.stamp, stamps._source, stamps._imports):
            cached.cache_clear()
        try:
            importlib.import_module("toy.top")
            importlib.import_module("toy.unused")
            return stamps.stamp("toy.top")
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]

    middle = "from toy.leaf import LIMIT"
    before = stamp_after_writing(top=statement, middle=middle, leaf="LIMIT = 1", unused="A = 1")
    assert stamp_after_writing(unused="A = 22") == before
    assert stamp_after_writing(leaf="LIMIT = 22") != before


def test_each_purpose_is_named_once_and_the_first_is_explained(caplog):
    watcher = CompileWatcher()

    def compile_kernel(module, calls=None):
        def kernel():
            pass

        kernel.__module__ = f"erlmix_dist.{module}"
        watcher.watch(kernel, is_saved=True)
        event = SimpleNamespace(data={"dispatcher": SimpleNamespace(py_func=kernel)})
        watcher.on_start(event)
        if calls:
            compile_kernel(calls)
        watcher.on_end(event)

    compile_kernel("em._engine.newton")
    compile_kernel("em._engine.iscad")
    compile_kernel("em._engine.tail", calls="_kernels.gpd")
    first, second = caplog.messages
    assert first.startswith("erlmix: compiling code for fitting a mixture. Each part compiles")
    assert second == "erlmix: compiling code for fitting a tail."
