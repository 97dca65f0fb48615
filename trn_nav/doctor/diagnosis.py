"""Findings, and the config that their cures add up to."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, Literal

import yaml

from trn_nav.config.files import FORMAT_VERSION
from trn_nav.config.loading import config_from_flat, flatten
from trn_nav.config.schema import REPEATS, Config

Level = Literal["ok", "unknown", "set", "check"]
_WIDTH, _INDENT = 108, 18


@dataclass(frozen=True, slots=True)
class Finding:
    """`set` is cured by the printed config, `check` needs the user, and `unknown` is what the bag hides."""

    level: Level
    subject: str
    text: str
    cure: str = ""
    setting: str = ""  # of a `set`, as --set spells it


@dataclass(slots=True)
class Diagnosis:
    config: Config  # with every cure so far
    heading: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def add(self, level: Level, subject: str, text: str, cure: str = "") -> None:
        self.findings.append(Finding(level, subject, text, cure))

    def set(self, subject: str, text: str, settings: dict[str, Any]) -> None:
        self.config = config_from_flat(_changes(self.config) | settings)
        spelt = " and ".join(f"{key}={_spell(value)}" for key, value in settings.items())
        self.findings.append(Finding("set", subject, text, f"{spelt}, set below.", spelt))

    def as_yaml(self) -> str:
        """A parameter file, with the findings as its comments."""
        lines = [*map(_plain, self.heading), ""]
        for finding in self.findings:
            label = f"{finding.level:<8}{finding.subject}".ljust(_INDENT)
            lines += _wrapped(finding.text, label)
            if finding.cure:
                lines += _wrapped(f"Cure: {finding.cure}", " " * _INDENT)
        values = {"format_version": FORMAT_VERSION} | _changes(self.config)
        comments = [f"# {line}".rstrip() for line in lines]
        return "\n".join([*comments, "", *(f"{key}: {_spell(value)}" for key, value in values.items())])


def _changes(config: Config) -> dict[str, Any]:
    defaults = flatten(Config())
    return {key: value for key, value in flatten(config).items() if value != defaults[REPEATS.get(key, key)]}


def _spell(value: Any) -> str:
    """As YAML on one line. Text that is not plain is quoted and escaped."""
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    return yaml.safe_dump([value], default_flow_style=True, default_style=style, width=1 << 30).strip()[1:-1]


def _plain(text: str) -> str:
    """A line break in a topic's name must not end the comment that it stands in."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _wrapped(text: str, label: str) -> list[str]:
    return textwrap.wrap(
        _plain(text),
        _WIDTH,
        initial_indent=label,
        subsequent_indent=" " * _INDENT,
        break_long_words=False,
        break_on_hyphens=False,
    )
