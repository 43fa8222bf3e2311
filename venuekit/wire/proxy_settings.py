"""Which proxy the machine names for a host: in the environment, or in the system's settings."""

import ipaddress
import re
import urllib.request
from contextlib import suppress


def has_system_proxy() -> bool:
    """Whether the settings of macOS or Windows apply. Any proxy variable overrides them all."""
    return not urllib.request.getproxies_environment() and bool(urllib.request.getproxies())


def find_proxy(host: str, port: int, *, secure: bool) -> str | None:
    """Return the proxy's address, unchecked, or None for a direct connection.

    If `has_system_proxy`, this can block: some Pythons resolve the host to match the exceptions.
    """
    if _is_loopback(host):
        return None
    proxies = urllib.request.getproxies()
    address = proxies.get("https" if secure else "http") or proxies.get("all")
    if has_system_proxy():
        # Python gives the system's SOCKS proxy the scheme http on macOS, and socks4 on Windows.
        if "socks" in proxies and (not address or address.startswith("socks4:")):
            address = "socks5://" + proxies["socks"].rpartition("://")[2]
        is_exempt = urllib.request.proxy_bypass(host)
    else:
        entries = re.findall(r"[^\s,]+", proxies.get("no", "").lower())
        is_exempt = any(_covers(entry, host, port) for entry in entries)
    if not address or is_exempt:
        return None
    # Linux desktops write socks:// in ALL_PROXY, with no version.
    address = re.sub("^socks:", "socks5:", address.strip())
    return address if "://" in address else f"http://{address}"


def _covers(entry: str, host: str, port: int) -> bool:
    """Whether an entry of NO_PROXY covers a host. A range covers addresses, and never a name."""
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry):
        return int(with_port[2]) == port and _covers(with_port[1], host, port)
    with suppress(ValueError):
        addresses = ipaddress.ip_network(re.sub(r"[][]", "", entry), strict=False)
        return ipaddress.ip_address(host) in addresses
    domain = entry.removeprefix("*.").lstrip(".")
    return entry == "*" or host == domain or host.endswith(f".{domain}")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
