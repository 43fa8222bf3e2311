"""Private keys: the forms in which users give them, their mistakes, and the signatures."""

import base64
import logging
import sys
import textwrap
from urllib.parse import parse_qs

import pytest
import trio
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as formats
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa

from tests.inventory.support import declared, open_desk
from venuekit import PositionUncertain, UsageError, load_config
from venuekit.adapter import Request
from venuekit.adapter.accounts import Accounts, Signer
from venuekit.adapter.discovery import find_venues
from venuekit.inventory.credentials import find_credentials
from venuekit.inventory.settings import read_settings
from venuekit.model.log import flush_log

ED25519 = ed25519.Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
RSA = rsa.generate_private_key(65537, 2048)
PKCS1 = formats.PrivateFormat.TraditionalOpenSSL


def pem(key, form=formats.PrivateFormat.PKCS8, password=None):
    lock = formats.BestAvailableEncryption(password) if password else formats.NoEncryption()
    return key.private_bytes(formats.Encoding.PEM, form, lock).decode()


def public(key):
    form = formats.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(formats.Encoding.PEM, form).decode()


def find(venue="binance", accounts=None, **table):
    tables = {"accounts": {"main": {"venue": venue, "key": "k", **table}}}
    (account,) = read_settings(tables, find_venues()).accounts
    return find_credentials(account, accounts or declared(venue))


def assert_hidden(secret, shown):
    body = "".join(line for line in secret.splitlines() if "-" not in line)
    assert [part for part in textwrap.wrap(body, 12)[:-1] if part in shown] == []


SPELLINGS = {
    "plain": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "bom": lambda text: "\ufeff" + text,
    "literal": lambda text: text.replace("\n", "\\n"),
    "literal crlf in quotes": lambda text: '"' + text.replace("\n", "\\r\\n") + '"',
    "spaces": lambda text: text.replace("\n", " "),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "indented": lambda text: textwrap.indent(text, "\t  "),
    "after its public key": lambda text: public(ED25519) + text,
    "bytes": str.encode,
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_a_key_can_be_spelt_in_the_usual_ways(spell):
    assert find(secret=spell(pem(ED25519)))["secret"] == pem(ED25519)
    locked = pem(ED25519, password="pä ss".encode())
    assert find(secret=spell(locked), passphrase="pä ss") == {"key": "k", "secret": pem(ED25519)}


@pytest.mark.parametrize("password", [None, b"word"])
def test_openssls_older_rsa_format(password):
    secret = pem(RSA, PKCS1, password).replace("\n", "\\n")
    assert find("bybit", secret=secret, passphrase="word")["secret"] == pem(RSA)


@pytest.mark.parametrize("key", [ED25519, RSA], ids=["ed25519", "rsa"])
def test_a_key_without_its_first_and_last_lines(key):
    assert find(secret="".join(pem(key).splitlines()[1:-1]))["secret"] == pem(key)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("secret", [pem(ED25519), "an-hmac-secret"], ids=["pem", "hmac"])
def test_a_file_holds_a_key_or_a_secret(tmp_path, encoding, secret):
    (path := tmp_path / "secret").write_text(secret + "\n", encoding, newline="\r\n")
    assert find(secret_file=path)["secret"] == secret


MISTAKES = {
    "is a public key": ("binance", public(RSA), {}),
    "type is Ed25519.*an RSA key for bybit": ("bybit", pem(ED25519), {}),
    "type is EC": ("binance", pem(ec.generate_private_key(ec.SECP256R1())), {}),
    "an HMAC secret for deribit": ("deribit", pem(RSA), {}),
    "an HMAC secret for okx": ("okx", pem(RSA), {"passphrase": "p"}),
    "cut short": ("binance", pem(RSA)[:900], {}),
    "is damaged": ("binance", pem(RSA)[:300] + pem(RSA)[365:], {}),
    "several": ("binance", pem(RSA) + pem(ED25519), {}),
    "OpenSSH": ("binance", pem(ED25519, formats.PrivateFormat.OpenSSH), {}),
    "Add `passphrase_env`": ("binance", pem(ED25519, password=b"a"), {}),
    "does not open": ("binance", pem(ED25519, password=b"a"), {"passphrase": "b"}),
    "NO_SUCH is not set": ("binance", pem(ED25519, password=b"a"), {"passphrase_env": "NO_SUCH"}),
    "that the venue issued": ("binance", pem(RSA), {"key": pem(RSA)}),
    "as `secret_file`": ("binance", "~/my-key.pem", {}),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_is_named_and_the_key_is_not_shown(advice):
    venue, secret, more = MISTAKES[advice]
    problem = find(venue, secret=secret, **more)
    assert all(words in problem for words in advice.split(".*"))
    assert_hidden(secret, problem)


def test_a_file_that_cannot_be_used(tmp_path):
    assert "a.pem cannot be read (No such file" in find(secret_file=tmp_path / "a.pem")
    assert "pasted" not in find(secret_file="pasted/secret")
    for advice, data in {"empty": b"\n", "over": b"a" * 70_000, "not text": b"0\x82\xff"}.items():
        (path := tmp_path / "a.pem").write_bytes(data)
        assert advice in find(secret_file=path)


@pytest.mark.parametrize(
    ("table", "advice"),
    [
        ({"secret_file": pem(ED25519)}, "name of a file"),
        ({"secret_file": "a.pem", "secret": pem(ED25519)}, "Keep one"),
        ({}, "'secret_env' or 'secret_file'"),
    ],
    ids=["pasted", "both", "neither"],
)
def test_wrong_settings(table, advice):
    with pytest.raises(UsageError, match=advice) as caught:
        find(**table)
    assert_hidden(pem(ED25519), str(caught.value))


def test_only_a_private_key_needs_the_extra(monkeypatch):
    secret = pem(ED25519)
    for name in [name for name in sys.modules if name.startswith("cryptography")]:
        monkeypatch.setitem(sys.modules, name, None)
    assert "pip install 'venuekit[keys]'" in find(secret=secret)
    assert len(Signer(**find(secret="s"), time_ns=0).sign("text")) == 64


def test_a_plugin_that_declares_no_key_types_gets_its_secret_unchanged():
    secret = pem(ED25519).replace("\n", "\\n")
    plugin = Accounts(segments=declared("bybit").segments)
    assert find(accounts=plugin, secret=secret)["secret"] == secret


def test_the_signatures_are_those_that_the_venues_document():
    request, now = Request("/list", {"symbol": "AB"}), {"key": "k", "time_ns": 7 * 10**6}
    query = declared("binance").segments[0].sign(Signer(secret=pem(ED25519), **now), request).query
    (signature,) = parse_qs(query)["signature"]
    assert query.endswith("%3D%3D")
    ED25519.public_key().verify(
        base64.b64decode(signature), b"symbol=AB&recvWindow=5000&timestamp=7"
    )
    headers = declared("bybit").segments[0].sign(Signer(secret=pem(RSA), **now), request).headers
    signature = base64.b64decode(headers["X-BAPI-SIGN"])
    RSA.public_key().verify(signature, b"7k5000symbol=AB", padding.PKCS1v15(), hashes.SHA256())


PAIRS = [("binance", "ed25519"), ("binance", "rsa"), ("bybit", "rsa")]


@pytest.mark.parametrize(("venue", "kind"), PAIRS)
async def test_a_key_file_beside_the_configuration(
    autojump_clock, tmp_path, monkeypatch, caplog, venue, kind
):
    caplog.set_level(logging.DEBUG)
    async with open_desk(venue) as desk:
        desk.account.use_private_key(kind)
        monkeypatch.setenv("MAIN_KEY", desk.account.key)
        (tmp_path / "main.pem").write_text(desk.account.secret)
        (config := tmp_path / "accounts.toml").write_text(
            f"[accounts.main]\nvenue='{venue}'\nkey_env='MAIN_KEY'\nsecret_file='main.pem'\nspot=true"
        )
        monkeypatch.chdir(tmp_path)
        loaded = load_config(config.name)
        monkeypatch.chdir(tmp_path.parent)
        async with desk.sim.open_inventory(loaded) as inventory:
            await inventory.wait_certain()
            desk.trade(2)
            await trio.sleep(1)
            assert inventory.net("BTC") == 2
            assert all(each.streaming for each in inventory.accounts())
            flush_log()
            assert_hidden(desk.account.secret, caplog.text + repr(inventory.accounts()))


@pytest.mark.parametrize(("venue", "kind"), PAIRS)
async def test_the_simulator_refuses_another_key(autojump_clock, venue, kind):
    async with open_desk(venue) as desk:
        desk.account.use_private_key(kind)
        with pytest.raises(PositionUncertain, match="does not accept the key"):
            async with desk.watching(secret=pem(RSA if kind == "rsa" else ED25519)):
                pass
