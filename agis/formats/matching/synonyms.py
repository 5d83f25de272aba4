"""What VizieR, SIMBAD, GOST, SExtractor and people call the columns that agis knows by the Gaia archive's names."""

import re
from difflib import SequenceMatcher

from agis.formats.columns import name_key
from agis.formats.matching.headings import Heading

_CORRELATED = {"ra": "RA", "dec": "DE", "parallax": "Plx", "pmra": "pmRA", "pmdec": "pmDE"}
# The better name comes first. A unit or a frame may follow any of them.
_SYNONYMS = {
    "source_id": "Source gaia_source_id gaia_id gaia_dr4_source_id gaia_dr3_source_id dr3_source_id gaia_dr3_id "
    "GaiaDR3",
    "name": "main_id designation DR3Name DR2Name star star_name object object_name obj_name target target_name "
    "source_name star_id object_id obj_id target_id identifier",
    "ra": "right_ascension ALPHA_J2000",
    "dec": "DE decl declination DELTA_J2000",
    "parallax": "Plx plx_value",
    "pmra": "pm_ra_cosdec pmRAcosDE pmra_star mu_alpha_star",
    "pmdec": "pmDE mu_delta",
    "ra_error": "e_RA ra_err",
    "dec_error": "e_DE e_dec dec_err",
    "parallax_error": "e_Plx e_parallax plx_err plx_error parallax_err",
    "pmra_error": "e_pmRA pmra_err",
    "pmdec_error": "e_pmDE e_pmdec pmdec_err",
    **{f"{a}_{b}_corr": f"{x}{y}cor" for a, x in _CORRELATED.items() for b, y in _CORRELATED.items()},
    "ref_epoch": "Epoch reference_epoch",
    "radial_velocity": "RV rvz_radvel rv_value",
    "phot_g_mean_mag": "gaia_phot_g_mean_mag Gmag G mag_G gaia_G gaia_Gmag gaia_mag phot_G G_magnitude FLUX_G",
    "phot_bp_mean_mag": "BPmag",
    "phot_rp_mean_mag": "RPmag",
    "phot_bp_mean_flux_over_error": "RFBP",
    "phot_rp_mean_flux_over_error": "RFRP",
    "parallax_over_error": "RPlx",
    "solution_id": "SolID",
    "astrometric_n_obs_al": "NAL",
    "astrometric_n_obs_ac": "NAC",
    "astrometric_n_good_obs_al": "NgAL",
    "astrometric_n_bad_obs_al": "NbAL",
    "astrometric_chi2_al": "chi2AL",
    "astrometric_excess_noise": "epsi",
    "astrometric_excess_noise_sig": "sepsi",
    "astrometric_params_solved": "Solved",
    "visibility_periods_used": "Nper",
    "mass": "m1 mass_flame star_mass stellar_mass st_mass primary_mass mstar",
    "mass_error": "e_mass mass_err m1_error m1_err",
    "mjd": "bmjd",
    "bjd": "rjd ObservationTimeAtBarycentre[BarycentricJulianDateInTCB]",
    "scan_pos_angle": "scanAngle scan_position_angle",
    "parallax_factor_al": "parallaxFactorAlongScan parallax_factor",
    "colour_factor_al": "color_factor_al",
}
SYNONYMS = {name: tuple(map(name_key, others.split())) for name, others in _SYNONYMS.items()}

_UCDS = {
    "ra": r"pos\.eq\.ra|pos_eq_ra(_main)?",
    "dec": r"pos\.eq\.dec|pos_eq_dec(_main)?",
    "parallax": r"pos\.parallax(\.trig)?",
    "pmra": r"pos\.pm;pos\.eq\.ra",
    "pmdec": r"pos\.pm;pos\.eq\.dec",
}
UCDS = _UCDS | {f"{name}_error": rf"stat\.error;({ucd})" for name, ucd in _UCDS.items()}
UCDS |= {"ref_epoch": r"meta\.ref;time\.epoch", "radial_velocity": r"spect\.dopplerveloc(\.opt)?(;em\.[\w.]+)?"}

# Names that are too vague to be taken, but may well be the wanted column.
_HINTS = {
    "ra": r"alpha|ra[a-z]?\d*|.*ra",
    "dec": r"delta|de[a-z]{0,2}\d*|.*dec",
    "ra0": r"ra",
    "dec0": r"dec?",
    "parallax": r"par|px|varpi|(plx|parallax)(?!factor|over).*(?<!error)(?<!corr)(?<!err)|.+(plx|parallax)",
    "pmra": r"(pm|mu|propermotion)(ra|a|alpha|x)(cos.*|star)?",
    "pmdec": r"(pm|mu|propermotion)(dec?|d|delta|y)",
    "ref_epoch": r".*epoch.*|ep|ep(ra|de|pos).*",
    "radial_velocity": r"h?rv|vr|v?rad(ial)?(vel.*)|vrad",
    "phot_g_mean_mag": r"(?!e|phot[br]p|[br]p).*mag(nitude)?|mag.*|[gv]|flux[gv]",
    "used_by_agis_al": r"use[d]?|good|bad|valid|flag|.*(outlier|reject|usedby).*(?<!ac)",
    "obs_time_tcb": r"t|.*(time|date|jd).*(?<!corr)",
    "obs_time_bary_corr": r".*bary.*",
    "scan_pos_angle": r"psi|theta|.*angle.*",
    "parallax_factor_al": r"pf|.*(plx|par).*fac.*(?<!ac)",
    "centroid_pos_al": r"w|(al|alongscan)(pos.*)?|absciss.*|centroid|pos(ition)?al",
    "centroid_pos_error_al": r"(sigma|err(or)?).*(?<!ac)|.*(al|w)(err|error)",
}
_ALIKE_RATIO = 0.9
# With one of these words, a longer name is of another quantity, and no copy from a join.
_OF_SOMETHING_ELSE = re.compile(
    r"e|u|f|n|err(or)?s?|unc\w*|sig(ma)?|std|ivar|var|cov|corr|over|snr|flags?|factor|offset|bary|diff|delta|resid\w*"
    r"|lower|upper|min|max|zp|bias|used|pm|ra|dec|parallax|pmra|pmdec|ac|al|ref|file|time|type|template"
)
# What the UCD of a column must have, if it has one, for another name to count.
_UCD_WORDS = {
    **dict.fromkeys(_UCDS, "pos"),
    **dict.fromkeys(("phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag"), "mag|phot_[^f]"),
    "radial_velocity": "veloc",
    "ref_epoch": "time|epoch",
}


def is_said_otherwise(heading: Heading, name: str) -> bool:
    """Say whether a column's unit or UCD shows that it is not `name`, whatever it is called."""
    if heading.ucd and not re.search(_UCD_WORDS.get(name, ""), heading.ucd, re.IGNORECASE):
        return True
    return name.endswith("_mean_mag") and bool(
        re.search(r"(?i)mag+(y|ies)|nmgy|jy|electron|e-|erg|count|w\b", heading.unit)
    )


def is_from_a_join(heading: str, name: str) -> bool:
    """Say whether a heading is a name with a word or two before or after it, as `pmra_gaia` is."""
    words = "_".join(re.findall(r"[^\W_]+", heading.lower()))
    found = re.fullmatch(rf"((?:[^_]+_){{0,2}}){re.escape(name)}((?:_[^_]+){{0,2}})", words)
    others = [word for word in f"{found[1]}{found[2]}".split("_") if word] if found else []
    return bool(others) and name not in ("name", "id") and not any(map(_OF_SOMETHING_ELSE.fullmatch, others))


def looks_like(key: str, name: str) -> bool:
    """Say whether a column with this key may be meant as `name`, or is a misspelling of it."""
    if re.fullmatch(_HINTS.get(name, ""), key) and key:
        return True
    own = name_key(name)
    # Names that differ by one word, as `_al` and `_ac` or `bp` and `rp` do, are different things.
    is_sibling = len(key) == len(own) and sorted(key) != sorted(own)
    return not is_sibling and abs(len(key) - len(own)) < 3 and SequenceMatcher(None, key, own).ratio() >= _ALIKE_RATIO
