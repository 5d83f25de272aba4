"""The keywords CHECKSUM and DATASUM (FITS Standard 4.0, Appendix J). astropy adds them only to a table in memory."""

import string
from typing import IO, Any

import numpy as np

_ALL_ONES = 2**32 - 1
_BYTES_AT_A_TIME = 2**24
_PUNCTUATION = string.punctuation.encode()


def add_checksums(file: IO[bytes], primary: Any, extension: Any) -> None:
    """Fill both keywords in, in a file that has an empty primary array and one extension."""
    file.seek(len(primary.tostring()) + len(extension.tostring()))
    data_sum = _sum_to_end(file)
    file.seek(0)
    for header, own_sum in ((primary, 0), (extension, data_sum)):
        header.update(CHECKSUM="0" * 16, DATASUM=str(own_sum))
        header["CHECKSUM"] = _as_letters(_ALL_ONES - _added(own_sum, header.tostring().encode()))
        file.write(header.tostring().encode())


def checksums_hold(file: IO[bytes]) -> bool:
    """Say whether a whole file adds up to all ones, as it does if each of its parts matches its CHECKSUM."""
    file.seek(0)
    return _sum_to_end(file) == _ALL_ONES


def _sum_to_end(file: IO[bytes]) -> int:
    total = 0
    while data := file.read(_BYTES_AT_A_TIME):
        total = _added(total, data)
    return total


def _added(total: int, data: bytes) -> int:
    """Add 32-bit words to a ones' complement sum."""
    total += int(np.frombuffer(data, ">u4", len(data) // 4).sum(dtype=np.uint64))
    return total and 1 + (total - 1) % _ALL_ONES


def _as_letters(value: int) -> str:
    """Return 16 letters and digits that add `value` to the sum when they replace 16 zeros."""
    columns = []
    for byte in value.to_bytes(4):
        quarter, rest = divmod(byte, 4)
        codes = [ord("0") + quarter + extra for extra in (rest, 0, 0, 0)]
        for first in (0, 2):
            while codes[first] in _PUNCTUATION or codes[first + 1] in _PUNCTUATION:
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    letters = "".join(chr(code) for word in zip(*columns, strict=True) for code in word)
    # The value starts one byte before a word does.
    return letters[-1] + letters[:-1]
