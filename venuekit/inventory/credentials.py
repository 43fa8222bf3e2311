"""Finding an account's key and secret, and checking their form."""

import os
from collections.abc import Iterable

from venuekit.inventory.settings import Account


def find_credentials(account: Account, parts: Iterable[str]) -> dict[str, str] | str:
    """The credentials, or what is wrong with them."""
    found = {}
    for part in parts:
        name = account.variables.get(part, "")
        found[part] = account.given.get(part) or os.environ.get(name, "").strip()
        if not found[part]:
            # A long name with no underscore is likelier a pasted key than a name.
            shown = name if "_" in name or len(name) < 16 else f"in {part}_env"
            return f"the environment variable {shown} is not set. Export the API {part} in it"
        if not (found[part].isascii() and found[part].isprintable()):
            return f"the API {part} has a character that no {part} has. Copy it again"
    return found
