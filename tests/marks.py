"""Works out which tests need real time, which are slow, and which use Hypothesis.

A test that these rules miss can carry `@pytest.mark.realtime` or `@pytest.mark.slow` itself.
"""

import inspect
from pathlib import Path
from types import CodeType

SLOW = {
    line
    for line in Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines()
    if line.startswith("tests/")
}
MOCK_CLOCK_FIXTURES = {"autojump_clock", "mock_clock"}
REAL_TIME_FIXTURES = {"browser", "cli", "pytester", "redis", "served", "site", "spawn"}
REAL_TIME_NAMES = {
    *("subprocess", "multiprocessing", "threading", "ThreadPoolExecutor", "to_thread", "asyncio"),
    *("run_process", "open_process", "open_tcp_listeners", "open_tcp_stream", "socketpair"),
}


def automatic_marks(item):
    test = inspect.unwrap(item.function)
    fixtures, names = set(item.fixturenames), names_used(test)
    waits_for_real = (inspect.iscoroutinefunction(test) and not fixtures & MOCK_CLOCK_FIXTURES) or (
        {"trio", "run"} <= names and "MockClock" not in names
    )
    if waits_for_real or fixtures & REAL_TIME_FIXTURES or names & REAL_TIME_NAMES:
        yield "realtime"
    if SLOW & {item.nodeid.partition("::")[0], item.nodeid.partition("[")[0]}:
        yield "slow"
    # Hypothesis itself marks the tests that have `@given`.
    if "rule_seed" in fixtures or names & {"given", "run_state_machine_as_test"}:
        yield "hypothesis"


def names_used(function):
    """The global and attribute names in a function, and in the helpers that its own file has."""
    names, codes = set(), [function.__code__]
    while codes:
        code = codes.pop()
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        for name in set(code.co_names) - names:
            names.add(name)
            helper = function.__globals__.get(name)
            if inspect.isfunction(helper) and helper.__module__ == function.__module__:
                codes.append(inspect.unwrap(helper).__code__)
    return names
