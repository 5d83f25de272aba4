"""The few column types that every format has, and arrays as text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# astropy takes FITS's signed bytes for true and false, and VOTable has no unsigned types to speak of.
_WIDER = {
    pa.int8(): pa.int16(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.int64(),
    pa.float16(): pa.float32(),
}
# Arrow's own conversion needs pandas before version 26.
_NUMPY_NAMES = {"halffloat": "float16", "float": "float32", "double": "float64"}


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def element_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if is_list(kind) else kind


def numpy_type(kind: pa.DataType) -> np.dtype:
    return np.dtype(
        _NUMPY_NAMES.get(name := str(element_type(kind)), name if is_number_or_flag(element_type(kind)) else object)
    )


def is_number_or_flag(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)


def offsets_and_elements(lists: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Return where each cell begins among the flattened elements, and those. A null cell counts as an empty one."""
    if lists.null_count or not (pa.types.is_list(lists.type) or pa.types.is_large_list(lists.type)) or not len(lists):
        offsets = np.r_[0, np.cumsum(pc.list_value_length(lists).fill_null(0).to_numpy(), dtype=np.int64)]
    else:
        offsets = lists.offsets.to_numpy().astype(np.int64, copy=False)
    return offsets - offsets[0] if offsets[0] else offsets, pc.list_flatten(lists)


def joined(lists: pa.Array, words: pa.Array, brackets: str, separator: str) -> pa.Array:
    """Return each cell as one text, given a word for each element."""
    cells = pa.LargeListArray.from_arrays(offsets_and_elements(lists)[0], words.cast(pa.string()))
    text = pc.binary_join_element_wise(brackets[0], pc.binary_join(cells, separator), brackets[1], "")
    return pc.if_else(lists.is_null(), None, text)


def _plain_column(column: pa.Array) -> pa.Array:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    kind = element_type(column.type)
    if is_number_or_flag(kind):
        kind = _WIDER.get(kind, kind)
        return column.cast(pa.large_list(kind) if is_list(column.type) else kind)
    if is_list(column.type):
        # astropy cannot open a VOTable with an array of strings.
        return joined(column, pc.list_flatten(column).cast(pa.string()).fill_null(""), "()", ", ")
    return column.cast(pa.string())


def plain_batch(table: pa.Table) -> pa.RecordBatch:
    """Return a table of text, flags, signed numbers, and lists of the last two."""
    arrays = [_plain_column(column.combine_chunks()) for column in table.columns]
    fields = [field.with_type(array.type) for field, array in zip(table.schema, arrays, strict=True)]
    return pa.record_batch(arrays, schema=pa.schema(fields, table.schema.metadata))


def byte_cells(data: np.ndarray, offsets: np.ndarray) -> pa.Array:
    """Return an array's bytes, cut at these offsets."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int64)), pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def as_ascii(text: str) -> str:
    """Write what is not printable ASCII as Python's escapes, as FITS holds nothing else."""
    return "".join(char if " " <= char <= "~" else ascii(char)[1:-1] for char in text)
