"""Run the code of the README and the tutorial, and write what it gives into those pages.

A text block that directly follows a Python block is its output. A test checks that they agree.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", DOCS / "tutorial.md"]
CODE_AND_OUTPUT = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.S
)
FIRST_SCREEN = "1100,700"  # in pixels


def printed_by(code, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def refresh(page):
    namespace = {}

    def with_new_output(block):
        output = printed_by(block["code"], namespace)
        if block["output"] is None:
            return block[0]
        return f"```python\n{block['code']}```\n\n```text\n{output}```\n"

    page.write_text(CODE_AND_OUTPUT.sub(with_new_output, page.read_text()))


def photograph(report):
    flags = ["--headless", "--hide-scrollbars", "--disable-background-networking"]
    flags += [f"--window-size={FIRST_SCREEN}", "--screenshot=report.png", "--user-data-dir=profile"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    subprocess.run(["chromium", *flags, report.resolve().as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    readme, tutorial = PAGES
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        refresh(readme)
        photograph(Path("report.html"))
        refresh(tutorial)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "pictures")
