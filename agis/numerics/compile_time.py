"""Rows of whole numbers that are part of a kernel's type, so that it is compiled for just those.

This turns a declared model into straight code: loops over the rows unroll, and their branches vanish.
"""

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numba import typeof, types
from numba.extending import intrinsic

from agis.numerics.kernel import inlined

Constants = np.ndarray


def constants_of(rows: Iterable[Iterable[int]]) -> Constants:
    """Keep rows in the field name of an empty record array, which numba tells apart fast and pickle can carry."""
    return np.empty(0, [(json.dumps([list(row) for row in rows]), np.uint8)])


def rows_in(constants: Constants) -> list[list[int]]:
    return json.loads(next(iter(constants.dtype.fields or ())))


def for_each_row(step: Callable[..., Any]) -> Callable[..., Any]:
    """Make `step(total, row, context)` a building block `(total, constants, context)` that passes the total on.

    The annotation of `row` names its class, a named tuple.
    """
    building_block, row_class = inlined(step), list(step.__annotations__.values())[1]

    @intrinsic
    def fold(typing: Any, total: Any, constants: Any, context: Any) -> Any:
        total, compiled = types.unliteral(total), types.Dispatcher(building_block)
        rows = [row_class(*row) for row in rows_in(constants)]
        call = rows and typing.resolve_function_type(compiled, (total, typeof(rows[0]), context), {})

        def lower(target: Any, builder: Any, _: Any, arguments: Any) -> Any:
            value = arguments[0]
            for row in rows:
                known = target.get_constant_generic(builder, typeof(row), row)
                value = target.get_function(compiled, call)(builder, (value, known, arguments[2]))
            return value

        return total(total, constants, context), lower

    return fold
