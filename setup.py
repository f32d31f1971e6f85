"""The C extensions; everything else is declared in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup


def extension(directory: Path) -> Extension:
    """dnsbl_server/native/NAME/*.c becomes the module dnsbl_server.native._NAME."""
    return Extension(
        f"dnsbl_server.native._{directory.name}",
        sources=sorted(map(str, directory.glob("*.c"))),
        depends=sorted(map(str, directory.glob("*.h"))),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        extra_compile_args=["-O2", "-std=c11", "-Wall", "-fvisibility=hidden"],
    )


directories = sorted({source.parent for source in Path("dnsbl_server/native").glob("*/*.c")})
setup(
    ext_modules=[extension(directory) for directory in directories],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
