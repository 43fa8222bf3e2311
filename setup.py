from pathlib import Path

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "venuekit.book._ladder",
            ["venuekit/book/_ladder.pyx"],
            depends=[path.as_posix() for path in Path("venuekit/book").glob("*.pxi")],
            # A machine with no C compiler installs all the same, and runs on the Python twin.
            optional=True,
        )
    ]
)
