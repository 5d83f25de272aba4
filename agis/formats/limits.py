"""Limits on what a file may ask of us. They lie far above real use, and stop a damaged or hostile file early."""

from agis.errors import InputError

# A packed file may unpack to this many times its size, or to the allowance if that is more.
UNPACKED_RATIO, UNPACKED_ALLOWANCE_BYTES = 200, 64 * 2**20
# For FITS, JSON, IPAC and CDS tables and for settings, which are read whole. The other formats are read in pieces.
WHOLE_FILE_BYTES = 4 * 2**30
LINE_BYTES = 16 * 2**20
ARRAY_LENGTH = 10_000
COLUMNS = 10_000
XML_DEPTH = TOML_KEY_PARTS = 32


def beyond(origin: object, what: str, limit: str) -> InputError:
    return InputError(f"{origin}: {what}, and the limit is {limit}.")


def check_unpacked(origin: object, unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > max(UNPACKED_RATIO * packed_bytes, UNPACKED_ALLOWANCE_BYTES):
        what = f"its {packed_bytes:,} bytes unpack to {unpacked_bytes:,} or more"
        raise beyond(origin, what, f"{UNPACKED_RATIO} times its size. Unpack it yourself if that is right")


def check_whole(origin: object, size_bytes: int) -> None:
    if size_bytes > WHOLE_FILE_BYTES:
        limit = f"{WHOLE_FILE_BYTES // 2**30} GiB. Split it, or use Parquet or CSV"
        raise beyond(origin, f"it must be read whole and has {size_bytes:,} bytes", limit)


def check_column_count(origin: object, count: int) -> None:
    if count > COLUMNS:
        raise beyond(origin, f"it has {count:,} columns", f"{COLUMNS:,}")


def check_array_length(origin: object, column: str, length: int) -> None:
    if length > ARRAY_LENGTH:
        raise beyond(f"{origin}, column `{column}`", f"a cell has {length:,} elements", f"{ARRAY_LENGTH:,}")
