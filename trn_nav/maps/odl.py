"""The `KEY = value` language of PDS3 and ISIS labels."""

import re
from collections.abc import Iterator
from pathlib import Path

from trn_nav.maps.text_files import Unreadable
from trn_nav.maps.units import spelt_length

LONGEST_LABEL = 4 << 20  # bytes
_DEEPEST = 32
_TOKEN = re.compile(
    r"""/\*.*?(?:\*/|\Z)|(?<!\S)\#[^\n]*|("[^"]*"|'[^'\n]*'|<[^<>\n]*>|[=(){},]|(?:(?!/\*)[^\s=(){},<"])+)""",
    re.S,
)


class LabelGroup:
    """An object or a group. Keys are in upper case, and a value is its words and `<units>` in order."""

    def __init__(self, name: str = "") -> None:
        self.name = name
        self.values: dict[str, list[str]] = {}
        self.blocks: list[LabelGroup] = []

    def path_to(self, name: str) -> list["LabelGroup"]:
        """From this block down to the first of that name; empty if there is none."""
        for block in self.blocks:
            if found := [block] if block.name == name else block.path_to(name):
                return [self, *found]
        return []

    def block(self, name: str) -> "LabelGroup":
        if not (found := self.path_to(name)):
            raise Unreadable(f"its label has no {name}")
        return found[-1]

    def text(self, key: str, default: str = "") -> str:
        return (self.values.get(key) or [default])[0]

    def given(self, key: str) -> float | None:
        word = self.text(key)
        based = re.fullmatch(r"(\d+)#(\w+)#", word)
        try:
            return float(int(based[2], int(based[1])) if based else word)
        except ValueError:
            if word.upper() in ("", "N/A", "NULL", "UNK", "NONE"):
                return None
            raise Unreadable(f"its label gives {key} as '{word[:40]}', which is no number") from None

    def number(self, key: str, default: float | None = None) -> float:
        if (value := default if self.given(key) is None else self.given(key)) is None:
            raise Unreadable(f"its label has no {key}")
        return value

    def count(self, key: str, default: int | None = None, least: int = 1) -> int:
        if not least <= (value := self.number(key, default)) < 2.0**53 or value % 1:
            raise Unreadable(f"its label gives {key} as {value:g}")
        return int(value)

    def metres(self, key: str, usual: float) -> float:
        """`usual` is the metres in its unit, where it names none."""
        value, unit = self.number(key), " ".join(self.values[key][1:])
        if not (metres := spelt_length(unit) if unit else usual):
            raise Unreadable(f"its label gives {key} in {unit[:40]}, which is no known unit of length")
        return value * metres


def read_label(path: Path) -> LabelGroup:
    with path.open("rb") as file:
        text = file.read(LONGEST_LABEL).partition(b"\0")[0].decode("latin-1")
    # ISIS breaks a long value with a hyphen.
    tokens = (
        found[1] for found in _TOKEN.finditer(re.sub(r"(?<=\w)-\r?\n +(?=\S+\s*\n)", "", text)) if found[1]
    )
    within, key = [LabelGroup()], ""
    value: list[str] = []
    for token in tokens:
        if token == "=":
            value = within[-1].values[key] = _value(tokens)
            if key in ("OBJECT", "GROUP") and value and len(within) < _DEEPEST:
                within[-1].blocks.append(LabelGroup(value[0].upper()))
                within.append(within[-1].blocks[-1])
        elif token.startswith("<"):
            value.append(token)
        elif (key := token.upper()) == "END":
            break
        elif key in ("END_OBJECT", "END_GROUP", "ENDOBJECT", "ENDGROUP") and len(within) > 1:
            within.pop()
    return within[0]


def _value(tokens: Iterator[str]) -> list[str]:
    words, depth = [], 0
    for token in tokens:
        depth += (token in ("(", "{")) - (token in (")", "}"))
        if token not in ("(", "{", ")", "}", ","):
            words.append(token.strip("\"'").strip())
        if depth <= 0:
            break
    return words
