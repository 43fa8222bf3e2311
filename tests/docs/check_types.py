"""Check the examples, and each whole program in the manual, with `mypy --strict` and pyright."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import ROOT

EXAMPLES = ROOT / "docs/examples"


def write_programs(folder):
    """A whole program starts with its imports. Those of add-a-venue.md quote the examples."""
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
        for number, block in enumerate(blocks, 1):
            if block.startswith(("import ", "from ")) and page.name != "add-a-venue.md":
                name = f"{page.stem.replace('-', '_')}_{number}.py"
                (folder / name).write_text(block, encoding="utf-8")


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_programs(Path(folder))
        paths = [folder, *EXAMPLES.glob("*.py"), *EXAMPLES.glob("tern_venue/te*")]
        paths = [path for path in paths if not str(path).endswith(".egg-info")]
        checkers = (["mypy", "--strict"], ["pyright", "--pythonpath", sys.executable])
        runs = [
            subprocess.run([sys.executable, "-m", *each, *paths], cwd=ROOT) for each in checkers
        ]
    return any(run.returncode for run in runs)


if __name__ == "__main__":
    sys.exit(main())
