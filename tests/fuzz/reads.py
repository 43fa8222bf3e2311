"""Reading a socket and decrypting it: the compiled classes must do what their Python versions do.

An input is a byte that gives the layers of TLS and how the socket ends, one that gives the length
of a read, and the wire. Real TLS would refuse nearly every input, so the records are a toy's.
"""

import socket
import ssl

from venuekit.wire import _cut, intake

GUIDES = (intake.PlainDecrypter.decrypt, intake.PlainIntake.read)
KEY_UPDATE, CLOSE, ZERO_RETURN, DAMAGE, LONG = range(251, 256)


class ToyTls:
    """A record is a byte from the list above, or else a length less one and that many bytes.

    As OpenSSL does, it keeps half a record to itself, and goes on past one that has no text.
    """

    def __init__(self):
        self.incoming, self.outgoing, self._held = ssl.MemoryBIO(), ssl.MemoryBIO(), b""

    def read(self, most, buffer):
        while (head := self._take(1)[0]) == KEY_UPDATE:
            self._held = b""
            self.outgoing.write(b"!")
        if head == CLOSE:
            return 0
        if head in (ZERO_RETURN, DAMAGE):
            raise ssl.SSLError("damaged") if head == DAMAGE else ssl.SSLZeroReturnError
        text = b"\x07" * most if head == LONG else self._take(head + 2)[1:]
        self._held = b""
        with memoryview(buffer) as view:
            view[: len(text)] = text
        return len(text)

    def _take(self, size):
        self._held += self.incoming.read(max(size - len(self._held), 0))
        if len(self._held) < size:
            raise ssl.SSLWantReadError
        return self._held


def story(decrypter_type, intake_type, layer_count, closes, reads):
    toys = [ToyTls() for _ in range(layer_count)]
    layers = [decrypter_type(toy.read, toy.incoming, toy.outgoing) for toy in toys]
    told = [layer.decrypt(b"") for layer in layers]
    near, far = socket.socketpair()
    with near, far:
        near.setblocking(False)
        reader = intake_type(near.fileno, layers)

        def read():
            told.append((reader.read(), reader.enabled, reader.idle_fd() == near.fileno()))
            told.extend((each.is_drained, each.ended, repr(each.error)) for each in layers)

        for data in reads:
            far.sendall(data)
            read()
        read()  # The socket is empty.
        (near if closes else far).close()
        read()
    return told


def check(data):
    if len(data) < 2:
        return
    size, wire = 4 * data[1] + 1, data[2:]
    reads = [wire[at : at + size] for at in range(0, len(wire), size)]
    # A long record is 16 KiB from one byte, which a second layer would take as 2,000 records.
    plot = data[0] % 3 if wire.count(LONG) < 4 else 1, data[0] > 127, reads
    expected = story(intake.PlainDecrypter, intake.PlainIntake, *plot)
    assert story(_cut.Decrypter, _cut.Intake, *plot) == expected


def seeds():
    for layers in (0, 1, 2, 129):
        for end in (KEY_UPDATE, CLOSE, ZERO_RETURN, DAMAGE, LONG):
            yield bytes([layers, 3, 3, 2, 1, 2, 3, 99, *range(100), end, 1, 0, 0])
