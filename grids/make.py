"""Writes the geometries of this folder: python grids/make.py [FOLDER]"""

import csv
import sys
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image


def centres(shape, spacing):
    """Coordinates from the middle of the box, indexed [x, y, z]."""
    return np.meshgrid(*((np.arange(n) + 0.5 - n / 2) * spacing for n in shape), indexing="ij")


def as_image(labels):
    """Rows run down and y runs up."""
    return labels.T[..., ::-1, :].astype(np.uint8)


def rod(folder):
    x, y, z = centres((15, 5, 5), 0.2)
    inside = np.maximum(abs(x) - 1, 0) ** 2 + y**2 + z**2 < 0.5**2
    tifffile.imwrite(folder / "rod.tif", as_image(inside * np.where(x < -1.1, 200, 100)), photometric="minisblack")


def cell(folder):
    x, y = centres((20, 14), 1.0)
    body, nucleus = (x / 10) ** 2 + (y / 7) ** 2 < 1, (x + 3) ** 2 + (y - 1) ** 2 < 3.2**2
    Image.fromarray(as_image(100 * body + 100 * nucleus)).save(folder / "cell.png")


def fibroblast(folder):
    """As a segmentation of 1024 x 1024 pixels would show it."""
    x, y = centres((1024, 1024), 0.025)
    angle = np.arctan2(y, x)
    body = np.hypot(x, y) < 8.6 + 2.2 * np.cos(3 * angle + 0.6) + 1.3 * np.cos(2 * angle - 1) + 0.5 * np.sin(7 * angle)
    nucleus = ((x + 1.5) / 3.4) ** 2 + ((y + 0.5 - 0.3 * x) / 2.5) ** 2 < 1
    Image.fromarray(as_image(100 * body + 100 * nucleus)).save(folder / "fibroblast.png")


def dendrite(folder):
    shaft, neck = np.pi * 0.4**2, np.pi * 0.06**2
    sites = [(f"shaft{i}", shaft * 0.5, 0.25 + 0.5 * i, 0, "shaft") for i in range(20)]
    links = [(f"shaft{i}", f"shaft{i + 1}", shaft, 0.5) for i in range(19)]
    for number, (base, volume) in enumerate([(2, 0.05), (5, 0.12), (9, 0.08), (11, 0.04), (14, 0.15), (18, 0.06)]):
        kind = "stimulated" if number == 2 else "spine"
        sites.append((f"spine{number}", volume, 0.25 + 0.5 * base, 1.2 * (-1) ** number, kind))
        links.append((f"shaft{base}", f"spine{number}", neck, 0.7))
    headers = {"sites": ("site", "volume", "x", "y", "part"), "links": ("from", "to", "area", "distance")}
    for name, rows in (("sites", sites), ("links", links)):
        with (folder / f"dendrite-{name}.csv").open("w", newline="") as file:
            rounded = [[f"{cell:.4g}" if isinstance(cell, float) else cell for cell in row] for row in rows]
            csv.writer(file, lineterminator="\n").writerows([headers[name], *rounded])


if __name__ == "__main__":
    for write in (rod, cell, fibroblast, dendrite):
        write(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
