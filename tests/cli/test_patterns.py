"""Patterns on the command line and in the configuration."""

PATTERN = "Bybit:*-usdt-perp"


def perps(served):
    return {x for x in served["markets"] if x.startswith("bybit:") and x.endswith("-USDT-PERP")}


def test_watch_from_the_configuration_and_replay_a_part(cli, served, endpoints, tmp_path):
    config, recording = tmp_path / "desk.toml", tmp_path / "run.jsonl"
    config.write_text(f'[subscribe]\nmarkets = ["{PATTERN}"]\n')
    flags = "--config", config, "--record", recording, "--duration", 2
    watched = cli("watch", "--json", *flags, *endpoints)
    assert {line["market"] for line in watched.lines("book")} == perps(served)
    replayed = cli("replay", recording, "--json", "--markets", "bybit:eth*")
    assert {line["market"] for line in replayed.lines()} == {"bybit:ETH-USDT-PERP"}
    table = cli("replay", recording, "--markets", "bybit:eth*").out
    assert "ETH-USDT-PERP" in table
    assert "BTC-USDT-PERP" not in table


def test_instruments(cli, served, endpoints):
    for words in ([PATTERN], ["bybit", "* - usdt - perp"], ["bybit", PATTERN]):
        listed = cli("instruments", *words, "--json", *endpoints)
        assert {line["market"] for line in listed.lines()} == perps(served)


def test_a_gateway_keeps_a_pattern_subscribed(cli, served, endpoints, tmp_path):
    recording = tmp_path / "run.jsonl"
    flags = "--listen", "127.0.0.1:0", "--record", recording, "--duration", 2
    assert cli("gateway", PATTERN, *flags, *endpoints).status == 0
    replayed = cli("replay", recording, "--json")
    assert {line["market"] for line in replayed.lines("book")} == perps(served)


def test_a_pattern_that_fits_nothing_stops_the_command(cli, endpoints):
    for command in (["watch"], ["gateway", "--listen", "127.0.0.1:0"]):
        result = cli(*command, "bybit:*-USDT-PREP", "--duration", 20, *endpoints)
        assert result.status == 2
        assert "bybit:*-USDT-PERP" in result.err
