"""Finding an account's key and secret, and checking their form.

No message here repeats a credential or a library's error about one, which could quote it.
"""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

from venuekit.adapter.accounts import Accounts
from venuekit.inventory.settings import CREDENTIALS, Account
from venuekit.model.errors import excerpt

SECRET_BYTES_MAX = 2**16

_KEY_NAMES = {"ed25519": "Ed25519", "rsa": "RSA"}
_PEM_BEGIN = re.compile(r"- ?BEGIN [A-Z0-9 ]+-")
_PEM_PRIVATE = re.compile(
    r"-BEGIN ([A-Z ]{0,20}PRIVATE KEY)-{5}"
    # A key that is encrypted in OpenSSL's older format names its cipher first.
    r"(?:\s*Proc-Type: 4,ENCRYPTED\s*DEK-Info: ([\w-]+,[0-9A-F]+)\s)?"
    r"([A-Za-z0-9+/=\s]+)-{5}END"
)
# How PKCS #8 begins for Ed25519 and for RSA, in a key that was copied without its first line.
_BARE_KEY = re.compile(r"(?:MC4CAQAwBQYDK2Vw|MII.{3}IBADANBgkqhkiG9w0B)[A-Za-z0-9+/=\s]+")


class _Unusable(Exception):
    """A credential cannot be used. The message says why, and what to do."""


def find_credentials(account: Account, declared: Accounts) -> dict[str, str] | str:
    """The credentials, or what is wrong with them. A private key is given as unencrypted PEM."""
    found = {}
    try:
        for part in CREDENTIALS if declared.passphrase else CREDENTIALS[:2]:
            text = _find(account, part)
            if part == "secret" and declared.private_keys is not None and _looks_like_pem(text):
                text = _read_private_key(account, text, declared.private_keys)
            elif part == "key" and _PEM_BEGIN.search(text):
                raise _Unusable(
                    "the API key is in PEM form. Give the key that the venue issued as `key`, "
                    "and the private key as `secret`"
                )
            elif not (text.isascii() and text.isprintable()):
                raise _Unusable(f"the API {part} has a character that no {part} has. Copy it again")
            elif part == "secret" and text.lower().endswith(".pem"):
                raise _Unusable("the API secret is a file's name. Give that as `secret_file`")
            found[part] = text
    except _Unusable as problem:
        return str(problem)
    return found


def _find(account: Account, part: str) -> str:
    if part == "secret" and account.secret_file is not None:
        return _read_file(account.secret_file)
    name = account.variables.get(part, "")
    if text := account.given.get(part) or os.environ.get(name, "").strip():
        return text
    # A long name with no underscore is likelier a pasted key than a name.
    shown = name if "_" in name or len(name) < 16 else f"in {part}_env"
    raise _Unusable(f"the environment variable {shown} is not set. Export the API {part} in it")


def _read_file(path: Path) -> str:
    # A name with no extension may be a pasted secret.
    name = f"the secret_file {excerpt(path)}" if path.suffix else "the secret_file"
    try:
        with path.open("rb") as file:
            data = file.read(SECRET_BYTES_MAX + 1)
    except OSError as error:
        raise _Unusable(f"{name} cannot be read ({error.strerror}). Check the path") from None
    if len(data) > SECRET_BYTES_MAX:
        raise _Unusable(f"{name} is over {SECRET_BYTES_MAX:,} bytes. Check the path")
    text = data.decode(json.detect_encoding(data), errors="replace").strip()
    if not text:
        raise _Unusable(f"{name} is empty. Put the secret or the private key in it")
    if "\N{REPLACEMENT CHARACTER}" in text and not _looks_like_pem(text):
        raise _Unusable(f"{name} is not text. Convert a private key with `openssl pkey -in FILE`")
    return text


def _tidy(text: str) -> str:
    """Undo what shells, `.env` files and web pages do to the spaces and line ends of a key."""
    return re.sub(r"\\+[nr]|[^\S ]", "\n", text.replace("\N{NO-BREAK SPACE}", " "))


def _looks_like_pem(text: str) -> bool:
    return bool(_PEM_BEGIN.search(text := _tidy(text)) or _BARE_KEY.fullmatch(text))


def _extract_pem(text: str) -> str:
    """The one private key in the text, laid out as PEM should be."""
    text = _tidy(text[:SECRET_BYTES_MAX])
    blocks = (
        [("PRIVATE KEY", "", text)] if _BARE_KEY.fullmatch(text) else _PEM_PRIVATE.findall(text)
    )
    if len(blocks) > 1:
        raise _Unusable("the API secret holds several private keys. Keep this account's only")
    if not blocks and "PRIVATE KEY" not in text:
        raise _Unusable(
            "the API secret is a public key or a certificate. Give the private key of the pair"
        )
    if not blocks:
        raise _Unusable("the private key is cut short or damaged. Copy it again, BEGIN to END")
    ((label, cipher, body),) = blocks
    if label.startswith("OPENSSH"):
        raise _Unusable(
            "the private key is in OpenSSH's format. Make one with `openssl genpkey` instead"
        )
    headers = ["Proc-Type: 4,ENCRYPTED", f"DEK-Info: {cipher}", ""] if cipher else []
    lines = re.findall(".{1,64}", "".join(body.split()))
    return "\n".join([f"-----BEGIN {label}-----", *headers, *lines, f"-----END {label}-----", ""])


def _read_private_key(account: Account, text: str, accepted: Sequence[str]) -> str:
    wanted = " or ".join(["an HMAC secret", *(f"an {_KEY_NAMES[x]} key" for x in accepted)])
    remedy = f"Give {wanted} for {account.venue}"
    if not accepted:
        raise _Unusable(f"the API secret is a PEM key, which is not supported here. {remedy}")
    pem = _extract_pem(text)
    try:
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives import serialization
        from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
    except ImportError:
        raise _Unusable(
            "a private key needs the `keys` extra. Install it: pip install 'venuekit[keys]'"
        ) from None
    password = _find_password(account) if re.search("ENCRYPTED[ \n](PRIVATE|DEK-)", pem) else None
    try:
        key = serialization.load_pem_private_key(pem.encode(), password)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise _Unusable(
            "the passphrase does not open the private key. Check both"
            if password
            else "the private key is damaged, or of an unknown type. Copy it again, BEGIN to END"
        ) from None
    classes = {"ed25519": ed25519.Ed25519PrivateKey, "rsa": rsa.RSAPrivateKey}
    if not any(isinstance(key, classes[kind]) for kind in accepted):
        found = type(key).__name__.removesuffix("PrivateKey")
        raise _Unusable(f"the private key's type is {found}, which the venue refuses. {remedy}")
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def _find_password(account: Account) -> bytes:
    if "passphrase" not in {*account.given, *account.variables}:
        raise _Unusable("the private key is encrypted. Add `passphrase_env`, for its passphrase")
    return _find(account, "passphrase").encode(errors="surrogateescape")
