"""Runs the Python code of the README and of every page under docs/.

The blocks of one page run in order, as one script, in an empty folder. To leave a block out, put
`<!-- not run: the reason -->` on the line before it. A block after `<!-- output -->` is what the
code before it prints. After `<!-- output: figures vary -->`, any figure matches, and so does any
text at `...`.
"""

import doctest
import re
import sys
import types

import pytest
from processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^(?P<skip> *<!-- not run: .+ -->\n\s*?)?"
    r"(?:<!-- output(?P<output>|: figures vary) -->\n)?"
    r"^(?P<indent> *)```(?P<language>\w*)\n(?P<code>(?s:.*?))^(?P=indent)```$",
    re.MULTILINE,
)
FIGURE = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


def script_of(text):
    """The page's code, with each line at its own line number for the sake of tracebacks."""
    lines = [""] * text.count("\n")
    for block in BLOCK.finditer(text):
        if block["language"] in ("python", "py") and not block["skip"]:
            first = text.count("\n", 0, block.start("code"))
            for number, line in enumerate(block["code"].splitlines(), first):
                lines[number] = line.removeprefix(block["indent"])
        elif block["output"] is not None:
            first = text.count("\n", 0, block.start("code"))
            lines[first] = f"_expect({block['code']!r}, {bool(block['output'])})"
    return "\n".join(lines)


def matches(shown, printed, figures_vary):
    if not figures_vary:
        return shown == printed
    shown, printed = (FIGURE.sub("0", text) for text in (shown, printed))
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)


def test_only_figures_may_vary():
    assert matches("gap 1.5%\n...\nend\n", "gap   12.25%\nmore\nend\n", True)
    assert not matches("gap 1.5%\n", "bound 1.5%\n", True)
    assert not matches("gap 1.5%\n", "gap 1.6%\n", False)


def test_only_unmarked_python_blocks_are_taken():
    page = (
        "```python\na = 1\n```\n<!-- not run: needs a cluster -->\n\n```python\nb = 2\n```\n"
        "```text\nc = 3\n```\n- item\n  ```python\n  d = 4\n  ```\n"
    )
    lines = script_of(page).splitlines()
    assert {n: line for n, line in enumerate(lines, 1) if line} == {2: "a = 1", 14: "d = 4"}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if script_of(page.read_text(encoding="utf-8")).strip()],
    ids=lambda page: page.name,
)
def test_the_pages_code_runs(page, tmp_path, monkeypatch, capsys):
    def expect(shown, figures_vary):
        printed = capsys.readouterr().out
        assert matches(shown, printed, figures_vary), printed

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    # As `__main__`, so that code under the guard for worker processes runs too.
    script = types.ModuleType("__main__")
    script._expect = expect
    monkeypatch.setitem(sys.modules, "__main__", script)
    exec(compile(script_of(page.read_text(encoding="utf-8")), page, "exec"), vars(script))
