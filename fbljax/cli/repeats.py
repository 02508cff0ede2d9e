"""A command that says when it drops a value of a flag."""

import warnings
from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperOption


class Command(TyperCommand):
    """The last value of a repeated flag holds, so that a script can override its own defaults."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and isinstance(option, TyperOption) and not (option.multiple or option.is_flag):
                is_axis = self.name == "sweep" and (option.metavar or "").startswith(("AXIS", "POLICY"))
                advice = ". For several values, join them with commas" if is_axis else ""
                warnings.warn(
                    f"{option.opts[0]} is given {count} times, and only the last, "
                    f"{values[str(option.name)]!r}, is used{advice}",
                    stacklevel=1,
                )
        return super().parse_args(ctx, args)
