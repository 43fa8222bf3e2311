"""A user's own `venues` and ours work side by side. `.ci/check-install` runs this on a wheel."""

import os
import subprocess
import sys

import pytest

LOAD_OURS = """
import venuekit
from importlib.metadata import entry_points
from pkgutil import resolve_name
for group in ("venuekit.simulators", "venuekit.venues"):
    adapters = [point.load() for point in entry_points(group=group)]
assert [resolve_name(each.accounts) for each in adapters if each.accounts]
"""
LAYOUTS = {
    "module": ("venues.py", "venues"),
    "package": ("venues/__init__.py", "venues"),
    "package with an okx": ("venues/okx.py", "venues.okx"),
    "folder with no __init__": ("venues/okx.py", "venues.okx"),
}


def run(*arguments, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def make_project(folder, layout):
    """Return the code that checks that the user's module is the one imported."""
    file, module = LAYOUTS[layout]
    (folder / file).parent.mkdir(parents=True, exist_ok=True)
    if layout.startswith("package"):
        (folder / "venues/__init__.py").touch()
    (folder / file).write_text("MINE = True\n")
    return f"import {module}; assert {module}.MINE\n"


@pytest.mark.parametrize("is_first", [True, False], ids=["before ours", "after ours"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_both_load_in_either_order(tmp_path, layout, is_first):
    theirs = make_project(tmp_path, layout)
    run("-c", theirs + LOAD_OURS if is_first else LOAD_OURS + theirs, cwd=tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_that_is_later_on_the_path_is_not_hidden(tmp_path, layout):
    theirs = make_project(tmp_path / "installed", layout)
    run("-c", "import sys; sys.path.append('installed')\n" + theirs + LOAD_OURS, cwd=tmp_path)


@pytest.mark.parametrize("layout", ["module", "package"])
def test_the_users_pytest_starts_and_has_our_fixtures(tmp_path, layout):
    theirs = make_project(tmp_path, layout)
    test = "def test_it(venue_scenario, venue_seed):\n    assert venue_seed == 0\n"
    (tmp_path / "test_mine.py").write_text(theirs + test)
    run("-m", "pytest", "-q", cwd=tmp_path)


@pytest.mark.parametrize("names", ["venues venuekit.venues", "venuekit.venues venues"])
def test_the_two_names_give_one_module(tmp_path, names):
    first, second = names.split()
    code = f"""if True:
        import {first}.okx.market, {first}.okx.account, {second}.okx.market
        from {second}.okx import account
        assert {first}.okx.market is {second}.okx.market
        assert account is {first}.okx.account
        assert account.__name__ == account.__spec__.name == "venuekit.venues.okx.account"
    """
    run("-c", code, cwd=tmp_path)
