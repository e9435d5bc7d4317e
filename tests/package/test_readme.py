"""The README's example prints what it shows. As a script, it checks the installed ratereg."""

import contextlib
import io
import re
import textwrap
from pathlib import Path


def block(language):
    text = (Path(__file__).parents[2] / "README.rst").read_text(encoding="utf-8")
    return textwrap.dedent(re.search(rf"code-block:: {language}\n\n((?:    .*\n|\n)+)", text)[1])


def test_the_example():
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(block("python"), {})
    assert printed.getvalue().strip() == block("text").strip()


if __name__ == "__main__":
    test_the_example()
