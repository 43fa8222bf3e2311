"""Why something cannot be trusted."""

from typing import Generic, NamedTuple

from typing_extensions import TypeVar

from venuekit.model.errors import VenueUnavailable
from venuekit.model.events import Reason

ReasonT = TypeVar("ReasonT", bound=str | None, default=Reason, covariant=True)


class Fault(NamedTuple, Generic[ReasonT]):
    """A reason, which is one word for programs, and a detail, which is a sentence for people.

    A market's reasons are those of `Status`. An account has reasons of its own.
    """

    reason: ReasonT
    detail: str


def fault_of(error: VenueUnavailable) -> Fault:
    return Fault(error.reason, error.detail)
