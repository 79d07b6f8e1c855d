"""From a path to bytes, and from bytes to text."""

import codecs
import contextlib
import unicodedata
from collections.abc import Callable
from pathlib import Path

from ..errors import ModelError, suggestion

_CODE_PAGES = "cp932 gb18030 cp949 cp950".split()
_CODE_PAGES += "cp1250 cp1251 cp1253 cp1254 cp1256 cp1257 cp874 mac_roman cp850".split()
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        if not path.is_file():
            near = [item.name for item in path.parent.iterdir()] if path.parent.is_dir() else []
            raise ModelError(
                f"there is no file {path}. {suggestion(path.name, near) if near else ''}"
            )
        if path.stat().st_size > megabytes * 1e6:
            raise ModelError(f"{path.name} is larger than the limit of {megabytes} MB.")
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}.") from None


def code_page_of(data: bytes, word: str) -> str | None:
    """The legacy encoding in which `data` holds `word`, where UTF-8 and Windows-1252 do not."""
    for codec in ("utf-8", "cp1252", *_CODE_PAGES):
        with contextlib.suppress(UnicodeError):
            if word.encode(codec) in data and data.decode(codec):
                return codec if codec in _CODE_PAGES else None
    return None


def decode(
    data: bytes, name: str, encoding: str | None = None, warn: Callable[[str], None] | None = None
) -> str:
    """By the byte-order mark if there is one; else as UTF-8, or failing that Windows-1252.

    The last is a guess, and `warn` is told of it.
    """
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    chosen = encoding or marked
    for codec in [chosen] if chosen else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(codec)
        except LookupError:
            raise ModelError(f'"{codec}" is not an encoding.') from None
        except UnicodeError:
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a\0")
        if "\0" not in text:
            if warn and not chosen and codec != "utf-8":
                warn(
                    f"{name} is not UTF-8, so it was read as {codec}. If its names look wrong, "
                    "save it as UTF-8."
                )
            text = unicodedata.normalize("NFC", text)
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    raise ModelError(f"{name} is not {chosen or 'plain'} text. Save it as UTF-8.")
