"""Sums in the order of a fixed binary tree, so that a worker can add up its own terms and change no bit."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

Sums = TypeVar("Sums", bound=tuple)


class Branch(NamedTuple):
    """The sum of `size` successive terms, the first of which is term number `first`."""

    first: int
    size: int
    sums: Any


def leaves(terms: Iterable[Sums], first: int = 0) -> Iterable[Branch]:
    return (Branch(number, 1, term) for number, term in enumerate(terms, first))


def joined(branches: Iterable[Branch], in_place: bool = True) -> list[Branch]:
    """Add successive branches as far as the tree allows. With `in_place`, each sum is made in the earlier one."""
    stack: list[Branch] = []
    for branch in branches:
        while stack and stack[-1].size == branch.size and stack[-1].first % (2 * branch.size) == 0:
            first, size, sums = stack.pop()
            branch = Branch(first, 2 * size, _added(sums, branch.sums, in_place))
        stack.append(branch)
    return stack


def total_of(branches: Iterable[Branch], in_place: bool = True) -> Any:
    return reduce(partial(_added, in_place=in_place), (each.sums for each in joined(branches, in_place)))


def summed(terms: Iterable[Sums]) -> Sums:
    """Add tuples of arrays, or of such tuples."""
    return total_of(leaves(terms))


def _added(total: Any, term: Any, in_place: bool) -> Any:
    if not isinstance(total, tuple):
        return np.add(total, term, out=total if in_place else None)
    return getattr(total, "_make", tuple)(_added(*pair, in_place) for pair in zip(total, term, strict=True))
