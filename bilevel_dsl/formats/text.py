"""Text files as people save them, read in the one place that decodes."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from bilevel_dsl.errors import FormatError

SIZE_LIMIT = 2**31
"""Bytes, after decompression."""

INFINITE = 1e25
"""A number of this size stands for infinity, which files often write as 1e30."""

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_LINE = re.compile(r"([^\r\n]*)(?:\r*\n|\r|$)")
# Only ASCII white space separates fields. In a code page, the other kinds are parts of letters.
_FIELD = re.compile(r"[^ \t\f\v]+")
_CHUNK = 2**20
# A name of the fixed format has eight characters, and so no more words than this.
_MOST_WORDS = 4

Progress = Callable[[float], None]


class Source:
    """A decoded file, and the line that is being read, for messages."""

    def __init__(self, path: Path, progress: Progress | None = None, encoding: str | None = None) -> None:
        self.path, self.line, self._progress, self._current = path, 0, progress, ""
        self.is_guessed = False
        """Whether the file is not UTF-8, and was read as Latin-1 for want of an `encoding`."""
        with within_memory(path):
            self._text = self._decode(self._load(), encoding)

    def lines(self) -> Iterator[str]:
        for self.line, match in enumerate(_LINE.finditer(self._text), 1):  # noqa: B020
            if self._progress and not self.line % 20_000:
                self._progress(match.end() / len(self._text))
            if match.end() > match.start():
                yield match[1]
        self.line -= 1

    def records(self, split: Callable[[str], list[str]] = _FIELD.findall) -> Iterator[list[str]]:
        """The fields of each line that has any."""
        for line in self.lines():
            self._current = line
            if fields := split(line):
                yield fields

    def error(self, cause: str, line: int | None = None) -> FormatError:
        odd = [c for c in self._current if c.isspace() and not c.isascii()] if line is None else []
        if odd and not self.is_guessed:
            cause += f" The line holds U+{ord(odd[0]):04X}, which looks like a space but separates nothing."
        line = self.line if line is None else line
        return FormatError(f"{self.path}, line {line}: {cause}" if line > 0 else f"{self.path}: {cause}")

    def number(self, token: str, finite: bool = True, line: int | None = None) -> float:
        if not NUMBER.fullmatch(token):
            hint = " Write a decimal point, not a comma." if "," in token else ""
            raise self.error(f"{quoted(token)} is not a number.{hint}", line)
        value = float(token.lower().replace("d", "e"))
        if finite and not abs(value) < INFINITE:
            raise self.error(f"{quoted(token)} is infinite, which only a bound or a right-hand side may be.", line)
        return value if abs(value) < INFINITE else math.copysign(math.inf, value)

    def _load(self) -> bytes:
        """The size is counted in a first pass, so that a file beyond the limit is never held in memory."""
        try:
            with ExitStack() as files:
                stream: Any = files.enter_context(open(self.path, "rb"))
                if not stream.seekable():  # A pipe can be read only once.
                    pipe, stream = stream, files.enter_context(TemporaryFile())
                    stream.writelines(self._chunks(pipe))
                    stream.seek(0)
                if stream.peek(2)[:2] == b"\x1f\x8b":
                    stream = files.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
                size = sum(map(len, self._chunks(stream)))
                stream.seek(0)
                return stream.read(size)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise self.error(f"the gzip data are damaged ({error}). Fetch the file again.") from error
        except (OSError, ValueError) as error:
            raise self.error(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from error

    def _chunks(self, stream: Any) -> Iterator[bytes]:
        size = 0
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            if size > SIZE_LIMIT:
                raise self.error(f"is larger than the limit of {SIZE_LIMIT / 2**30:g} GiB after decompression.")
            yield chunk

    def _decode(self, data: bytes, stated: str | None) -> str:
        """A byte-order mark outranks the stated encoding."""
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), stated or "utf-8")
        if encoding == "utf-8" and data[:2].count(0) == 1:  # UTF-16 without a mark: the first character is ASCII.
            encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8" or stated:
                raise self.error(f"is not valid {encoding.upper()}. Save it again as UTF-8.") from error
            # Only names and comments can be affected, and this keeps distinct names distinct.
            text, self.is_guessed = data.decode("latin-1"), True
        except (LookupError, TypeError) as error:
            raise self.error(f"{encoding!r} is not an encoding. Name one such as 'cp1252' or 'shift_jis'.") from error
        if "\0" in text:
            raise self.error("holds a NUL byte, so it is not a text file.", text.count("\n", 0, text.index("\0")) + 1)
        return text.replace("\ufeff", "").removesuffix("\x1a")


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    """A file below the limit may still be too much for this process."""
    try:
        yield
    except MemoryError:
        raise FormatError(f"{path}: is too large for the memory at hand. Read it where there is more.") from None


def without_colon(fields: list[str], keywords: Container[str]) -> list[str]:
    """A line's fields, less a colon that follows its keyword, as in "NAME: title"."""
    word, colon, rest = fields[0].partition(":")
    return [word, *filter(None, [rest]), *fields[1:]] if colon and word.upper() in keywords else fields


def quoted(token: str) -> str:
    return repr(token if len(token) <= 40 else token[:37] + "...")


def with_spaces(names: Iterable[str]) -> dict[tuple[str, ...], str]:
    """The names that hold spaces, by their words."""
    return {tuple(_FIELD.findall(name)): name for name in names if " " in name}


def rejoined(fields: list[str], spaced: Mapping[tuple[str, ...], str]) -> list[str]:
    """A line's fields, with the words of such a name as one. It comes first, or after a keyword."""
    for start in (0, 1) if spaced else ():
        for stop in range(min(len(fields), start + _MOST_WORDS), start + 1, -1):
            if name := spaced.get(tuple(fields[start:stop])):
                return [*fields[:start], name, *fields[stop:]]
    return fields
