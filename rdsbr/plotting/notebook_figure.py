"""This module makes a notebook show each figure exactly once."""

import io
import sys

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that a notebook shows once, whether or not pyplot manages it."""

    def _ipython_display_(self) -> None:
        """Show the figure as a PNG image. IPython calls this method for the value of a notebook cell.

        Left to itself, pyplot would show the figure again at the end of the cell, and would not know a figure that
        was only saved.
        """
        from IPython.display import display

        pyplot = sys.modules.get("matplotlib.pyplot")
        if pyplot and self.canvas.manager and "inline" in pyplot.get_backend():
            pyplot.close(self)
        image = io.BytesIO()
        self.savefig(image, format="png", bbox_inches="tight")
        display({"image/png": image.getvalue(), "text/plain": repr(self)}, raw=True)
