"""Options that several commands share, declared once as a dataclass."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import typer

from ...core.aliases import FLAGS


def flags(flag: str) -> list[str]:
    """A flag, and the name under which it was released if that was another."""
    return [flag, FLAGS[flag]] if flag in FLAGS else [flag]


def option(panel: str | None, help: str, metavar: str | None = None, flag: str | None = None) -> Any:
    """An option that `--help` lists in a panel of its own."""
    return typer.Option(*(flags(flag) if flag else ()), help=help, metavar=metavar, rich_help_panel=panel)


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass argument of `command` as that dataclass's fields."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, argument in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(argument.annotation):
            groups[name] = argument.annotation
            flat += inspect.signature(groups[name]).parameters.values()
        else:
            flat.append(argument)

    @functools.wraps(command)
    def expanded(**given: Any) -> None:
        built = {
            name: group(**{field.name: given.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**given, **built)

    keywords = [argument.replace(kind=inspect.Parameter.KEYWORD_ONLY) for argument in flat]
    expanded.__signature__ = inspect.Signature(keywords)  # pyright: ignore[reportAttributeAccessIssue]
    expanded.__annotations__ = {argument.name: argument.annotation for argument in flat}
    return expanded
