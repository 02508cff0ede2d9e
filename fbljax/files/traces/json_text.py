"""The values of a JSON file: one, one to a line, or one after another. Numbers stay text."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fbljax.files.delimited import COMMENT, open_text, read_line
from fbljax.files.traces.values import MAX_DEPTH, require_depth

MAX_CHARACTERS = 2**28  # of one value, which is held in memory as a whole

_ENDINGS = (".json", ".jsonl", ".ndjson")
_CHARACTERS_AT_ONCE = 2**18
_START = re.compile(r'\{\s*["}]|\[\s*(\{|\[|(-?\d[\d.eE+-]*|null|NaN)\s*,)')
_BETWEEN = re.compile(r"(?:[\s,\ufeff]|(?:#|//)[^\r\n]*)*")  # blanks and comments
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def is_json(path: Path, suffix: str) -> bool:
    with open_text(path, code_pages=True) as file:
        text = file.read(2**14)
    lines = [line.strip() for line in text.splitlines() if line.strip() and not COMMENT.match(line)]
    if not _START.match("".join(lines[:50])):
        return suffix in _ENDINGS and any(line[0] in "{[" for line in lines)
    # A table may have its settings above it, as a line of JSON.
    is_title = lines[0].endswith(("}", "]")) and len(lines) > 2 and not any(x[0] in "{[" for x in lines[1:])
    return suffix in _ENDINGS or not is_title


def documents(path: Path) -> Iterator[tuple[int, Any]]:
    """Each value, after the number of the line on which it starts."""
    with open_text(path, code_pages=True) as file:
        text, line = "", 1
        while True:
            more = file.read(max(_CHARACTERS_AT_ONCE, 3 * len(text))) + read_line(file)
            text, start = text + more.replace("\r\n", "\n").replace("\r", "\n"), 0
            while True:
                begin = _BETWEEN.match(text, start).end()  # type: ignore[union-attr]
                line, start = line + text.count("\n", start, begin), begin
                if start == len(text) or not (found := _decoded(text, start, line, is_all=not more)):
                    break
                yield line, found[0]
                line, start = line + text.count("\n", start, found[1]), found[1]
            if not more:
                return
            text = text[start:]


def _decoded(text: str, start: int, line: int, is_all: bool) -> tuple[Any, int] | None:
    """The value at `start`, and its end. None if it goes on in the text that is still to be read."""
    if len(text) - start > MAX_CHARACTERS:
        raise ValueError(
            f"the JSON value on line {line} is longer than {MAX_CHARACTERS >> 20} MiB, the limit: save it as "
            "JSON Lines or CSV"
        )
    try:
        return _DECODER.raw_decode(text, start)
    except RecursionError:
        require_depth(MAX_DEPTH + 1)
        raise
    except json.JSONDecodeError as error:
        is_cut = not text[error.pos :].strip()
        if is_cut and not is_all:
            return None
        if is_cut:
            raise ValueError(
                f"it ends in the middle of the JSON value that starts on line {line}: complete or remove that"
            ) from None
        near = text[max(error.pos - 20, error.pos - error.colno + 1) : error.pos + 20].partition("\n")[0]
        line += text.count("\n", start, error.pos)
        raise ValueError(
            f"line {line} is not valid JSON ({error.msg.removesuffix(' at')} near {near.strip()!r}): correct "
            "it or remove it"
        ) from None
