"""setuptools' build backend, made to compile the kernels into a wheel. docs/install.md describes `LSHSTORE_CPUS`."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403  (the hooks that stay as they are)
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py


def _wanted() -> str:
    return os.environ.get("LSHSTORE_CPUS") or "host"


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    """Compiling imports the package. An editable install has a hook of its own, and so does not wait for these."""
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = [] if _wanted() == "none" else project["dependencies"]
    return [*build_meta.get_requires_for_build_wheel(config_settings), *needed]


class BuildWithKernels(build_py):  # type: ignore[misc]
    def run(self) -> None:
        if not self.editable_mode:
            shutil.rmtree(Path(self.build_lib, "lshstore"), ignore_errors=True)  # an earlier build's files
        super().run()
        if not self.editable_mode and _wanted() != "none" and not self._compile():
            if _wanted() != "host":
                raise SystemExit("The kernels that LSHSTORE_CPUS asks for did not compile.")
            self.warn("Some kernels did not compile. lshstore will compile them when it first needs them.")

    def _compile(self) -> bool:
        # Numba's settings would change the machine code. A chosen cache is kept, since it makes a second build quick.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        program = "import sys; sys.path.insert(0, '.'); from lshstore.native.precompile import ship; ship(sys.argv[1])"
        with tempfile.TemporaryDirectory() as scratch:
            cache = os.path.abspath(os.environ.get("NUMBA_CACHE_DIR") or scratch)
            environment |= {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": "1", "PYTHONOPTIMIZE": ""}
            command = [sys.executable, "-c", program, _wanted()]
            return not subprocess.run(command, cwd=self.build_lib, env=environment).returncode


class TaggedWheel(bdist_wheel):  # type: ignore[misc]
    def finalize_options(self) -> None:
        """Like an extension module, machine code holds for one Python and one platform, which the tag must name."""
        self.distribution.has_ext_modules = lambda: _wanted() != "none"
        super().finalize_options()
