"""The grammar of preference, `.loc` and calibration files: values, nested comments and <*strings*>."""

import re
from pathlib import Path
from typing import NamedTuple

from tps_cli.core.errors import InputError
from tps_cli.formats.files import read_text
from tps_cli.formats.tables import parse_number

MAX_COMMENT_NESTING = 100

_NEXT = re.compile(r"\s+|//[^\n]*|(?P<mark>/\*|<\*|\*/)|(?P<word>(?:(?!//|/\*|\*/)\S)+)")
# A number that ends a comment, well apart from its words or right after the last of the algorithms.
_STRAY = re.compile(
    r"(?:\S(?:\s{3,}|\s*\t\s*)|(?i:for (?:collapsed cone|monte carlo))\W*\s)(\d*[.,]?\d+)\s*$"
)
_COMMENT_MARK = re.compile(r"/\*|\*/")


class Token(NamedTuple):
    text: str
    file: Path
    line: int

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, file=self.file, line=self.line)

    def number(self, name: str, low: float, high: float, *, whole: bool = False) -> float:
        value = parse_number(self.text)
        if value is None or not low <= value <= high or (whole and not value.is_integer()):
            kind = "a whole number" if whole else "a number"
            raise self.error(f"{name} is {self.text[:40]!r}", f"Write {kind} from {low:g} to {high:g}.")
        return value


def read_tokens(path: Path) -> list[Token]:
    text, tokens, position, line = read_text(path), [], 0, 1
    while match := _NEXT.match(text, position):
        here, end = Token(match[0], path, line), match.end()
        if match["word"]:
            tokens.append(here)
        elif match["mark"] == "<*":
            if (close := text.find("*>", end)) < 0:
                raise here.error("this <* string is never closed", "End it with *>.")
            tokens.append(Token(text[end:close].strip(), path, line))
            end = close + 2
        elif match["mark"] == "/*":
            end = _comment_end(text, end, here)
        elif match["mark"]:
            raise here.error("this */ closes no comment", "Remove it, or open the comment with /*.")
        line += text.count("\n", position, end)
        position = end
    return tokens


def read_versioned_tokens(path: Path, version: int) -> list[Token]:
    """The values after the format's version, which must be `version`."""
    tokens = read_tokens(path)
    if not tokens:
        raise InputError(
            "the file holds no values", f"Start with its format version, {version}.", file=path, line=1
        )
    if parse_number(tokens[0].text) != version:
        raise tokens[0].error(
            f"the format version is {tokens[0].text[:40]!r}, and this release reads {version}",
            f"The first value must be {version}; a newer format needs a newer tps.",
        )
    return tokens[1:]


def stray_tokens(path: Path) -> list[Token]:
    """Values that have slipped onto the end of a // line, as in files that are copied from a printed page."""
    lines = enumerate(read_text(path).split("\n"), 1)
    found = ((number, _STRAY.search(line[-200:])) for number, line in lines if line.lstrip().startswith("//"))
    return [Token(match[1], path, number) for number, match in found if match]


def _comment_end(text: str, position: int, opening: Token) -> int:
    depth = 1
    for mark in _COMMENT_MARK.finditer(text, position):
        depth += 1 if mark[0] == "/*" else -1
        if depth == 0:
            return mark.end()
        if depth > MAX_COMMENT_NESTING:
            raise opening.error(f"comments nest more than {MAX_COMMENT_NESTING} deep", "Flatten them.")
    raise opening.error("this /* comment is never closed", "End it with */; comments nest.")
