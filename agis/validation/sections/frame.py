"""The reference frame (Sect. 5.1): its orientation and spin, as rotations of the sources."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import brentq

from agis.errors import SolutionError
from agis.sky.coordinates import DEC, PMDEC, PMRA, RA, corrected, difference, is_patch, nearest_within
from agis.sky.frame import RotationFit, fit_rotation, patch_axes, rotation_design
from agis.validation import charts
from agis.validation.catalogue import Catalogue
from agis.validation.section import Headline, LeftOut, Section, with_error

MOTION = ("pmra", "pmdec", "pmra_error", "pmdec_error")
_CLIP_SIGMA = 3.5
_FEWEST = 10
_VLBI_RADIUS_ARCSEC, _STAR_RADIUS_ARCSEC = 0.1, 1.0
TRENDS = {"phot_g_mean_mag": "G [mag]", "nu_eff": "ν_eff [µm⁻¹]"}
# Each rotation's title, its unit, and its size in DR2.
_ROTATIONS = {
    "spin": ("Spin against the quasars", "mas/yr", "within ±0.02"),
    "orientation": ("Orientation against VLBI", "mas", "within ±0.02"),
    "bright_spin": ("Spin against the second catalogue", "mas/yr", "about 0.15 against TGAS"),
    "bright_orientation": ("Orientation against the second catalogue", "mas", "within ±0.3"),
}


class Offsets(NamedTuple):
    """Positions or proper motions, less what they should be."""

    sources: Catalogue
    values: np.ndarray
    covariance: np.ndarray

    def fit(
        self, rows: np.ndarray | slice = slice(None), glide: bool = False, axes: np.ndarray | None = None
    ) -> RotationFit:
        """Fit a rotation to some rows, with clipping, and with the excess noise that makes the scatter as expected."""
        # Radio and optical centres do differ by more than their errors.
        astrometry, values, covariance = self.sources.astrometry[rows], self.values[rows], self.covariance[rows]
        try:
            first = fit_rotation(astrometry, values, covariance, _CLIP_SIGMA, glide, axes)
            rotation = first.rotation if axes is None else first.rotation @ axes
            left = values - rotation_design(astrometry, glide) @ rotation

            def surplus(noise: float) -> float:
                normalised = np.linalg.solve(covariance + noise**2 * np.eye(2), left[:, :, None])[:, :, 0]
                return float(np.median(np.vecdot(left, normalised))) - 2 * np.log(2)

            if surplus(0) <= 0:
                return first
            noise = brentq(surplus, 0, np.abs(left).max() * 2, rtol=1e-3)
            return fit_rotation(astrometry, values, covariance + noise**2 * np.eye(2), _CLIP_SIGMA, glide, axes)
        except SolutionError:
            raise LeftOut("The sources lie too close together on the sky to show a rotation.") from None

    def plain_fit(self) -> RotationFit:
        """Fit by weighted least squares, leaving nothing out and ignoring correlations."""
        design, weight = rotation_design(self.sources.astrometry), np.linalg.inv(self.covariance * np.eye(2))
        covariance = np.linalg.inv(np.einsum("nki,nkl,nlj->ij", design, weight, design))
        rotation = covariance @ np.einsum("nki,nkl,nl->i", design, weight, self.values)
        return RotationFit(rotation, np.sqrt(np.diag(covariance)), np.ones(len(design), dtype=bool))


def quasar_motions(quasars: Catalogue) -> Offsets:
    moving = quasars.with_values("ra", "dec", *MOTION)
    motions = Offsets(moving, np.c_[moving["pmra"], moving["pmdec"]], moving.covariance("pmra", "pmdec"))
    return _enough(motions, "quasars have proper motions")


def _enough(offsets: Offsets, what: str) -> Offsets:
    if len(offsets.values) < _FEWEST:
        raise LeftOut(f"{len(offsets.values)} {what}, and a fit needs {_FEWEST}.")
    return offsets


def vlbi_rows(catalogue: Catalogue, vlbi: Catalogue) -> np.ndarray:
    """Return each source's row among the radio positions, or −1."""
    return nearest_within(catalogue.columns, vlbi.columns, _VLBI_RADIUS_ARCSEC)


def _against_vlbi(catalogue: Catalogue, vlbi: Catalogue | None) -> Offsets:
    if vlbi is None:
        raise LeftOut("No radio positions were given (--vlbi).")
    if catalogue.has_rounded_positions or vlbi.has_rounded_positions:
        raise LeftOut("The positions have too little precision. They need 64-bit floats, or nine decimals of a degree.")
    placed = catalogue.with_values("ra", "dec", "ra_error", "dec_error")
    match = vlbi_rows(placed, vlbi)
    ours, theirs = placed.take(match >= 0), vlbi.take(match[match >= 0])
    offsets = difference(ours.astrometry, theirs.astrometry)[:, [RA, DEC]]
    covariance = ours.covariance("ra", "dec") + theirs.covariance("ra", "dec")
    return _enough(Offsets(ours, offsets, covariance), "sources match the radio positions")


def _against_stars(catalogue: Catalogue, other: Catalogue) -> tuple[Offsets, Offsets]:
    """Return the differences in proper motion, and those in position at the other catalogue's epochs."""
    ours, theirs = (each.with_values("ra", "dec", *MOTION, "ra_error", "dec_error") for each in (catalogue, other))
    epoch = float(np.nanmedian(ours["ref_epoch"])) if ours.has("ref_epoch") else np.nan
    years = np.nan_to_num(theirs.get("ref_epoch", epoch) - epoch)

    def moved(astrometry: np.ndarray, by_years: np.ndarray) -> np.ndarray:
        shift_mas = astrometry[:, [PMRA, PMDEC]] * by_years[:, None]
        return corrected(astrometry, np.c_[shift_mas, np.zeros((len(by_years), 3))])

    at_our_epoch = dict(zip(("ra", "dec"), moved(theirs.astrometry, -years).T, strict=False))
    match = nearest_within(ours.columns, at_our_epoch, _STAR_RADIUS_ARCSEC)
    ours, theirs, years = ours.take(match >= 0), theirs.take(match[match >= 0]), years[match[match >= 0]]
    change, drift = difference(moved(ours.astrometry, years), theirs.astrometry), ours.covariance("pmra", "pmdec")
    motions = Offsets(ours, change[:, [PMRA, PMDEC]], drift + theirs.covariance("pmra", "pmdec"))
    spin = _enough(motions, "sources match the second catalogue").fit().rotation
    # Back to our epoch, along the spin that has just been found.
    positions = change[:, [RA, DEC]] - years[:, None] * (rotation_design(ours.astrometry) @ spin)
    covariance = ours.covariance("ra", "dec") + theirs.covariance("ra", "dec") + years[:, None, None] ** 2 * drift
    return motions, Offsets(ours, positions, covariance)


def frame_section(catalogue: Catalogue, quasars: Catalogue, vlbi: Catalogue | None, other: Catalogue | None) -> Section:
    section, rows, drawn = Section(), [], []
    makers = {"spin": lambda: quasar_motions(quasars), "orientation": lambda: _against_vlbi(catalogue, vlbi)}
    if other is not None:
        if not (catalogue.has("ref_epoch") and other.has("ref_epoch")):
            section.warnings.append(
                "A catalogue has no ref_epoch, so both are taken to be of one epoch. If they are not, the stars' "
                "mean motion shows as an orientation."
            )
        makers["bright_spin"] = lambda: _against_stars(catalogue, other)[0]
        makers["bright_orientation"] = lambda: _against_stars(catalogue, other)[1]
    for key, offsets_of in makers.items():
        title, unit, in_dr2 = _ROTATIONS[key]
        try:
            offsets = offsets_of()
            fit = offsets.fit()
        except LeftOut as reason:
            section.warnings.append(f"{title}: left out. {reason}")
            continue
        plain = offsets.plain_fit()
        section.figures |= {key: fit.rotation, f"{key}_error": fit.error, f"{key}_plain_fit": plain.rotation}
        section.figures |= {f"{key}_sources": len(fit.used), f"{key}_sources_used": fit.used.sum()}
        shown, axes = fit, "X Y Z"
        if in_a_patch := is_patch(offsets.sources.columns):
            shown, axes = offsets.fit(axes=patch_axes(offsets.sources.columns)[:2]), "east and north"
            section.figures |= {f"{key}_in_patch": shown.rotation, f"{key}_in_patch_error": shown.error}
        section.headlines.append(Headline.against(f"{title}, {axes} [{unit}]", shown.rotation, shown.error, in_dr2))
        section.warn_if_few(len(fit.used), f"sources give the {title.lower()}")
        rows += [_row(f"{title} [{unit}]", fit), _row("… by plain weighted least squares", plain)]
        drawn.append((key, f"{title}\n[{unit}]", offsets))
        if key == "spin" and in_a_patch:
            section.warnings.append(
                "A patch of sky shows only its own shift east and north. It cannot tell the three axes of a rotation "
                "apart, nor a spin from an acceleration of the solar system."
            )
        elif key == "spin":
            with suppress(LeftOut):
                both = offsets.fit(glide=True)
                glide = RotationFit(both.rotation[3:], both.error[3:], both.used)
                section.figures |= {"acceleration": glide.rotation, "acceleration_error": glide.error}
                rows.append(_row("Acceleration, fitted with the spin [mas/yr]", glide))
    if not rows:
        raise LeftOut(" ".join(section.warnings))

    section.text.append(
        "A rotation turns the sources, not the axes; Gaia's papers use the opposite sign. The fits leave out sources "
        f"beyond {_CLIP_SIGMA}σ, after adding an excess noise if the scatter exceeds the formal one."
    )
    section.add_grid("Rotations about the ICRS axes", ("", "X", "Y", "Z", "Sources used"), rows)
    _add_trends(section, drawn)
    return section


def _row(title: str, fit: RotationFit) -> list[str]:
    return [title, *map(with_error, fit.rotation, fit.error), f"{fit.used.sum():,} of {len(fit.used):,}"]


def _add_trends(section: Section, drawn: list[tuple[str, str, Offsets]]) -> None:
    trends = []
    for key, title, offsets in drawn:
        for name in filter(offsets.sources.has, TRENDS):
            x = offsets.sources[name]
            with suppress(LeftOut):
                bins = [(float(np.median(x[rows])), offsets.fit(rows)) for rows in charts.equal_bins(x, 60, 6)]
                if len(bins) > 1:
                    section.figures[f"{key}_by_{name}"] = [
                        {name: at, "value": fit.rotation, "error": fit.error} for at, fit in bins
                    ]
                    trends.append((title, name, bins))
    if not trends:
        section.warnings.append("There are too few sources with magnitudes or colours to show trends with them.")
        return
    figure, axes = charts.panels_for(len(trends), 2)
    for each, (title, name, bins) in zip(axes, trends, strict=True):
        _draw_trend(each, bins)
        each.set(xlabel=TRENDS[name], ylabel=title)
    section.add_picture("frame", "The rotations in bins of magnitude and colour, of equal counts.", figure)


def _draw_trend(axes: Axes, bins: list[tuple[float, RotationFit]]) -> None:
    x = np.array([at for at, _ in bins])
    charts.level(axes)
    for axis, colour in enumerate((charts.BLUE, charts.ORANGE, charts.GREEN)):
        values, errors = np.array([(fit.rotation[axis], fit.error[axis]) for _, fit in bins]).T
        charts.Trend(x + 0.01 * (axis - 1) * np.ptp(x), values, errors).draw(axes, colour, "XYZ"[axis])
