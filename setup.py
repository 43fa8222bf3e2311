from pathlib import Path

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "venuekit.book._ladder",
            ["venuekit/book/_ladder.pyx"],
            depends=[
                f.as_posix() for f in Path("venuekit/book").iterdir() if f.suffix in (".pxi", ".h")
            ],
            include_dirs=["venuekit/book"],
            # A machine with no C compiler installs all the same, and runs on the Python twin.
            optional=True,
        )
    ]
)
