"""A figure that a notebook shows once."""

import io
import sys

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    def _ipython_display_(self) -> None:
        """pyplot would show it again at the end of the cell, and would not know a figure that was only saved."""
        from IPython.display import display

        pyplot = sys.modules.get("matplotlib.pyplot")
        if pyplot and self.canvas.manager and "inline" in pyplot.get_backend():
            pyplot.close(self)
        image = io.BytesIO()
        self.savefig(image, format="png", bbox_inches="tight")
        display({"image/png": image.getvalue(), "text/plain": repr(self)}, raw=True)
