"""How the parts of a rotated recording are named."""

from contextlib import suppress
from pathlib import Path


def part_path(path: Path, number: int) -> Path:
    """Part 1 of `day.jsonl.gz` is `day.000001.jsonl.gz`."""
    ending = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    return path.with_name(f"{path.name.removesuffix(ending)}.{number:06}{ending}")


def existing_parts(path: Path) -> set[Path]:
    """The file and its numbered parts, of those that exist and are ordinary files."""

    def belongs(other: Path) -> bool:
        numbers = (int(word) for word in other.name.split(".") if word.isdecimal())
        return other == path or any(other == part_path(path, number) for number in numbers)

    with suppress(OSError, ValueError):
        found = filter(belongs, path.parent.iterdir())
        return {each for each in found if each.is_file() and not each.is_symlink()}
    return set()
