import ssl
from collections.abc import Callable

def cut_usual(data: bytes, at: int, messages: list[bytes]) -> int: ...
def drain(
    read: Callable[[int, bytearray], int],
    incoming: ssl.MemoryBIO,
    record: bytearray,
    plain: bytearray,
) -> bool: ...
