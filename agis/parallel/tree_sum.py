"""Sums in the order of a fixed binary tree, so that a worker can add up its own terms and change no bit."""

from collections.abc import Iterable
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


def joined(branches: Iterable[Branch]) -> list[Branch]:
    """Add successive branches as far as the tree allows. Each sum is made in place, in the earlier one."""
    stack: list[Branch] = []
    for branch in branches:
        while stack and stack[-1].size == branch.size and stack[-1].first % (2 * branch.size) == 0:
            first, size, sums = stack.pop()
            branch = Branch(first, 2 * size, _added(sums, branch.sums))
        stack.append(branch)
    return stack


def total_of(branches: Iterable[Branch]) -> Any:
    first, *rest = joined(branches)
    for branch in rest:
        _added(first.sums, branch.sums)
    return first.sums


def summed(terms: Iterable[Sums]) -> Sums:
    """Add tuples of arrays, or of such tuples."""
    return total_of(leaves(terms))


def _added(total: Sums, term: Sums) -> Sums:
    for own, other in zip(total, term, strict=True):
        if isinstance(own, tuple):
            _added(own, other)
        else:
            np.add(own, other, out=own)
    return total
