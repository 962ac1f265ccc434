"""Compiles the kernels into a wheel, or into the checkout for an editable install.

Where that fails the package is installed without them, and uses NumPy. NC_ACCEL_KERNELS=require makes it an error.
"""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension
from setuptools.errors import BaseError, CCompilerError

PACKAGE = Path("nc_accel", "engines")


def compile_kernels(root: Path, scratch: str) -> Path:
    extension = Extension(
        "_kernels",
        sorted(map(str, (root / PACKAGE / "kernels").glob("*.c"))),
        include_dirs=[np.get_include()],
        extra_compile_args=["-O3", "-g0", "-fno-math-errno", "-fvisibility=hidden"],
        libraries=["m"],
    )
    command = Distribution({"ext_modules": [extension]}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = scratch
    command.ensure_finalized()
    command.run()
    return Path(command.get_ext_fullpath(extension.name))


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            # A running process may have the old file mapped, and it must not outlive a failed build.
            for old in (root / PACKAGE).glob("_kernels.*.so"):
                old.unlink()
        try:
            built = compile_kernels(root, self._scratch.name)
        except (BaseError, CCompilerError) as error:
            if os.environ.get("NC_ACCEL_KERNELS") == "require":
                raise
            self.app.display_warning(f"The kernels were not compiled, so answers will be slower: {error}")
            return
        if version == "editable":
            shutil.copy(built, root / PACKAGE)
        else:
            build_data.update(pure_python=False, infer_tag=True)
            build_data["force_include"][str(built)] = str(PACKAGE / built.name)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
