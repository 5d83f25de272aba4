"""The corrective attitude of a whole mission. Its rates go through files, a stretch of time in each."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agis.constants import NS_PER_S
from agis.instrument.corrective import CorrectiveAttitude, Curve
from agis.instrument.observations import Shard
from agis.kinds.centroids.corrective.analysis import Findings, analyse, merged_hits
from agis.kinds.centroids.corrective.rates import RATE, RateMeter
from agis.kinds.centroids.mission import CentroidMission
from agis.numerics import intervals
from agis.numerics.groups import offsets_of
from agis.numerics.spline import Knots
from agis.parallel.division import Division
from agis.settings.solution import CorrectiveOptions

_RATES_PER_STRETCH, _MOST_STRETCHES = 1_000_000, 30_000
_MARGIN_KNOTS = 12


class _Stretches(NamedTuple):
    edges_ns: np.ndarray
    margin_ns: int


def derive_corrective(
    mission: CentroidMission,
    division: Division,
    shards: Sequence[Callable[[], Shard]],
    n_observations: int,
    options: CorrectiveOptions,
) -> CorrectiveAttitude:
    """`shards` load about `n_observations` observations, none of them in a gap."""
    knots, scale = mission.knots, mission.manifest.instrument.scale
    parts = np.maximum(np.round(knots.interval_ns * scale / NS_PER_S / options.knot_interval_s), 1).astype(np.int64)
    rest_knots = Knots(knots.segments_ns, knots.n_intervals * parts)
    most = np.clip(knots.size // (8 * _MARGIN_KNOTS), 2, _MOST_STRETCHES)
    count = int(np.clip(2 * (n_observations // (2 * _RATES_PER_STRETCH)), 2, most))
    start_ns, end_ns = mission.span_ns[0]
    edges_ns = start_ns + (end_ns + count - start_ns) // count * np.arange(count + 1)
    stretches = _Stretches(edges_ns, int(min(_MARGIN_KNOTS * knots.interval_ns.max(), edges_ns[1] - edges_ns[0])))

    with tempfile.TemporaryDirectory(prefix="rates-", dir=division.budget.folder) as scratch:
        folders = RateMeter(mission, division, shards, n_observations).hand_over(_spool, stretches, scratch)
        files = [[folder / str(stretch) for folder in folders] for stretch in range(count)]
        findings = list(division.workers.fetch(_analyse, files, knots, rest_knots, scale, options))

    hits = merged_hits(np.concatenate([each.hits for each in findings]))
    clanks, rest_mas = [], np.zeros(rest_knots.size if any(len(each.rest_mas) for each in findings) else 0)
    borders = np.r_[0, rest_knots.locate(edges_ns[1:-1]).first, rest_knots.size]
    for i, (found, _, first, coefficients_mas) in enumerate(findings):
        clanks.append(found[(found["time_tcb"] >= edges_ns[i]) & (found["time_tcb"] < edges_ns[i + 1])])
        own = np.arange(max(borders[i], first), min(borders[i + 1], first + len(coefficients_mas)))
        rest_mas[own] = coefficients_mas[own - first]
    found = np.concatenate(clanks)
    found = found[~intervals.contains(np.c_[hits["start_tcb"], hits["end_tcb"]], found["time_tcb"])]
    return CorrectiveAttitude.of(found, hits, Curve(rest_knots, rest_mas) if len(rest_mas) else None, scale)


def _spool(batches: Iterator[np.ndarray], stretches: _Stretches, scratch: str) -> Path:
    """Write each rate to the file of its stretch, and near an edge also to that of the next."""
    folder, count = Path(tempfile.mkdtemp(dir=scratch)), len(stretches.edges_ns) - 1
    for rates in batches:
        since_ns, length_ns = rates["time_ns"] - stretches.edges_ns[0], stretches.edges_ns[1] - stretches.edges_ns[0]
        own = since_ns // length_ns
        (early,), (late,) = (
            np.nonzero((since_ns + shift) // length_ns != own) for shift in (-stretches.margin_ns, stretches.margin_ns)
        )
        rows, stretch = (
            np.r_[np.arange(len(own)), early, late],
            np.r_[own, own[early] - 1, own[late] + 1].astype(np.int16),
        )
        order = np.argsort(stretch, kind="stable")
        ordered, offsets = rates.take(rows[order]), offsets_of(stretch[order], count)
        for number in np.flatnonzero(np.diff(offsets)):
            with (folder / str(number)).open("ab") as file:
                file.write(ordered[offsets[number] : offsets[number + 1]].data)
    return folder


def _analyse(
    files: Sequence[Path], knots: Knots, rest_knots: Knots, scale: float, options: CorrectiveOptions
) -> Findings:
    rates = np.frombuffer(b"".join(path.read_bytes() for path in files if path.exists()), RATE)
    return analyse(rates, knots, rest_knots, scale, options)
