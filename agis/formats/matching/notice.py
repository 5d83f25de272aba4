"""What a command tells its user about the tables that it read: columns, units, defaults and doubts."""

import logging
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from agis.errors import InputError

_MOST_LINES = 12


class TableWarning(UserWarning):
    """A table was read, but perhaps not as its owner meant."""


@dataclass
class Account:
    """How one table was read. All its batches share it, and the keys are the names that the command knows."""

    origin: str = ""
    has_notice: bool = False
    headings: dict[str, str] = field(default_factory=dict)  # what the table calls each column that was found
    lookalikes: dict[str, list[str]] = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)
    units: dict[str, str] = field(default_factory=dict)
    defaults: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)
    # By question, the complaint of a batch whose values are absurd in their unit; and the questions that one settled.
    doubts: dict[str, str] = field(default_factory=dict)
    settled: set[str] = field(default_factory=set)

    def judge(self, question: str, complaint: str | None) -> None:
        """Leave the verdict on a unit to `Notice.conclude`, which has seen every table. Without one, give it now."""
        if complaint is None:
            self.settled.add(question)
        elif self.has_notice:
            self.doubts.setdefault(question, complaint)
        else:
            raise InputError(complaint)

    def warn(self, text: str) -> None:
        self.warnings[text] = None

    def doubt(self, text: str) -> None:
        """Warn if there is a notice to carry the warning, and refuse the table if nobody would hear it."""
        if not self.has_notice:
            raise InputError(f"{self.origin}: {text}")
        self.warn(text)

    def do_without(self, name: str, default: str | None = None) -> None:
        """Note that a column is absent, and what stands in for it."""
        if default:
            self.defaults[name] = default
        if alike := self.lookalikes.get(name):
            fix = f" If it is that, give --column {flag_for(name, alike[0])}." if self.has_notice else ""
            self.warn(f"the column `{alike[0]}` looks like `{name}`, and was not used.{fix}")

    def summary(self) -> str:
        def phrase(name: str, heading: str) -> str:
            source = f" from `{heading}`" if heading.lower() != name else ""
            return f"`{name}`{source}" + (f" ({unit})" if (unit := self.units.get(name)) else "")

        taken = ", ".join(phrase(name, heading) for name, heading in self.headings.items() if name in self.taken)
        defaults = ", ".join(f"`{name}` = {value}" for name, value in sorted(self.defaults.items()))
        return f"took {taken or 'no column'}. " + (f"Defaults: {defaults}." if defaults else "No defaults.")


def flag_for(name: str, given: str) -> str:
    """Return the value of `--column`, as a shell takes it."""
    import shlex

    return shlex.quote(f"{name}={given}")


class Notice:
    """Carries the user's choice of columns to the reader, and gathers an account of each table.

    `columns` maps a name that the command knows to the table's own, which may end in a unit such as `[rad]`. An
    empty one leaves the column out. `known` lists the names that may be chosen.
    """

    def __init__(self, columns: Mapping[str, str] | None = None, known: Collection[str] = ()) -> None:
        self.columns = {str(name).strip().lower(): str(given).strip() for name, given in (columns or {}).items()}
        if known and (unknown := [name for name in self.columns if name not in known]):
            raise InputError(f"--column {unknown[0]}=...: the name before `=` must be one of {', '.join(known)}.")
        self.found: set[str] = set()
        self._accounts: dict[tuple[str, Collection[str]], Account] = {}

    @property
    def accounts(self) -> list[Account]:
        return list(self._accounts.values())

    def account_for(self, origin: str, names: tuple[str, ...]) -> Account:
        """A table that is read again keeps its account."""
        return self._accounts.setdefault((origin, names), Account(origin, has_notice=True))

    def conclude(self) -> None:
        """Call this when all is read. It refuses a choice that no table met, and a unit that no table bore out."""
        for name, given in self.columns.items():
            if given and name not in self.found:
                raise InputError(f"--column {flag_for(name, given)}: no table that needs `{name}` has that column.")
        settled = set().union(*(account.settled for account in self.accounts))
        for account in self.accounts:
            for question, complaint in account.doubts.items():
                if question not in settled:
                    raise InputError(complaint)
                if question not in account.settled:
                    account.warn(complaint.removeprefix(f"{account.origin}, "))

    def lines(self) -> list[str]:
        """Return a line for each table. Tables that were read alike share one."""
        return _grouped((account.origin, account.summary()) for account in self.accounts if account.taken)

    def warnings(self) -> list[str]:
        return _grouped((account.origin, text) for account in self.accounts for text in account.warnings)

    def tell_python(self) -> None:
        """Give the lines to the logger `agis`, and the warnings to Python's."""
        for line in self.lines():
            logging.getLogger("agis").info("%s", line)
        for text in self.warnings():
            warnings.warn(text, TableWarning, stacklevel=3)


def _grouped(pairs: Iterable[tuple[str, str]]) -> list[str]:
    origins: dict[str, list[str]] = {}
    for origin, text in pairs:
        origins.setdefault(text, []).append(origin)
    lines = [f"{first}{f' and {len(more):,} more' if more else ''}: {text}" for text, (first, *more) in origins.items()]
    left_out = len(lines) - _MOST_LINES
    return lines if left_out <= 0 else [*lines[:_MOST_LINES], f"And {left_out:,} more such lines."]
