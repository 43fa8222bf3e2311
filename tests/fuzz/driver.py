"""One target under libFuzzer: `driver TARGET CORPUS_OR_INPUT [FLAGS]`. `__main__` starts it."""

import importlib
import logging
import sys
from pathlib import Path

import atheris


def main():
    logging.disable()
    target = importlib.import_module(f"tests.fuzz.{sys.argv[1]}")
    for function in target.GUIDES:
        atheris.instrument_func(function)
    if not (corpus := Path(sys.argv[2])).is_file():
        corpus.mkdir(parents=True, exist_ok=True)
        for number, seed in enumerate(target.seeds()):
            (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup([sys.argv[0], *sys.argv[2:]], target.check)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
