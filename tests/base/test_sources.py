"""This test checks that the digest of a kernel's source decides when it is compiled again."""

import subprocess
import sys

import pytest

FILES = {
    "__init__.py": "",
    "sizes.py": "SIZE = 2\n",
    "helpers.py": "from rdsbr.base.jit import inline_kernel\nfrom .sizes import SIZE\n"
    "@inline_kernel\ndef scaled(x): return SIZE * x\n",
    "deep/__init__.py": "",
    "deep/kernels.py": "from rdsbr.base.jit import kernel\nfrom .. import (\n    helpers,\n)\n"
    "@kernel\ndef run(x): return helpers.scaled(x)\n",
    "other.py": "",
}


@pytest.mark.slow
def test_a_cached_kernel_sees_an_edit_in_any_file_that_it_draws_on(tmp_path):
    package = tmp_path / "package"
    (package / "deep").mkdir(parents=True)
    for name, text in FILES.items():
        (package / name).write_text(text)

    def value_and_hits():
        code = "from package.deep.kernels import run; print(run(7), len(run.stats.cache_hits))"
        return subprocess.run([sys.executable, "-Bc", code], cwd=tmp_path, capture_output=True).stdout.split()

    assert value_and_hits() == [b"14", b"0"]
    (package / "other.py").write_text("# no kernel imports this\n")
    assert value_and_hits() == [b"14", b"1"]
    (package / "sizes.py").write_text("SIZE = 3\n")
    assert value_and_hits() == [b"21", b"0"]
