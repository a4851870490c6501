"""The Python blocks of the README and of each page run as written, and the manual is short."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"(?P<indent> *)(?P<marks>`{3,}|~{3,})\s*(?P<language>.*)")


def fenced_lines(text):
    """Yield the number, the block's language and the text of each line in a fenced block."""
    opening = None
    for number, line in enumerate(text.splitlines()):
        if opening is None:
            opening = FENCE.fullmatch(line.rstrip())
        elif line.strip() == opening["marks"]:
            opening = None
        else:
            yield number, opening["language"], line.removeprefix(opening["indent"])
    assert opening is None, "a fenced block is not closed"


def script_of(text):
    """Return the Python blocks, each on the same lines as in the page."""
    lines = [""] * len(text.splitlines())
    for number, language, line in fenced_lines(text):
        if language == "python":
            lines[number] = line
    return "\n".join(lines)


def disguised_python(text):
    """Return the languages that are shown as Python, but that `script_of` would pass over."""
    languages = {language for _, language, _ in fenced_lines(text)} - {"python"}
    return {language for language in languages if re.match(r"\W*i?py", language, re.IGNORECASE)}


def read(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [p for p in PAGES if script_of(read(p)).strip()], ids=name)
def test_page_runs(page, tmp_path, monkeypatch):
    script = tmp_path / f"{page.stem}.py"
    script.write_text(script_of(read(page)), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    plt.switch_backend("agg")
    try:
        runpy.run_path(str(script), run_name="__main__")
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_python_block_escapes(page):
    assert not disguised_python(read(page)), "fence it as python, so that it runs"


def test_the_manual_stays_short():
    words = sum(len(read(page).split()) for page in PAGES)
    assert words <= 25_000, "move the details of arguments and results to the docstrings"


def test_blocks_keep_their_lines():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n- Item\n  ```python\n  b = a\n  ```"
    assert script_of(page).split("\n") == ["", "", "a = 1", *[""] * 6, "b = a", ""]


@pytest.mark.parametrize("language", ["py", "python3", "pycon", "Python", "{.python}"])
def test_other_names_for_python_are_noticed(language):
    assert disguised_python(f"```{language}\na = 1\n```") == {language}
