"""The line that shows a command's progress."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

from tqdm import tqdm

_TICK_SECONDS = 0.2


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[str], None]]:
    """A line on a terminal, which shows the time and whatever the callback is given."""
    form, done = "{desc} {elapsed}{postfix}", threading.Event()
    with tqdm(
        desc=activity, bar_format=form, leave=False, disable=None, dynamic_ncols=True
    ) as line:

        def tick() -> None:
            while not done.wait(_TICK_SECONDS):  # The main thread may be in one long call.
                line.refresh()

        (thread := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield functools.partial(line.set_postfix_str, refresh=False)
        finally:
            done.set()
            thread.join()
