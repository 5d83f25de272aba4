"""The checks that a solution must pass to be published."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from agis.errors import SolutionError
from agis.numerics.statistics import MEDIAN_ERROR_FACTOR, robust_scatter
from agis.settings.solution import GateOptions
from agis.sky.coordinates import PMDEC, PMRA, astrometry_of
from agis.sky.frame import fit_rotation
from agis.solver.global_solution.passes import Convergence

# A limit counts as broken only by more than this many errors, so that few quasars do not fail a solution.
DOUBT_SIGMA = 3.0
_CLIP_SIGMA = 3.5


class Check(NamedTuple):
    name: str
    passed: bool
    finding: str


def judged(name: str, passed: bool | np.bool_, seen: str, advice: str) -> Check:
    """Return a check whose finding says what to do, if it failed."""
    return Check(name, bool(passed), seen if passed else f"{seen} {advice}")


def convergence_check(what: str, ending: Convergence) -> Check:
    verdict = "converged" if ending.converged else "did not converge within solver.max_passes"
    change = f"pass {ending.passes} changed it by {ending.last_change_uas:.3g} µas"
    advice = "Raise that limit and resume, or look at the convergence in the report."
    return judged(f"{what} convergence", ending.converged, f"The {what} solution {verdict}: {change}.", advice)


def residual_check(scatter: float, options: GateOptions) -> Check:
    limit = options.max_residual_scatter
    finding = (
        f"The residuals scatter by {scatter:.2f} times their stated errors (gate.max_residual_scatter is {limit:g})."
    )
    return judged("residual scatter", scatter <= limit, finding, "Check the delivery's errors, units and attitude.")


def quasar_checks(quasars: np.ndarray, options: GateOptions, acceleration: bool = False) -> list[Check]:
    """Judge the final five-parameter SOLUTION records of the quasars, which should neither shift nor spin."""
    if len(quasars) < 3:
        return [Check("quasars", False, f"Only {len(quasars)} quasars have five parameters.")]
    weight = quasars["parallax_error"] ** -2
    parallax_mas = float(np.quantile(quasars["parallax"], 0.5, weights=weight, method="inverted_cdf"))
    scatter = max(robust_scatter((quasars["parallax"] - parallax_mas) * np.sqrt(weight)), 1.0)
    parallax_error_mas = MEDIAN_ERROR_FACTOR * scatter / np.sqrt(weight.sum())

    astrometry = astrometry_of(quasars)
    variance = np.c_[quasars["pmra_error"], quasars["pmdec_error"]][:, None, :] ** 2 * np.eye(2)

    def check(name: str, value: float, error: float, unit: str, setting: str, advice: str) -> Check:
        limit = getattr(options, setting)
        finding = f"The {name} is {value:+.4f} ± {error:.4f} {unit} (gate.{setting} is {limit:g})."
        return judged(name, abs(value) <= limit + DOUBT_SIGMA * error, finding, advice)

    advice = "The basic angle may have a term in cos Ω that the monitor misses."
    checks = [check("quasar parallax", parallax_mas, parallax_error_mas, "mas", "max_quasar_parallax_mas", advice)]
    # Quasars in one patch of sky show no spin. A run that needs them to fix its frame has failed before this.
    with suppress(SolutionError):
        spin = fit_rotation(astrometry, astrometry[:, [PMRA, PMDEC]], variance, _CLIP_SIGMA, glide=acceleration)
        axis = np.argmax((np.abs(spin.rotation) - DOUBT_SIGMA * spin.error)[:3])
        advice = "Check the list of quasars for stars."
        checks.append(
            check(
                "quasar spin", spin.rotation[axis], spin.error[axis], "mas/yr", "max_quasar_spin_mas_per_year", advice
            )
        )
    return checks
