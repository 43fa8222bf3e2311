"""The results as Markdown: each figure is the median of its rounds."""

import os
import platform
import re
import statistics
from pathlib import Path

from tests.benchmarks.environments import PEERS, output_of

SAMPLES_MIN = 3


def processor():
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    name = found[1] if found else output_of("sysctl", "-n", "machdep.cpu.brand_string")
    return f"{name or 'a processor'} ({platform.machine()}, {os.cpu_count()} cores)"


def table(rows):
    """Rows are dicts with the same keys, which are the headings."""
    lines = [list(rows[0]), ["---"] + ["---:"] * (len(rows[0]) - 1)]
    lines += [row.values() for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def ratio(top, bottom):
    return "" if top is None or bottom is None else f"{top / bottom:.2f}"


class Results:
    """The rounds of every client on one stream."""

    def __init__(self, rounds):
        self._rounds = rounds

    def values(self, client, figure):
        return [figures[figure] for figures in self._rounds[client]]

    def median(self, client, figure):
        return statistics.median(self.values(client, figure))

    def least(self, figure, among):
        return min((self.median(c, figure) for c in self._rounds if among(c)), default=None)

    def label(self, client):
        return client.name if all(self.values(client, "tls")) else f"{client.name} (no TLS)"

    def burst_row(self, client):
        cpu_us, peak_mb = self.median(client, "cpu_us"), self.median(client, "peak_mb")
        spread = self.values(client, "cpu_us")
        peer_us = self.least("cpu_us", lambda c: c.library in PEERS)
        floor_us = self.least("cpu_us", lambda c: not c.keeps_books)
        cryptofeed_mb = self.least("peak_mb", lambda c: c.library == "cryptofeed")
        return {
            "Client": self.label(client),
            "CPU µs a message": f"{cpu_us:.2f}",
            "Range": f"{min(spread):.2f} to {max(spread):.2f}",
            "Fastest peer ÷ this": ratio(peer_us, cpu_us),
            "This ÷ floor": ratio(cpu_us, floor_us),
            "Busy": f"{self.median(client, 'busy_percent'):.0f}%",
            "Peak MB": f"{peak_mb:.0f}",
            "This ÷ cryptofeed": ratio(peak_mb, cryptofeed_mb),
            "Updates seen": f"{self.median(client, 'burst_seen'):,.0f}",
        }

    def dashboard_cost(self):
        """A line, if venuekit ran both with and without an open page."""
        named = {client.name: client for client in self._rounds}
        for client in (each for each in self._rounds if each.has_page and "venuekit" in named):
            if (samples := min(self.values(client, "samples"))) < SAMPLES_MIN:
                yield "The burst was too short to meet the dashboard. Use --messages 800000."
            else:
                more = self.median(client, "cpu_us") / self.median(named["venuekit"], "cpu_us") - 1
                yield f"An open dashboard: {more:+.1%} CPU a message ({samples}+ samples)."

    def latency_row(self, client):
        row = {"Client": self.label(client)}
        for figure, name in ("median_us", "Median"), ("p99_us", "p99"):
            best_us = self.least(figure, lambda c: c.library in PEERS and self.values(c, "tls")[0])
            row[f"{name} µs"] = f"{self.median(client, figure):,.0f}"
            row[f"{name} ÷ best peer over TLS"] = ratio(self.median(client, figure), best_us)
        return row | {"Updates seen": f"{self.median(client, 'latency_seen'):,.0f}"}


def render(rounds_by_stream, measured, round_count, rate_hz):
    parts = [f"On {processor()}, {platform.system()}. Medians of {round_count} round(s)."]
    versions = {}
    for stream, rounds in rounds_by_stream.items():
        results = Results(rounds)
        size = max(results.median(client, "message_bytes") for client in rounds)
        parts.append(f"### {stream}, {size:,.0f} bytes a frame")
        if "burst" in measured:
            parts.append(f"A burst of {measured['burst']:,} messages:")
            parts.append(table([results.burst_row(client) for client in rounds]))
            parts += results.dashboard_cost()
        if "latency" in measured:
            parts.append(f"Socket to consumer, {measured['latency']:,} at {rate_hz:,} a second:")
            parts.append(table([results.latency_row(client) for client in rounds]))
        versions |= {client: results.values(client, "versions")[0] for client in rounds}
    parts.append("### Terms")
    parts.append("\n".join(f"- **{c.name}** ({text}): {c.terms}" for c, text in versions.items()))
    if "burst" in measured:
        parts.append(
            "Busy is CPU time over elapsed time. Well under 100% means that the client was kept "
            "waiting, by the server or by other work on the machine."
        )
    if "latency" in measured:
        parts.append(
            f"A client that needs over {1e6 / rate_hz:.0f} µs a message cannot keep up with the "
            "steady rate. Its latency is a backlog, which grows with the length of the run."
        )
    return "\n\n".join(parts)
