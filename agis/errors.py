"""The failures that agis reports by name. Trying again cures none of them."""


class AgisError(Exception):
    """Base of every error whose message is meant for the user."""

    exit_status = 1


class InputError(AgisError, ValueError):
    """A file, setting or argument is wrong; the message names it."""

    exit_status = 2


class SolutionError(AgisError):
    """The input is well formed but gives no trustworthy solution."""


class ServiceError(AgisError):
    """PostgreSQL or Prefect cannot be started or reached."""


class DamageError(AgisError):
    """Something that agis stored is no longer what it wrote; the message names it."""


def describe(error: BaseException) -> str:
    """Return an error as one short text that a database accepts."""
    message = str(error) if isinstance(error, AgisError) else f"{type(error).__name__}: {error}".removesuffix(": ")
    return message[:2000].replace("\0", "").encode(errors="backslashreplace").decode()


def in_one_line(text: str) -> str:
    """Return the cause in a description, without the query or the stack that a library adds below it."""
    return text.strip().partition("\n")[0]
