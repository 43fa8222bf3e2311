"""What a user can do about each reason that `venuekit check` meets."""

_SEND_REPORT = "Run the check again with --report FILE, and attach the file to a bug report"
_IF_IT_RECURS = "If it happens again, add --report FILE and attach the file to a bug report"
_REMEDIES = {
    "unreachable": "Check the network and the firewall, and any --proxy or --endpoint",
    "closed": "If it happens again, look for a proxy or a firewall that cuts connections",
    "blocked": "Try another --environment or --proxy, or a --user-agent that the firewall allows",
    "rate_limited": "Wait a few minutes, and look for other programs that use this IP address",
    "refused": "Check --environment and --endpoint. If they are right, please report it",
    "lagging": "Use a faster route to the venue, or raise --lag-s-max",
    "late": "Use a faster route to the venue, or raise latency_s_max",
    "stalled": "This process was held up, so run the check on a machine that is less busy",
    "halted": "Name another market, or try again when the venue resumes trading",
    "delisted": "Name another market. `venuekit instruments VENUE` lists them",
    "silent": _IF_IT_RECURS,
    "unreadable": _SEND_REPORT,
}


def with_remedy(problem: str, reason: str | None) -> str:
    return f"{problem}. {_REMEDIES.get(reason or '', _IF_IT_RECURS)}"
