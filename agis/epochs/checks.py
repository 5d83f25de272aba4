"""Signs of damaged input, which stop a command: another unit, several stars taken for one, and repeats."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agis.epochs.design import design_of
from agis.epochs.observations import EARLIEST_YEARS, LATEST_YEARS, Ccds, Epochs, Fact
from agis.errors import InputError
from agis.formats.columns import Columns, is_text, name_key
from agis.formats.matching.notice import flag_for

# Gaia's best CCD observations have errors of 0.02 mas, and its worst some 20 mas.
_LEAST_ERROR_MAS, _LARGEST_ERROR_MAS = 0.001, 30.0
_ERRORS_SAMPLED = 500
_LEAST_DAYS = 10  # with observations, for a fit of five parameters to show anything
_BETTER_APART = 20.0  # in the variance of the residuals
_OF_THE_INSTRUMENT = re.compile(
    r"ccd|strip|fov|field|gate|row|class|flag|used|transit|time|date|blend|peak|note|comment"
)
# Gaia's CCDs follow each other by 4.85 s, and a Julian date with five decimals is good to 0.4 s.
_SAME_TIME_YEARS = 1.5 / (365.25 * 86_400)
_SAME_POSITION_IN_ERRORS, _SAME_ERROR_IN_ERRORS = 0.02, 0.006
_FEWEST_TWINS = 4
# Where all of a transit's CCDs have one time, about 5% of them have a twin by chance.
_LEAST_SHARE_OF_TWINS = 0.25


def look_like_radians(lowest_deg: np.ndarray, highest_deg: np.ndarray, span_years: np.ndarray) -> np.ndarray:
    """Within a few months, Gaia scans every source in directions that are tens of degrees apart."""
    is_narrow = (lowest_deg >= -2 * np.pi - 0.01) & (highest_deg <= 2 * np.pi + 0.01)
    return is_narrow & (highest_deg - lowest_deg > 1) & (span_years > 0.5)


def _flag(table: Columns, name: str, unit: str) -> str:
    return f"--column {flag_for(name, f'{table.heading(name)}[{unit}]')}"


def judge_units(table: Columns, ccds: Ccds, used_rows: np.ndarray, time_name: str, are_days: bool) -> None:
    """One absurd value costs its source. If all are absurd, in all of the input, the column has another unit."""
    if not len(used_rows):
        return
    years, account = ccds.years, table.account
    in_mission = EARLIEST_YEARS < years[0] < LATEST_YEARS or np.any((years > EARLIEST_YEARS) & (years < LATEST_YEARS))
    scales = "a Julian date, an MJD or a Julian year" if are_days else "nanoseconds since 2010, or in Julian dates"
    problem = f"is not a time of Gaia's mission in {scales}"
    account.judge(
        "time", None if in_mission else table.complaint(time_name, ~np.isin(np.arange(len(table)), used_rows), problem)
    )

    angle_deg = ccds.scan_angle_deg
    if abs(angle_deg[0]) > 7 or np.abs(angle_deg).max() > 7:
        account.judge("angle", None)
    elif look_like_radians(angle_deg.min(), angle_deg.max(), years.max() - years.min()):
        fix = _flag(table, "scan_pos_angle", "rad")
        account.judge(
            "angle",
            table.about(
                "scan_pos_angle", f"all its values lie within ±2π, so they are radians and not degrees. Give {fix}."
            ),
        )

    name, errors_mas = "centroid_pos_error_al", ccds.error_mas[:: len(years) // _ERRORS_SAMPLED + 1]
    usual_mas = float(np.sort(errors_mas)[len(errors_mas) // 2])
    if table.units.get(name_key(name)) or _LEAST_ERROR_MAS <= usual_mas <= _LARGEST_ERROR_MAS:
        account.judge("error", None)
    elif 0 < usual_mas < 1e12:
        fix = " ".join(_flag(table, each, "arcsec" if usual_mas < 1 else "uas") for each in ("centroid_pos_al", name))
        problem = (
            f"its usual value is {usual_mas:.3g}, which Gaia's errors in mas are not. State the unit, as in {fix}."
        )
        account.judge("error", table.about(name, problem))


def _variance(ccds: Ccds, groups: list[np.ndarray], n_days: int) -> float:
    """Return χ² per degree of freedom, with five parameters for each group. A day's CCDs count as one."""
    chi2 = 0.0
    for own in map(ccds.rows, groups):
        design = (design_of(own.scan_angle_deg, own.parallax_factor, own.years) / own.error_mas).T
        observed = own.position_mas / own.error_mas
        chi2 += np.sum((observed - design @ np.linalg.lstsq(design, observed)[0]) ** 2)
    return max(chi2 / (n_days - 5 * len(groups)), 1.0)


def _fit_far_better_apart(ccds: Ccds, codes: np.ndarray) -> bool:
    """Only groups that were observed side by side count: a binary's years also fit better one by one."""
    days, order = np.floor(ccds.years * 365.25), np.argsort(codes, kind="stable")
    groups = [
        rows
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        if len(np.unique(days[rows])) >= _LEAST_DAYS and np.ptp(days[rows]) > np.ptp(days) / 2
    ]
    n_days = sum(len(np.unique(days[rows])) for rows in groups)
    return len(groups) > 1 and _variance(ccds, [np.concatenate(groups)], n_days) > _BETTER_APART * _variance(
        ccds, groups, n_days
    )


def require_one_source(table: Columns, ccds: Ccds, used_rows: np.ndarray) -> None:
    """Refuse a table with a row per CCD and no identifier, if it plainly holds several stars."""
    is_sound = (np.abs(np.column_stack(ccds)) < 1e12).all(axis=1) & (ccds.error_mas > 1e-12)
    ccds, used_rows = ccds.rows(is_sound), used_rows[is_sound]
    taken = set(map(name_key, table.account.taken.copy()))
    for name, column in zip(table.table.column_names, table.table.columns, strict=True):
        if name_key(name) in taken or pa.types.is_nested(column.type) or column.null_count == len(column):
            continue
        coded = column.take(used_rows).combine_chunks().dictionary_encode("encode")
        if not 1 < len(coded.dictionary) <= len(used_rows) / 5:
            continue
        fix = f"--column {flag_for('name', name)}"
        if _fit_far_better_apart(ccds, coded.indices.fill_null(-1).to_numpy()):
            table.fail(name, f"it tells several stars apart, and the table has no `source_id`. Give {fix}.")
        has_words = (
            is_text(coded.dictionary) and pc.any(pc.match_substring_regex(coded.dictionary, "[a-df-zA-DF-Z]")).as_py()
        )
        if has_words and not _OF_THE_INSTRUMENT.search(name_key(name)):
            table.account.warn(f"took all rows for one star. If the column `{name}` names several, give {fix}.")
    # Tables that were joined end to end go back to the start of the mission.
    in_file = np.argsort(used_rows)
    restarts = np.cumsum(np.diff(ccds.years[in_file], prepend=-np.inf) < -1)
    if restarts.any() and _fit_far_better_apart(ccds.rows(in_file), restarts):
        table.fail("source_id", "the column is missing, and the rows are those of several stars, one after the other.")


def _refuse(facts: np.void, names: Sequence[str], problem: str) -> NoReturn:
    first, last = (names[int(facts[end][Fact.FILE])] for end in ("low", "high"))
    raise InputError(f"{last}: {problem.format(facts['source_id'])} {first}.")


def require_own_numbers(facts: np.ndarray, names: Sequence[str]) -> None:
    """Refuse FACTS records that join a table without identifiers to a real source. `names` are the inputs'."""
    problem = "a file without `source_id` is numbered {}, which is also a real identifier. Keep it apart from"
    for own in facts[facts["low"][:, Fact.IS_NAMELESS] < facts["high"][:, Fact.IS_NAMELESS]]:
        _refuse(own, names, problem)


def in_order(epochs: Epochs, names: Sequence[str]) -> Epochs:
    """Sort each source's observations in place, and refuse one that is there twice. `names` are the inputs'."""
    require_own_numbers(epochs.facts, names)
    if (source := epochs.settle_order()) >= 0 or (source := _source_with_copies(epochs)) >= 0:
        _refuse(epochs.facts[source], names, "an observation of source {} is repeated from")
    return epochs


def _source_with_copies(epochs: Epochs) -> int:
    """Return a source whose sorted observations are there twice but for their last digits, or −1."""
    years, offsets = epochs.ccds.years, epochs.offsets
    with np.errstate(invalid="ignore"):
        (close,) = np.nonzero(np.abs(years[1:] - years[:-1]) < _SAME_TIME_YEARS)
    suspects, counts = np.unique(np.searchsorted(offsets, close + 1, side="right") - 1, return_counts=True)
    return next((int(source) for source in suspects[counts >= _FEWEST_TWINS] if _has_copies(epochs, source)), -1)


def _has_copies(epochs: Epochs, source: int) -> bool:
    own, facts = epochs.ccds.rows(slice(*epochs.offsets[source : source + 2])), epochs.facts[source]
    if not (own.years[0] > EARLIEST_YEARS and own.years[-1] < LATEST_YEARS):
        return False  # it gets a `reason` for that
    moment = np.cumsum(np.diff(own.years, prepend=-np.inf) >= _SAME_TIME_YEARS)
    is_twin, has_own_times = np.diff(moment) == 0, np.bincount(moment).max() <= 2
    # Where each CCD has a time of its own, two files cannot both have one moment, whatever their values.
    if not (has_own_times and facts["low"][Fact.FILE] < facts["high"][Fact.FILE]):
        own = own.rows(np.lexsort((own.position_mas, moment)))
        with np.errstate(invalid="ignore"):
            is_twin &= np.abs(np.diff(own.position_mas)) < _SAME_POSITION_IN_ERRORS * own.error_mas[1:]
            is_twin &= np.abs(np.diff(own.error_mas)) < _SAME_ERROR_IN_ERRORS * own.error_mas[1:]
    # Three or more alike are the CCDs of a simulation without noise.
    n_pairs = np.sum(is_twin & ~np.r_[False, is_twin[:-1]] & ~np.r_[is_twin[1:], False])
    return bool(n_pairs >= max(_FEWEST_TWINS, 0 if has_own_times else _LEAST_SHARE_OF_TWINS * len(moment)))
