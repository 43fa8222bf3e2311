import logging
from contextvars import ContextVar

from venuekit.model.log import flush_log, log


def test_a_filter_sees_the_context_of_the_code_that_logged(monkeypatch):
    strategy, seen = ContextVar("strategy", default=None), []
    logger = logging.getLogger("venuekit")
    flush_log(10)
    monkeypatch.setattr(logger, "filters", [lambda record: seen.append(strategy.get())])
    strategy.set("maker")
    log(logging.ERROR, "a line")
    flush_log(10)
    assert seen == ["maker"]
