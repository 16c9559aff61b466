"""This module lists the example models that come with the package, and copies one with the files that it reads."""

import re
from pathlib import Path

from ..base.atomic import atomic_write
from ..base.errors import InputError, require_known

_DATA_FILE = re.compile(r'"(?:\.\./)+grids/([^"]+)"')
_SBML_FILE = re.compile(r'"([^"/]+\.xml)"')


def _root() -> Path:
    """Return the folder that holds the examples: a copy in a wheel, or the repository in an editable install."""
    package = Path(__file__).parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parent


def _models() -> dict[str, Path]:
    """Return the file of each example by its name. Those in subfolders come last."""
    folder = _root() / "examples"
    paths = sorted(folder.rglob("*.toml"), key=lambda path: (path.parent != folder, path))
    return {path.stem: path for path in paths}


def list_examples() -> list[tuple[str, str]]:
    """Return the name of each example, with the first line of its file."""
    return [(name, path.read_text("utf-8").partition("\n")[0].lstrip("# ")) for name, path in _models().items()]


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy a model and the files that it needs into one folder, and return their paths. No other file is replaced."""
    models = _models()
    name = name.removesuffix(".toml")
    require_known([name], models, "example")
    text = models[name].read_text("utf-8")
    files = {folder / f"{name}.toml": _DATA_FILE.sub(r'"\1"', text).encode()}
    files |= {folder / data: (_root() / "grids" / data).read_bytes() for data in _DATA_FILE.findall(text)}
    files |= {folder / data: models[name].with_name(data).read_bytes() for data in _SBML_FILE.findall(text)}
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"'{path}' exists, and differs from the example's. Give another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            with atomic_write(path) as temporary:
                temporary.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write to the folder '{folder}' ({error.strerror}). Give another.") from None
    return list(files)
