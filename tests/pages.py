"""Run the code blocks of a Markdown page in order, in the current folder, as a reader who pastes them would.

`python` and `sh` blocks are executed. A `text` block is what the block before it printed. A `bash` block
needs other machines or installs software, so only its syntax, its files and its options of `dmrhbe` are checked.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import textwrap
from pathlib import Path

from matplotlib import pyplot

from dmrhbe import cli

ROOT = Path(__file__).parents[1]


def blocks(page):
    """The language and the code of each, but for the directives of the site's generator."""
    found = re.findall(r"^ *```([^\n]*)\n(.*?)^ *```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, textwrap.dedent(code)) for language, code in found if not language.startswith("{")]


def run(page, names=None):
    """Returns the names that the page's Python defined."""
    names, printed = {"__name__": "__main__", **(names or {})}, ""
    for number, (language, code) in enumerate(blocks(page), 1):
        place = f"{page.name}, block {number}"
        if language == "text":
            assert " ".join(code.split()) in " ".join(printed.split()), f"{place}: the output was\n{printed}"
            continue
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)) as output:
            if language == "python":
                exec(compile(code, place, "exec"), names)
            elif language == "sh":
                for words in _commands(code):
                    _run_command(words)
            else:
                assert language == "bash", f"{place}: no test runs the language {language!r}"
                _check_recipe(code)
        printed = output.buffer.getvalue().decode()
    return names


def run_in(folder, page, request):
    """As a test does: in an empty folder, with no window, and on a cluster if the page is about one."""
    if page.stem == "cluster":
        request.getfixturevalue("cluster_of_the_guide")
    request.getfixturevalue("monkeypatch").chdir(folder)
    pyplot.switch_backend("agg")
    run(page)
    pyplot.close("all")


def _commands(code):
    lines = os.path.expandvars(code).replace("\\\n", " ").splitlines()
    return filter(None, (shlex.split(line, comments=True) for line in lines))


def _run_command(words):
    """In this process, which saves seconds of imports for each."""
    match words:
        case ["dmrhbe", *arguments]:
            assert cli.main(arguments) == 0, words
        case ["python", "-c", code]:
            exec(code, {})
        case ["python", "run.py", task, *_]:  # these are what runs the tests, so they cannot run in one
            assert f"python run.py {task} " in (ROOT / "run.py").read_text(encoding="utf-8"), words
        case _:
            raise AssertionError(f"no test runs {words}")


def _check_recipe(code):
    subprocess.run(["bash", "-n"], input=code, text=True, check=True)
    for words in _commands(code):
        assert all((ROOT / word).exists() for word in words if word.startswith("cluster/")), words
        if words[0] == "dmrhbe" or "--" in words:
            cli._parser().parse_args(words[words.index("--") + 1 if "--" in words else 1 :])
