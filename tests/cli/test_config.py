import inspect
import re

import pytest

from tests.support import ROOT
from venuekit import UsageError, open_feed
from venuekit.feed.config import FILE_BYTES_MAX, Config, load_config
from venuekit.feed.tables import read_lag_bound

DOCUMENTED = re.search(r"```toml\n(.*?)```", (ROOT / "docs/command-line.md").read_text(), re.S)[1]


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "feed.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path)

    return load


def test_the_documented_file_sets_every_option_of_open_feed(load, tmp_path):
    config = load(DOCUMENTED)
    assert config.markets == ("binance:BTC-USDT", "okx:BTC-USDT-PERP")
    assert (config.channels, config.depth) == (("book", "trades"), 10)
    assert config.feed_options == {
        "book_levels": 50,
        "book_intervals_ms": {"binance": 1000},
        "message_bytes_max": 32 * 2**20,
        "proxy": "http://user:password@proxy.example:3128",
        "record": tmp_path / "day.jsonl.gz",
        "rotate_bytes": 500_000_000,
        "rotate_s": 3600,
        "lag_s_max": 5,
        "user_agent": "mydesk/1.0",
        "busy_poll": False,
        "environments": {"okx": "eea"},
        "endpoints": {"binance": "http://127.0.0.1:9000"},
    }
    assert {*config.feed_options, "venues"} == {*inspect.signature(open_feed).parameters}


async def test_a_feed_opens_with_it(load, tmp_path):
    async with open_feed(**load(DOCUMENTED).feed_options):
        pass
    assert (tmp_path / "day.000001.jsonl.gz").exists()


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no bom": lambda text: text.encode("utf-16-be"),
    "a windows comment": lambda text: f"# café\n{text}".encode("cp1252"),
    "upper-case keys": lambda text: re.sub(r"(?m)^[\w\[.]+", lambda m: m[0].upper(), text),
    "no-break spaces": lambda text: text.replace(" = ", "\N{NO-BREAK SPACE}= "),
    "dashes": lambda text: text.replace("_", "-"),
    "upper-case values": lambda text: re.sub(r'"(book|eea|500MB|1h)', lambda m: m[0].upper(), text),
    "quoted numbers": lambda text: re.sub(r"= (\d+)", r'= " \1.0"', text),
    "plain amounts": lambda text: text.replace('"1h"', "3600").replace('"500MB"', "5e8"),
    "commas": lambda text: text.replace('["book", "trades"]', '"book, trades,"'),
}


@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(load, how):
    assert SAVED[how](DOCUMENTED) != DOCUMENTED
    assert load(SAVED[how](DOCUMENTED)) == load(DOCUMENTED)


def test_an_empty_file_is_the_defaults(load):
    assert load("") == Config()
    assert hash(load("")) == hash(Config())
    assert load("[gateway]\nbatch_max = 1") != Config()


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("[fed]", "no section or top-level key 'fed'. Did you mean 'feed'?"),
        ("[feed]\nbook_level = 1", "[feed] has no key 'book_level'. Did you mean 'book_levels'?"),
        ("market = []", "Put 'markets' under [subscribe]."),
        ("[feed]\ndepth = 1", "Put 'depth' under [subscribe]."),
        ("[[feed]]", "[feed]: Expected a table of keys, not a list."),
        ("[subscribe]\ndepth = 1.5", "subscribe.depth: Expected a whole number above 0, not 1.5."),
        ("[subscribe]\ndepth = true", "subscribe.depth: Expected a whole number"),
        ("[subscribe]\ndepth = 0", "subscribe.depth: Expected a whole number"),
        ("[subscribe]\ndepth = 1\nDepth = 2", "'depth' is there twice"),
        ("[subscribe]\nchannels = ['trade']", "Did you mean 'trades'?"),
        ("[subscribe]\nmarkets = [1]", "subscribe.markets: Expected text in quotes, not 1."),
        ("[subscribe]\nmarkets = ['okex:BTC-USDT']", "Did you mean 'okx'?"),
        ("[feed]\nrotate_s = nan", "feed.rotate_s: Expected a number of seconds"),
        ("[feed]\nrotate_s = '1,5'", "feed.rotate_s: Expected a number of seconds"),
        ("[feed]\nlag_s_max = 0", "feed.lag_s_max: Expected a number of seconds above 0, or 'off'"),
        ('[feed]\nuser_agent = "a\\nb: c"', "feed.user_agent: The user agent must be one line"),
        ("[feed]\nbusy_poll = 2", "feed.busy_poll: Expected true or false, not 2."),
        ("[feed]\nlag_s_max = true", "feed.lag_s_max: Expected a number of seconds"),
        ("[feed.environments]\nokx = 'eaa'", "feed.environments: okx: There is no okx environment"),
        ("[feed.endpoints]\nokx = 'localhost'", "feed.endpoints: okx: The endpoint of okx must"),
        ('[feed]\nrecord = "C:\\temp\\new"', "feed.record: Expected a file's name. One with back"),
        (b"[feed]\nrecord = 'caf\xe9'", "feed.record: The text is in an unknown encoding"),
        ("[feed]\nproxy = http", "not valid TOML: Invalid value (at line 2, column 9)"),
        pytest.param("a = " + "[" * 5000, "not valid TOML", id="deep"),
        pytest.param("#" * (FILE_BYTES_MAX + 1), "at most 1,048,576 bytes", id="long"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(load, content, said):
    with pytest.raises(UsageError, match=r"feed\.toml: .*" + re.escape(said)):
        load(content)


@pytest.mark.parametrize(
    "entry",
    [
        "proxy = 'socks://me:hunter2@host'",
        "proxy = ['http://me:hunter2@host']",
        "proxy = http://me:hunter2@host",
        "proxi = 'http://me:hunter2@host'",
        "rotate_s = 'http://me:hunter2@host'",
    ],
)
def test_no_error_shows_a_password(load, entry):
    with pytest.raises(UsageError) as caught:
        load(f"[feed]\n{entry}")
    assert "hunter2" not in str(caught.value)


def test_the_repr_shows_no_password(load):
    assert "password" not in repr(load(DOCUMENTED))


def test_depth_raises_book_levels_and_never_lowers_it(load):
    assert load("[subscribe]\ndepth = 200").feed_options == {"book_levels": 200}
    assert load("[subscribe]\ndepth = 5").feed_options == {}


def test_overrides_replace_values_and_merge_tables(load):
    config = load(DOCUMENTED).override(depth=70, proxy="", environments={"bybit": "testnet"})
    options = config.override(depth=None, rotate_s=None).feed_options
    assert (options["book_levels"], options["proxy"], options["rotate_s"]) == (70, "", 3600)
    assert options["environments"] == {"okx": "eea", "bybit": "testnet"}


@pytest.mark.parametrize("off", ["'off'", "' None '", "false", "'FALSE'", "inf"])
def test_a_lag_bound_that_is_off_survives_overrides(load, off):
    config = load(f"[feed]\nlag_s_max = {off}")
    assert config.override(lag_s_max=None).feed_options == {"lag_s_max": None}
    assert config.override(lag_s_max=read_lag_bound("2.5s")).feed_options == {"lag_s_max": 2.5}
    flagged = load(DOCUMENTED).override(lag_s_max=read_lag_bound("off"))
    assert flagged.feed_options["lag_s_max"] is None
