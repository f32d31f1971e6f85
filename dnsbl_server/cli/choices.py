"""Options that take one of a few words."""

from collections.abc import Callable, Sequence

import typer


def one_of(words: Sequence[str]) -> Callable[[str | None], str | None]:
    """An option's callback. The words need not be a type that typer knows."""

    def check(value: str | None) -> str | None:
        if value is not None and value not in words:
            raise typer.BadParameter(f"{value!r} is not one of {', '.join(words)}")
        return value

    return check
