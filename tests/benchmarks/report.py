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
        return [figures[figure] for figures in self._rounds.get(client, ()) if figure in figures]

    def median(self, client, figure):
        return statistics.median(self.values(client, figure))

    def having(self, figure):
        return [client for client in self._rounds if self.values(client, figure)]

    def least(self, figure, among):
        return min((self.median(c, figure) for c in self.having(figure) if among(c)), default=None)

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
        }

    def dashboard_cost(self):
        """A line, if venuekit ran both with and without an open page."""
        named = {client.name: client for client in self.having("cpu_us")}
        for client in (each for each in named.values() if each.has_page and "venuekit" in named):
            if (samples := min(self.values(client, "samples"))) < SAMPLES_MIN:
                yield "The burst was too short to meet the dashboard. Use --messages 800000."
            else:
                more = self.median(client, "cpu_us") / self.median(named["venuekit"], "cpu_us") - 1
                yield f"An open dashboard: {more:+.1%} CPU a message ({samples}+ samples)."

    def latency_row(self, client):
        row = {"Client": self.label(client)}
        for figure, name in ("median_us", "Median"), ("p99_us", "p99"), ("steady_cpu_us", "CPU"):
            best_us = self.least(figure, lambda c: c.library in PEERS)
            row[f"{name} µs"] = f"{self.median(client, figure):,.0f}"
            row[f"{name} ÷ best peer"] = ratio(self.median(client, figure), best_us)
        return row

    def summary_row(self, row, client):
        """None unless the client and a peer both have the row's figure."""
        peers = [each for each in self.having(row.figure) if each.library in PEERS]
        if not peers or not self.values(client, row.figure):
            return None
        peer = min(peers, key=lambda each: self.median(each, row.figure))
        ours_us, peer_us = self.median(client, row.figure), self.median(peer, row.figure)
        # The figures of one round met the same machine, so each round gives a ratio of its own.
        pairs = zip(self.values(client, row.figure), self.values(peer, row.figure), strict=True)
        ratios = [
            theirs / ours if row.measure == "burst" else ours / theirs for ours, theirs in pairs
        ]
        middle = statistics.median(ratios)
        if row.measure == "burst":
            shown, goal = f"{middle:.2f} times less", f"at least {row.target}"
            is_met = row.target and middle >= row.target
        else:
            shown, goal = f"{middle:.2f} of the peer's", f"at most {row.target}"
            is_met = row.target and middle <= row.target
        absent = len(PEERS) - len(peers)
        return {
            "Row": row.title,
            "µs": f"{ours_us:,.1f}",
            "Fastest peer": f"{peer.library} {peer_us:,.1f}" + f" ({absent} absent)" * bool(absent),
            "Ratio": shown,
            "Range": f"{min(ratios):.2f} to {max(ratios):.2f}",
            "To reach": f"{goal}: {'met' if is_met else 'MISSED'}" if row.target else "",
        }


def render(rounds_by_stream, counts, round_count, rate_hz, rows):
    """`rows` takes each row of the summary to the client that it is about."""
    parts = [f"On {processor()}, {platform.system()}. Medians of {round_count} round(s)."]
    versions = {}
    for stream, rounds in rounds_by_stream.items():
        results = Results(rounds)
        size = max(results.median(client, "message_bytes") for client in rounds)
        parts.append(f"### {stream}, {size:,.0f} bytes a message")
        if clients := results.having("cpu_us"):
            seen = results.values(clients[0], "seen")[0]
            events = ", ".join(f"{name}: {count:,}" for name, count in seen.items() if count)
            parts.append(f"{counts['burst']:,} messages in bursts ({events}):")
            parts.append(table([results.burst_row(client) for client in clients]))
            parts += results.dashboard_cost()
        if clients := results.having("median_us"):
            parts.append(f"Socket to consumer, {counts['latency']:,} at {rate_hz:,} a second:")
            parts.append(table([results.latency_row(client) for client in clients]))
        versions |= {client: results.values(client, "versions")[0] for client in rounds}
    parts.append("### Terms")
    parts.append("\n".join(f"- **{c.name}** ({text}): {c.terms}" for c, text in versions.items()))
    parts.append(
        "Busy is CPU time over elapsed time. Well under 100% means that the client was kept "
        "waiting, by the server or by other work on the machine."
    )
    summary = [
        Results(rounds_by_stream.get(row.stream, {})).summary_row(row, client)
        for row, client in rows.items()
    ]
    if any(summary):
        parts.append("### Against the fastest peer in this run")
        parts.append(f"Steady is Bybit's books at {rate_hz:,} messages a second.")
        parts.append(table(list(filter(None, summary))))
    return "\n\n".join(parts)
