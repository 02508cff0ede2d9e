"""Groups of flags that several commands take."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Offer each field of a parameter that is a dataclass, such as `ChannelFlags`, as a flag in its place."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: x.annotation for name, x in own.items() if is_dataclass(x.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def gathered(**flags: Any) -> None:
        made = {name: groups[name](**{key: flags.pop(key) for key in keys}) for name, keys in fields.items()}
        command(**made, **flags)

    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, plain in own.items()
        for parameter in (fields[name].values() if name in fields else [plain])
    ]
    gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathered
