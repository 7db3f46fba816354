"""From a text file's bytes to UTF-8 with plain line ends, a block at a time."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.tables.limits import LONGEST_ROW
from slabagg.tables.readers.unpacking import BLOCK_BYTES, unpacked_blocks

SNIFFED_BYTES = 2**16
# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN = "cp1252"
CODE_PAGES = [WESTERN, "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "gb18030", "big5"]


class NotUtf8(Exception):
    """A file is not UTF-8, and its encoding is neither given nor marked."""


def utf8_blocks(place: Place, encoding: str | None) -> Iterator[bytes]:
    """Yield the file's text as UTF-8, in blocks of whole lines."""

    def lines_before(number: int) -> int:
        """Count the lines before a block by reading again, since only an error needs them."""
        return sum(block.count(b"\n") for block in islice(utf8_blocks(place, encoding), number))

    unfinished = b""
    is_first = True
    for number, (block, following) in enumerate(pairwise(chain(recoded_blocks(place, encoding), [None]))):
        assert block is not None
        block = unfinished + block
        held = b""
        if following is not None and block.endswith(b"\r"):  # a line end may be cut anywhere in CR CR LF
            held = b"\r" * block[-2:].count(b"\r")
        if b"\r" in block:
            block = block.removesuffix(held).replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if b"\0" in block:
            line = lines_before(number) + block.count(b"\n", 0, block.index(b"\0")) + 1
            raise InputError(
                f"{place.name}, line {line}: a NUL character, so this is not plain text: remove it, or pass --encoding"
            )
        if len(block) > LONGEST_ROW and b"\n" not in block[: LONGEST_ROW + 1]:  # no later line is longer than a block
            line = lines_before(number) + 1
            raise InputError(f"{place.name}, line {line}: a line is longer than the limit of {LONGEST_ROW:,} bytes")
        while is_first and block.startswith(codecs.BOM_UTF8):
            block = block.removeprefix(codecs.BOM_UTF8)
        if following is None:
            yield block.removesuffix(b"\x1a")  # DOS ends a file with Ctrl-Z
            return
        end = block.rfind(b"\n") + 1
        unfinished = block[end:] + held
        is_first = is_first and not end
        yield block[:end]


def _raw_blocks(place: Place) -> Iterator[bytes]:
    return unpacked_blocks(place, BLOCK_BYTES)


def recoded_blocks(place: Place, encoding: str | None) -> Iterator[bytes]:
    """Yield the file's text as UTF-8, in blocks of whole characters."""
    blocks = _raw_blocks(place)
    first = next(blocks, b"")
    encoding = encoding or marked_encoding(first)
    decoder = _decoder(encoding or "utf-8", first)
    lines = 0
    for block, following in pairwise(chain([first], blocks, [None])):
        assert block is not None
        if encoding is None and block.isascii() and not decoder.getstate()[0]:
            yield block
            continue
        try:
            yield decoder.decode(block, following is None).encode()
        except UnicodeError as error:
            if encoding is None:
                raise NotUtf8 from None
            line = lines + 1
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].count(b"\n")
            raise InputError(
                f"{place.name}, line {line}: the text is not {encoding}: correct it, or pass the right --encoding"
            ) from error
        lines += block.count(b"\n")


def _decoder(encoding: str, head: bytes) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # refuses codecs that are not for text, too
    except (LookupError, UnicodeError) as error:
        raise InputError(f"--encoding {encoding} is not known: try utf-8, utf-16 or cp1252") from error
    name = codecs.lookup(encoding).name
    needs_order = name in MARKS.values() and not head.startswith(tuple(mark for mark in MARKS if MARKS[mark] == name))
    return codecs.getincrementaldecoder(f"{name}-le" if needs_order else name)()


def marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each digit, delimiter and line end.
    head = raw[:SNIFFED_BYTES]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 10 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decodes(place: Place, encoding: str) -> bool:
    try:
        for _ in codecs.iterdecode(_raw_blocks(place), encoding):
            pass
    except UnicodeDecodeError:
        return False
    return True


def guess_code_page(place: Place) -> str:
    from charset_normalizer import from_bytes

    if any(b"\0" in block for block in _raw_blocks(place)):
        return "latin-1"  # not text at all, which the caller reports
    blocks = (block for block in _raw_blocks(place) if not block.isascii())
    cells = (cell[0][:SNIFFED_BYTES] for block in blocks for cell in re.finditer(rb'[\x80-\xff][^\t\n\r,;"]*', block))
    sample = b" ".join(dict.fromkeys(islice(cells, SNIFFED_BYTES)))[:SNIFFED_BYTES]
    is_marked = next(_raw_blocks(place)).startswith(codecs.BOM_UTF8)
    if is_marked or _non_ascii_bytes(sample.decode(errors="ignore").encode()) > 0.75 * _non_ascii_bytes(sample):
        return "utf-8"  # with a few broken bytes, which the caller locates
    # A handful of words is too little to tell Latin code pages apart, so accents among plain letters count as Western.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if in_runs <= _non_ascii_bytes(sample) / 4 and _decodes(place, WESTERN):
        return WESTERN
    for match in from_bytes(sample, cp_isolation=CODE_PAGES):
        if _decodes(place, match.encoding):
            return match.encoding
    raise InputError(f"{place.name}: it is not UTF-8, and its encoding is unclear: pass --encoding, such as cp1252")


def _non_ascii_bytes(sample: bytes) -> int:
    return len(sample) - len(sample.decode("ascii", "ignore"))
