"""Finding a delivery's kind by the `format` in its manifest."""

from importlib import import_module
from pathlib import Path

from agis.delivery.folder import MANIFEST_NAME, Delivery, read_manifest
from agis.errors import InputError
from agis.kinds.kind import DeliveryKind

# Each module has the kind as KIND, and is imported only when a delivery needs it.
MODULES = {1: "agis.kinds.centroids.kind", 2: "agis.kinds.epochs.kind"}


def kind_of_format(number: int) -> DeliveryKind:
    return import_module(MODULES[number]).KIND


def open_delivery(folder: Path) -> Delivery:
    manifest = read_manifest(folder)
    if manifest.format not in MODULES:
        known = " or ".join(map(str, MODULES))
        raise InputError(f"{folder / MANIFEST_NAME}: `format` must be {known}, not {manifest.format}.")
    return kind_of_format(manifest.format).delivery.at(folder, manifest)
