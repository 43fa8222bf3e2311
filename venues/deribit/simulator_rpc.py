"""How the simulated Deribit writes errors, numbers and notifications, public or private."""

from decimal import Decimal

import msgspec

from venuekit.testing import Frame, plain

CURRENCIES = ("BTC", "ETH", "USDC", "USDT", "EURR")


class RpcFailure(Exception):
    def __init__(self, code: int, message: str, **data: str) -> None:
        self.code = code
        self.error = {"message": message, **({"data": data} if data else {}), "code": code}


def bad_param(name: str) -> RpcFailure:
    return RpcFailure(-32602, "Invalid params", reason="invalid value", param=name)


def json_number(value: Decimal) -> msgspec.Raw:
    """A JSON number with a point, in exponent form where that is shorter: 4714.0, but 6.0e3."""
    text = plain(value)
    text = text if "." in text else f"{text}.0"
    if value and (text.endswith("00.0") or "0.000" in text):
        digits = text.replace(".", "").strip("-0")
        short = f"{'-' * (value < 0)}{digits[0]}.{digits[1:] or 0}e{value.adjusted()}"
        text = min(text, short, key=len)
    return msgspec.Raw(text.encode())


def numbers(**values: Decimal) -> dict[str, object]:
    return {key: json_number(value) for key, value in values.items()}


def notice(name: str, data: object) -> Frame:
    return {"jsonrpc": "2.0", "method": "subscription", "params": {"channel": name, "data": data}}
