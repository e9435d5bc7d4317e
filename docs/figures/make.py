"""Make the manual's pictures of tables and figures, by running the examples of their pages.

Each picture shows the one file that the examples wrote since the last picture: LaTeX, Word or PNG.
This needs pdflatex, pdftoppm and LibreOffice.
"""

import doctest
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from PIL import Image, ImageOps

DOCS = Path(__file__).resolve().parent.parent
PAGES = ["gallery.rst", "formats.rst", "tables.rst"]
IMAGE = re.compile(r"^\.\. image:: (\S+)$", re.MULTILINE)
DOTS_PER_INCH = 150
MARGIN = 16
ARTICLE = r"""\documentclass{article}
\usepackage[margin=1in]{geometry}
\usepackage{booktabs,graphicx}
\pagestyle{empty}
\begin{document}
\noindent\input{%s}
\end{document}
"""


def run(*command: str, folder: Path) -> None:
    """Run a program quietly, and fail if it does."""
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def as_png(source: Path, folder: Path) -> Path:
    """Convert a file to a picture of its first page, working in ``folder``."""
    if source.suffix == ".png":
        return source
    if source.suffix == ".tex":
        (folder / "article.tex").write_text(ARTICLE % source.as_posix(), encoding="utf-8")
        run("pdflatex", "-interaction=nonstopmode", "article.tex", folder=folder)
        pdf = "article.pdf"
    else:
        profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
        run("soffice", profile, "--headless", "--convert-to", "pdf", str(source), folder=folder)
        pdf = f"{source.stem}.pdf"
    run("pdftoppm", "-png", "-singlefile", "-r", str(DOTS_PER_INCH), pdf, "page", folder=folder)
    return folder / "page.png"


def save_small(png: Path, target: Path) -> None:
    """Crop a picture to its ink, and keep only a few colours."""
    picture = Image.open(png).convert("RGB")
    picture = picture.crop(ImageOps.invert(picture).getbbox())
    picture = ImageOps.expand(picture, MARGIN, "white")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def make_pictures(page: Path, written: Path, scratch: Path) -> None:
    """Run a page's examples in the folder ``written``, and make each of its pictures."""
    parts = IMAGE.split(page.read_text(encoding="utf-8"))
    names: dict[str, Any] = {}
    for text, target in zip(parts[::2], parts[1::2], strict=False):
        for example in doctest.DocTestParser().get_examples(text):
            exec(example.source, names)
        (source,) = written.iterdir()
        save_small(as_png(source, scratch), DOCS / target)
        source.unlink()
        print(target)


def main() -> None:
    """Make the pictures of all pages."""
    os.environ["MPLBACKEND"] = "Agg"
    with tempfile.TemporaryDirectory() as written, tempfile.TemporaryDirectory() as scratch:
        os.chdir(written)
        for page in PAGES:
            make_pictures(DOCS / page, Path(written), Path(scratch))
        os.chdir(DOCS)


if __name__ == "__main__":
    main()
