"""Bad input, told in the user's terms."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class ModelError(ValueError):
    """A model or one of its files is wrong. The message names the cause."""


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Put `subject` before any `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{subject}: {error}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices`, or else a list of them."""
    spellings = {choice.casefold(): choice for choice in choices if choice}
    near = difflib.get_close_matches(word.casefold()[:200], spellings, 1)
    if near:
        return f'Did you mean "{spellings[near[0]]}"?'
    listed = [f'"{choice[:60]}"' for choice in spellings.values()]
    return f"The choices are {', '.join(listed[:15])}{', …' if len(listed) > 15 else ''}."
