"""A table for a paper, and its export formats."""

import os

import pandas as pd

from . import latex, plain_text, word
from .document import fill_row
from .plain_text import Displayable, PathLike, write


class Table(Displayable):
    """A table from `ratereg.table`, which prints as text and displays as HTML in a notebook.

    The method for each text format returns the text and, if a path is given, writes it as UTF-8.
    """

    def to_latex(
        self,
        path: PathLike = None,
        *,
        standalone: bool = False,
        width: float | None = None,
        environment: str | None = None,
    ) -> str:
        r"""A fragment for ``\input``, whose first line lists the packages that it needs.

        Parameters
        ----------
        path : str or path, optional
            The file to write.
        standalone : bool, default False
            Whether to give a whole document.
        width : float, optional
            The width of the line in inches; by default 6.5. To fit it, the table wraps its labels
            and headings, reduces its type as far as 8 points, and only then splits into blocks of
            columns.
        environment : {"table", "table*"}, optional
            The float. "table*" spans both columns of a two-column article. By default, a table is
            a "table" float if it has a caption or a label, and otherwise no float.
        """
        return write(latex.render(self._content, standalone, width, environment), path)

    def to_docx(self, path: str | os.PathLike[str]) -> None:
        """Write a Word file with the caption, the table and its notes. This needs python-docx.

        The header repeats on each page, and a wide table gets a landscape page.
        """
        word.write_docx(self._content, path)

    def to_html(self, path: PathLike = None) -> str:
        """An HTML fragment with inline styles."""
        # The output is ASCII, because a fragment cannot declare its encoding.
        return write(self._repr_html_().encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_markdown(self, path: PathLike = None) -> str:
        """A Markdown pipe table, as read by GitHub and Pandoc."""
        return write(plain_text.markdown(self._content), path)

    def to_text(self, path: PathLike = None) -> str:
        """Plain text."""
        return write(f"{self}\n", path)

    def to_csv(self, path: PathLike = None) -> str:
        """Comma-separated values. Text that looks like a formula gets a leading apostrophe."""
        return write(plain_text.to_csv(self._content), path)

    def to_frame(self) -> pd.DataFrame:
        """The entries as text, without the caption and the notes."""
        grid = self._content.grids[0]
        header = grid.flat_header(str)
        rows = [fill_row(list(map(str, row.entries)), len(header)) for row in grid.rows]
        labels = [row[0] for row in rows]
        return pd.DataFrame([row[1:] for row in rows], index=labels, columns=header[1:])
