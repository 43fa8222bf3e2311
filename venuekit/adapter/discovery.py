"""Finding adapters, and their simulated exchanges, by entry point."""

from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, TypeVar

from venuekit.adapter.venue import Venue
from venuekit.model.errors import AdapterError, UnknownVenue, UsageError, excerpt, suggest

Plugin = TypeVar("Plugin")


class Plugins(Generic[Plugin]):
    """The plugins of one entry-point group, loaded on demand so a broken one harms no other."""

    def __init__(self, group: str, kind: type[Plugin], given: dict[str, Plugin]) -> None:
        self._kind = kind
        self._loaded = given
        self._points: dict[str, dict[str, EntryPoint]] = {}
        for point in entry_points(group=group):
            self._points.setdefault(point.name.lower(), {})[point.value] = point

    def names(self) -> list[str]:
        return sorted({*self._points, *self._loaded})

    def get(self, name: str) -> Plugin:
        """Raises UnknownVenue, or AdapterError if the plugin is broken."""
        name = name.strip().lower()
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def _load(self, name: str) -> Plugin:
        if name not in self._points:
            raise UnknownVenue(
                f"There is no venue {excerpt(name, 60)!r}. {suggest(name, self.names())}"
            )
        point, *rivals = self._points[name].values()
        if rivals:
            # Picking one would decide by import order whose prices the user trades on.
            claimants = " and ".join(sorted(map(_describe, (point, *rivals))))
            raise AdapterError(
                f"The name {name!r} is claimed by {claimants}. "
                "Uninstall one, or pass the one you want in `venues=`."
            )
        try:
            plugin = point.load()
        except Exception as error:
            raise AdapterError(
                f"The plugin for {name!r}, {_describe(point)}, failed on import "
                f"({excerpt(repr(error))}). Upgrade or uninstall it."
            ) from error
        if not isinstance(plugin, self._kind) or getattr(plugin, "name", None) != name:
            raise AdapterError(
                f"The plugin {_describe(point)} must be a {self._kind.__name__} named {name!r}."
            )
        return plugin


def find_venues(given: Iterable[Venue] = ()) -> Plugins[Venue]:
    """The installed adapters and the `given` ones, which take precedence."""
    by_name: dict[str, Venue] = {}
    for venue in given:
        if not isinstance(venue, Venue):
            raise UsageError(
                f"`venues=` takes adapters (venuekit.adapter.Venue), not {excerpt(repr(venue))}. "
                "Installed venues need no mention."
            )
        if by_name.setdefault(venue.name, venue) is not venue:
            raise UsageError(f"`venues=` has two adapters named {venue.name!r}. Pass only one.")
    return Plugins("venuekit.venues", Venue, by_name)


def _describe(point: EntryPoint) -> str:
    return f"{point.value} of the package {point.dist.name}" if point.dist else point.value
