"""Which step a change of settings makes a run do again."""

from .steps import Step

# The first step whose result a setting decides, by its key or else its section. The provisional
# solution reads later settings too, but is only a starting point, which they do not invalidate.
_FIRST_STEP = {
    "storage": Step.PREPROCESS,
    "basic_angle": Step.PREPROCESS,
    "corrective": Step.PREPROCESS,
    "epochs": Step.PRELIMINARY,
    "epochs.move_sigma": Step.PRIMARY,
    "epochs.keep_sigma": Step.PRIMARY,
    "attitude": Step.PRELIMINARY,
    "calibration": Step.PRELIMINARY,
    "spin": Step.PRELIMINARY,
    "weights": Step.PRELIMINARY,
    "preliminary": Step.PRELIMINARY,
    "solver.provisional_tolerance_uas": Step.PRELIMINARY,
    "selection.provisional_transits_per_knot": Step.PRELIMINARY,
    "selection.candidates_per_primary": Step.PRELIMINARY,
    "selection": Step.SELECT,
    "quasars": Step.SELECT,
    "errors": Step.PRIMARY,
    "gate.held_out_checks": Step.PRIMARY,
    "quasars.clip_sigma": Step.PRIMARY,
    "quasars.acceleration": Step.PRIMARY,
    "storage.copied_share": Step.PRIMARY,
    "storage.groups": Step.PRIMARY,
    "storage.group_size": Step.PRIMARY,
    "attitude.prior_mas": Step.PRIMARY,
    "spin.prior_mas": Step.PRIMARY,
    "solver": Step.PRIMARY,
    "acceptance": Step.SECONDARY,
    "solver.regeneration_tolerance_uas": Step.REGENERATE,
    "acceptance.duplicate_radius_arcsec": Step.POSTPROCESS,
    "gate": Step.POSTPROCESS,
    "validation": Step.POSTPROCESS,
    "retries": Step.POSTPROCESS,
    "storage.memory_gib": Step.POSTPROCESS,
}
_OF_CANDIDATES = (
    "selection.primaries",
    "selection.held_out_share",
    "quasars.vlbi_radius_arcsec",
    "quasars.agn_radius_arcsec",
)
_OF_THE_WORK_ALONE = ("retries", "validation", "storage.memory_gib", "simulation")


def first_step_using(key: str, only_candidates: bool = False) -> Step:
    """Return the first step whose result a dotted key of the settings can change.

    `only_candidates` says that step 2 solved no more sources than step 3 could want.
    """
    if only_candidates and key in _OF_CANDIDATES:
        return Step.PRELIMINARY
    return _FIRST_STEP.get(key) or _FIRST_STEP[key.partition(".")[0]]


def changes_results(key: str) -> bool:
    """Say whether a setting can change a number or the gate's verdict, and not only how a run is carried out."""
    return not any(f"{key}.".startswith(f"{each}.") for each in _OF_THE_WORK_ALONE)
