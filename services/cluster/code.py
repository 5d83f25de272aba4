"""Making sure that a Dask cluster's workers run the same agis as the run, and noting what else differs."""

from collections.abc import Collection

from distributed import Client

from agis.errors import ServiceError

from ...models.records import provenance

_CODE = "agis_source_sha256"
# These name the code, or change no result.
_NOT_NOTED = ("agis_git_commit", "platform")
# A new worker must first import agis, perhaps from a slow disk.
_PATIENCE_S = 120


def own_code() -> str:
    return provenance.versions()[_CODE]


def require_code(expected: str) -> None:
    """Called by every task, for a worker that has joined since the last look. The step's retry then names it."""
    if own_code() != expected:
        raise ConnectionError("A Dask worker with another agis has joined the cluster.")


class Inspector:
    """Asks each worker once for its versions."""

    def __init__(self) -> None:
        self._versions: dict[str, dict[str, str]] = {}

    def inspect(self, client: Client, addresses: Collection[str]) -> None:
        """Raise `ServiceError` if one of these workers runs other code, or cannot import agis."""
        if not (new := [address for address in addresses if address not in self._versions]):
            return
        try:
            answers = client.run(provenance.versions, workers=new, on_error="return", callback_timeout=_PATIENCE_S)
        except TimeoutError:
            raise ConnectionError(f"A Dask worker has not answered for {_PATIENCE_S} s.") from None
        for address, answer in answers.items():
            if isinstance(answer, OSError):  # it has just left
                continue
            if isinstance(answer, BaseException) or answer.get(_CODE) != own_code():
                theirs = repr(answer) if isinstance(answer, BaseException) else provenance.code_version(answer)
                raise ServiceError(
                    f"The Dask worker at {address} does not run this agis. Here it is "
                    f"{provenance.code_version(provenance.versions())}, and the worker answers {theirs}. "
                    "Install the same version there, and restart the worker."
                )
            self._versions[address] = answer

    def other_versions(self) -> dict[str, str]:
        """Return, under keys such as "workers' numpy", the workers' versions that are not this process's."""
        found: dict[str, str] = {}
        for name, own in provenance.versions().items():
            others = {each[name] for each in list(self._versions.values()) if each.get(name, own) != own}
            if others and name not in _NOT_NOTED:
                found[f"workers' {name}"] = ", ".join(sorted(others))
        return found
