"""A table for a paper, and its export formats."""

import pandas as pd

from .._base.options import flag
from . import latex, plain_text
from .document import fill_row
from .plain_text import Displayable, PathLike, write


class Table(Displayable):
    """A table from `ratereg.table`, which prints as text and displays as HTML in a notebook.

    Each method that takes a ``path`` returns the text and, if a path is given, writes it as UTF-8.
    """

    def to_latex(self, path: PathLike = None, *, standalone: bool = False) -> str:
        r"""A fragment for ``\input`` that needs booktabs; with ``standalone``, a whole document.

        The fragment is a ``table`` float if the table has a caption or a label.
        """
        return write(latex.render(self._content, flag("standalone", standalone)), path)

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
