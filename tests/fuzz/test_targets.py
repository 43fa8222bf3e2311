"""The fuzz targets still run, so that `make fuzz` does not rot between uses."""

import importlib
import shutil
import sys

import pytest

from tests.fuzz.__main__ import TARGETS, main
from tests.support import require
from venuekit.book.ladder import IMPLEMENTATION


@pytest.mark.parametrize("name", TARGETS)
def test_every_seed_passes_its_target(name):
    require(IMPLEMENTATION == "compiled", "the targets are the compiled modules")
    target = importlib.import_module(f"tests.fuzz.{name}")
    assert len([target.check(seed) for seed in target.seeds()]) > 10


def test_a_machine_without_clang_is_told_what_to_install(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setattr(sys, "argv", ["fuzz"])
    with pytest.raises(SystemExit, match="apt install clang"):
        main()
