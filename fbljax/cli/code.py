"""The flags that choose a code. Nothing heavy is loaded until `arguments` is called."""

import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import fbljax
from fbljax.cli.design.flags import one
from fbljax.files.paths import expanded


@dataclass(frozen=True)
class CodeFlags:
    code: Annotated[
        str | None,
        one(
            "normal (the default), the bounds converse and achievable, bch or bch:N; or a list.",
            "CODE",
            "--code",
        ),
    ] = None
    gap_db: Annotated[
        str | None, one("How much more SNR the code needs than the normal approximation.", "AXIS")
    ] = None
    log_term: Annotated[
        bool, typer.Option("--log-term", help="Add the third-order term to the coding rate.")
    ] = False
    codes: Annotated[
        list[str] | None, one("Measured error curves of real codes. May be repeated.", "FILE")
    ] = None
    code_k: Annotated[str | None, one("Their information bits, if the file does not say.", "NUMBER")] = None
    code_m: Annotated[str | None, one("Their length in complex channel uses, likewise.", "NUMBER")] = None
    code_snr: Annotated[str | None, one("Their SNR: esn0 or ebn0, likewise.", "KIND")] = None
    code_errors: Annotated[str | None, one("Their errors: block, likewise.", "KIND")] = None
    code_crc: Annotated[str | None, one("The bits of the file's k that are a CRC.", "NUMBER")] = None
    code_where: Annotated[
        list[str] | None, one("Read only the rows with this value. May be repeated.", "COLUMN=VALUE")
    ] = None


@dataclass(frozen=True)
class Coding:
    """Checked flags. Each of `names` is that of a code, and "table" stands for the files."""

    flags: CodeFlags
    names: list[str]
    gap_db: Any
    choices: dict[str, Any]  # the arguments of `read_codes` that needed parsing

    @property
    def axes(self) -> dict[str, Any]:
        import numpy as np

        names = np.array(self.names if len(self.names) > 1 else self.names[0])
        return {"code": names} | ({} if self.gap_db is None else {"gap_db": self.gap_db})

    def require_not_read(self, out: str) -> None:
        for path in self.flags.codes or ():
            with suppress(OSError):  # one of them does not exist
                if expanded(out).samefile(expanded(path)):
                    raise ValueError(f"--out {out!r} would overwrite the curves: choose another name")

    def _table(self) -> Any:
        from fbljax.cli.code_listing import listing
        from fbljax.cli.terminal import opening, say

        files, errors = self.flags.codes or [], self.flags.code_errors
        for path in files:
            with opening(path):
                expanded(path).open("rb").close()
        table = fbljax.read_codes(
            files, **self.choices, snr=self.flags.code_snr, errors=errors and errors.lower()
        )
        count, rates = table.rates.size, " to ".join(dict.fromkeys(f"{x:.4g}" for x in table.rates[[0, -1]]))
        say(f"read {', '.join(files)}: {count} code{'s' * (count > 1)}, of {rates} bit/channel use")
        for line in listing(table, knows_crc=self.choices["crc"] is not None):
            print(line, file=sys.stderr, flush=True)
        return table

    def arguments(self) -> dict[str, Any]:
        normal = "normal" if self.gap_db is None else fbljax.Normal(gap_db=self.gap_db[()])
        codes = [
            self._table() if name == "table" else normal if name == "normal" else name for name in self.names
        ]
        return {"code": codes if len(codes) > 1 else codes[0], "log_term": self.flags.log_term}


def _where(tests: list[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for test in tests:
        column, equals, values = test.partition("=")
        if not (column.strip() and equals and values):
            raise ValueError(f"--code-where {test!r} is not valid: it must be COLUMN=VALUE, such as mcs=4")
        # A label may have a comma of its own, as "Polar (128,64)" has.
        where.setdefault(column.strip(), []).extend(dict.fromkeys([values, *values.split(",")]))
    return where


def parse_code(flags: CodeFlags) -> Coding:
    from fbljax.cli.axes import flag, parse_axis

    names = [] if flags.code is None else [word.strip().lower() for word in flags.code.split(",")]
    if not all(re.fullmatch(r"normal|converse|achievable|bch(:\d{1,6})?", name) for name in names):
        raise ValueError(
            f"--code {flags.code!r} is not a code: choose from normal, converse, achievable, bch and bch:N, "
            "or give a file with --codes"
        )
    names = names + ["table"] * bool(flags.codes) or ["normal"]
    for name in ("code_k", "code_m", "code_snr", "code_errors", "code_crc", "code_where"):
        if getattr(flags, name) is not None and not flags.codes:
            raise ValueError(f"{flag(name)} describes measured curves: give --codes FILE too")
    if flags.gap_db is not None and "normal" not in names:
        raise ValueError("--gap-db belongs to the normal approximation, so it needs --code normal")
    if flags.log_term and names != ["normal"]:
        raise ValueError(
            "--log-term belongs to the normal approximation, so it has no meaning with another code"
        )
    choices: dict[str, Any] = {"where": _where(flags.code_where or [])}
    for name, text in (("k", flags.code_k), ("m", flags.code_m), ("crc", flags.code_crc)):
        try:
            choices[name] = None if text is None else [float(word) for word in text.split(",")]
        except ValueError:
            raise ValueError(
                f"--code-{name} {text!r} is not a number, or a list with one for each file"
            ) from None
    return Coding(flags, names, None if flags.gap_db is None else parse_axis("gap_db", flags.gap_db), choices)
