"""The C extensions; everything else is declared in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

# Python 3.13's headers no longer choose these functions' variants, which older versions need for
# `#` formats. Without them, a wheel built on 3.13 would fail on 3.11 and 3.12.
SIZED = (
    "PyArg_Parse",
    "PyArg_ParseTuple",
    "PyArg_ParseTupleAndKeywords",
    "PyObject_CallFunction",
    "PyObject_CallMethod",
    "Py_BuildValue",
)


def extension(directory: Path) -> Extension:
    """dnsbl_server/native/NAME/*.c becomes the module dnsbl_server.native._NAME."""
    return Extension(
        f"dnsbl_server.native._{directory.name}",
        sources=sorted(map(str, directory.glob("*.c"))),
        depends=sorted(map(str, directory.glob("*.h"))),
        define_macros=[
            ("Py_LIMITED_API", "0x030B0000"),
            *((one, f"_{one}_SizeT") for one in SIZED),
        ],
        py_limited_api=True,
        extra_compile_args=["-O2", "-std=c11", "-Wall", "-fvisibility=hidden", "-pthread"],
        extra_link_args=["-pthread"],
    )


directories = sorted({source.parent for source in Path("dnsbl_server/native").glob("*/*.c")})
setup(
    ext_modules=[extension(directory) for directory in directories],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
