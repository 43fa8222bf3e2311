"""Templates: a venue's usual update, spelled out so that it can be read without a JSON decoder."""

import re

from venuekit.model.errors import AdapterError

# In the order of the compiled reader's enum.
HOLES = (
    *("symbol", "bids", "asks", "sequence", "previous", "first", "ms", "depth"),
    *("digits", "text", "lower_symbol"),
)
_REQUIRED = ("symbol", "bids", "asks", "sequence")
_REPEATABLE = ("symbol", "digits", "text")
END = len(HOLES)


def parse_template(template: str) -> list[tuple[bytes, int]]:
    """Cut a template into steps: literal bytes, then the hole that follows them, or END."""
    pieces = re.split(r"<(\w*)>", template)
    literals, holes = pieces[::2], pieces[1::2]
    for hole in (*holes, *_REQUIRED):
        if hole not in HOLES:
            raise AdapterError(f"A template has <{hole}>. The holes are: {', '.join(HOLES)}.")
        if hole not in holes or (holes.count(hole) > 1 and hole not in _REPEATABLE):
            raise AdapterError(f"A template must have <{hole}> once, and not: {template}")
    if not all(literals) or not template.endswith(("}", "]")):
        raise AdapterError(f"A template is a whole message, with text around each hole: {template}")
    return list(zip(map(str.encode, literals), [*map(HOLES.index, holes), END], strict=True))
