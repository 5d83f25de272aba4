"""The large simulated deliveries that several benchmarks run."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tomli_w

from .timing import agis, scratch

_SKY_SCALE, _PRIMARIES, _QUASARS = 0.02, 20_000, 4_000
_DISK_BYTES_PER_SOURCE = 25_000


def _sky(n_sources: int) -> dict:
    """Any number of sources, with the same instrument and as many primaries and quasars."""
    simulation = {"sources": n_sources, "scale": _SKY_SCALE, "quasar_share": _QUASARS / n_sources}
    return {"simulation": simulation, "selection": {"primaries": round(_PRIMARIES / _SKY_SCALE)}}


SETTINGS = {
    "small": {"simulation": {"sources": 1000}},
    "small-epochs": {"simulation": {"sources": 1000, "kind": "epochs"}},
    "dense": {"simulation": {"sources": 100_000, "scale": 0.1}},
    "epochs": {"simulation": {"sources": 100_000, "kind": "epochs"}},
    "sky": _sky(200_000),
    "large-sky": _sky(2_000_000),
}


@contextmanager
def simulated(name: str) -> Iterator[Path]:
    """Yield a folder with `delivery`, `truth.parquet` and `settings.toml`. It is kept if AGIS_BENCH_DATA is set."""
    with scratch() as temporary:
        folder, simulation = Path(os.environ.get("AGIS_BENCH_DATA") or temporary) / name, SETTINGS[name]["simulation"]
        if not (folder / "delivery").exists():
            folder.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(folder).free < (needed := _DISK_BYTES_PER_SOURCE * simulation["sources"]):
                raise SystemExit(f"This needs {needed / 1e9:.0f} GB of free disk in {folder}; TMPDIR names another.")
            (folder / "settings.toml").write_text(tomli_w.dumps(SETTINGS[name]))
            agis("simulate", folder, "--config", folder / "settings.toml")
            if (folder / "epochs").exists():
                agis("import", folder / "epochs", "--quasars", folder / "quasars.csv", "--output", folder / "delivery")
                shutil.rmtree(folder / "epochs")
        yield folder
        shutil.rmtree(folder / "home", ignore_errors=True)


def compile_kernels(name: str, variables: dict[str, str] | None = None) -> None:
    """Run a small delivery of the same kind."""
    with simulated("small-epochs" if "epochs" in name else "small") as folder:
        agis("run", folder / "delivery", home=folder / "home", variables=variables)
