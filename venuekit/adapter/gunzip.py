"""Unpacking a frame without trusting it to be small."""

import zlib


def gunzip(frame: bytes, bytes_max: int) -> bytes:
    """A `Segment.unwrap` for frames that are each one gzip or zlib stream.

    Raises ValueError for anything else, and as soon as more than `bytes_max` have come out.
    """
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        message = inflater.decompress(frame, bytes_max + 1)
    except zlib.error as error:
        raise ValueError(f"the frame is not gzip: {error}") from None
    if len(message) > bytes_max:
        raise ValueError(f"the frame unpacks to more than message_bytes_max, {bytes_max:,} bytes")
    if not inflater.eof or inflater.unused_data:
        raise ValueError("the frame's gzip stream is cut short, or something follows it")
    return message
