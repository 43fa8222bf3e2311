"""The archive that `venuekit check --report` writes, for a user to attach to a bug report.

It must be safe to publish. For an account it holds only fixed codes, never text from the venue.
The recording comes from a feed without accounts, and host names are removed from its URLs.
"""

import json
import platform
import re
import ssl
import tempfile
import urllib.request
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import attrs
import httpx
import msgspec

from venuekit.book.ladder import IMPLEMENTATION
from venuekit.capture import records
from venuekit.capture.reader import ARCHIVE_MEMBER, Reader
from venuekit.cli.account_check import AccountFinding
from venuekit.cli.venue_check import MarketFinding
from venuekit.model.errors import RecordingError, UsageError, VenuekitError, excerpt
from venuekit.session.recorder import Secrets
from venuekit.wire.tasks import first_error

Finding: TypeAlias = MarketFinding | AccountFinding

RECORDING_BYTES_MAX = 32 * 2**20

_PACKAGES = ("venuekit", "trio", "trio-websocket", "httpx", "msgspec", "certifi", "cryptography")
_SETTINGS = ("book_levels", "book_intervals_ms", "environments", "lag_s_max", "message_bytes_max")
_PRIVATE_SETTINGS = ("endpoints", "proxy", "user_agent")
_ACCOUNT_FIELDS = (
    *("venue", "segment", "login", "permissions", "read", "stream", "clock_offset_s", "reasons"),
)
_AUTHORITY = re.compile(r"(?<=://)[^/?#]*")


@contextmanager
def open_report(
    path: str, options: Mapping[str, Any], findings: Sequence[Finding]
) -> Iterator[Path]:
    """Create the archive, and yield the path to record to. Leaving writes `findings` into it.

    It is written however the checks end, except after a usage error, when it would only block the
    corrected command. Raises UsageError at once if the path cannot be used.
    """
    target = Path(path).expanduser()
    with tempfile.TemporaryDirectory(prefix="venuekit-") as folder:
        file, recording = _claim(target), Path(folder, ARCHIVE_MEMBER)
        try:
            yield recording
        except BaseException as error:
            if BaseExceptionGroup("", [error]).subgroup(UsageError):
                file.close()
                target.unlink(missing_ok=True)
            else:
                _write(
                    file, target, options, findings, recording, type(first_error(error)).__name__
                )
            raise
        _write(file, target, options, findings, recording, None)


def _claim(path: Path) -> BinaryIO:
    try:
        # An empty file, as `mktemp` leaves, has nothing to lose.
        return path.open("wb" if path.is_file() and not path.stat().st_size else "xb")
    except FileExistsError:
        cause = "it is a folder" if path.is_dir() else "it already exists, and is never overwritten"
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or excerpt(error)
    raise UsageError(
        f"Cannot write the report to {excerpt(path)}: {cause}. Name a new file, such as report.zip."
    )


def _write(
    file: BinaryIO,
    path: Path,
    options: Mapping[str, Any],
    findings: Sequence[Finding],
    recording: Path,
    stopped_by: str | None,
) -> None:
    secrets = _find_secrets(options)
    accounts = [each for each in findings if isinstance(each, AccountFinding)]
    names = [*dict.fromkeys(each.account for each in accounts)]
    summary = {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "stopped_by": stopped_by,
        "settings": {key: options[key] for key in _SETTINGS if key in options},
        "settings_withheld": [key for key in _PRIVATE_SETTINGS if options.get(key)],
        "markets": [_describe_market(x, secrets) for x in findings if isinstance(x, MarketFinding)],
        "accounts": [
            {"ok": not each.problems, "number": names.index(each.account) + 1}
            | {name: getattr(each, name) for name in _ACCOUNT_FIELDS}
            for each in accounts
        ],
    }
    try:
        with file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("versions.json", json.dumps(_versions(), indent=2) + "\n")
            archive.writestr("findings.json", json.dumps(summary, indent=2) + "\n")
            archive.writestr(ARCHIVE_MEMBER, _public_recording(recording, secrets))
    except OSError as error:
        cause = error.strerror or excerpt(error)
        raise VenuekitError(
            f"Cannot write the report to {excerpt(path)}: {cause}. Choose another path."
        ) from None


def _versions() -> dict[str, Any]:
    packages = {}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            packages[name] = metadata.version(name)
    for point in metadata.entry_points(group="venuekit.venues"):
        if point.dist is not None:
            packages[point.dist.name] = point.dist.version
    return {
        "packages": packages,
        "ladder": IMPLEMENTATION,
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "tls": ssl.OPENSSL_VERSION,
    }


def _find_secrets(options: Mapping[str, Any]) -> Secrets:
    """Collect the parts of the user's proxies and endpoints. Even a host name can hold a token."""
    proxies = urllib.request.getproxies()
    addresses = [proxies.get(scheme) for scheme in ("http", "https", "all", "socks")]
    addresses += [options.get("proxy"), *options.get("endpoints", {}).values()]
    parts = []
    for address in filter(None, addresses):
        parts.append(address.partition("://")[2] or address)
        with suppress(httpx.InvalidURL, ValueError):
            url = httpx.URL(address if "://" in address else f"http://{address}")
            parts += [url.host, url.raw_host.decode(), url.username, url.password]
    return Secrets(parts)


def _describe_market(finding: MarketFinding, secrets: Secrets) -> dict[str, Any]:
    texts = {"problems": finding.problems, "notes": finding.notes}
    scrubbed = {name: [*map(secrets.scrub, lines)] for name, lines in texts.items()}
    return {"ok": not finding.problems} | attrs.asdict(finding) | scrubbed


def _public_recording(path: Path, secrets: Secrets) -> bytes:
    """Return the redacted start of the recording, or just a header if there is no recording."""
    kept = bytearray(msgspec.json.encode(records.Header(records.FORMAT, records.VERSION)) + b"\n")
    with suppress(RecordingError), closing(Reader(path).read(warn=False)) as items:
        for item in items:
            if isinstance(item, records.Header):
                continue
            _redact(item, secrets)
            line = msgspec.json.encode(item) + b"\n"
            if len(kept) + len(line) > RECORDING_BYTES_MAX:
                break
            kept += line
    return bytes(kept)


def _redact(record: records.Record, secrets: Secrets) -> None:
    """Redact the fields that venuekit wrote. The venue's messages must stay as they came."""
    match record:
        case records.Open():
            record.url = None  # A venue can hand out an address with a token anywhere in it.
        case records.Http():
            record.url = _AUTHORITY.sub("venue.invalid", record.url, count=1)
        case records.Close(reason=str(reason)):
            record.reason = secrets.scrub(reason)
        case records.StatusRecord() | records.StepRecord() | records.Checkpoint() if record.detail:
            record.detail = secrets.scrub(record.detail)
