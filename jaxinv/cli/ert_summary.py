"""What `jaxinv ert` prints, and puts in its summary."""

import sys

import numpy as np

from jaxinv.physics.ert.survey import ERTSurvey, site_of
from jaxinv.problem.losses import OUTLIER
from jaxinv.workflows.section import Section, is_water_fitted

LISTED_READINGS = 10


def fit_figures(section: Section, robust: bool, prefix: str) -> dict[str, object]:
    """Those of the summary that each time has. The chief ones are printed too."""
    survey, used = section.survey, int(np.isfinite(section.predicted).sum())
    spared = f", or {section.result.chi2:.3g} with outliers spared" if robust else ""
    print(f"{prefix}{section.status}: chi2 {section.chi2:.3g} over {used:,} readings{spared}")
    figures = {
        "electrodes": len(survey.electrodes),
        "readings": len(survey.readings),
        "used_readings": used,
        "chi2": section.chi2,
        **({"robust_chi2": section.result.chi2} if robust else {}),
        "outliers": int(np.sum(np.abs(section.residuals[survey.valid]) > OUTLIER)),
        "median_error": float(np.median(section.error[survey.valid])),
        "regularization_weight": section.history[-1].regularization_weight,
    }
    if section.water_resistivity is not None:
        figures["water_resistivity"] = section.water_resistivity
    if (deviations := section.uncertainty) is not None:
        median = float(np.median(deviations.std))
        print(
            f"deviation of ln(rho): median {median:.2g}, or {deviations.prior_std:.2g} without data"
        )
        settings = {name: value for name, value in vars(deviations).items() if name != "std"}
        figures["uncertainty"] = {"median_log_std": median} | settings
    if (ip := section.ip) is None:
        return figures
    kind, count = (
        "chargeability" if survey.phase is None else "phase",
        int(np.isfinite(ip.observed).sum()),
    )
    spared = f", or {ip.result.chi2:.3g} with outliers spared" if robust else ""
    print(f"{prefix}{kind}, {ip.result.status}: chi2 {ip.chi2:.3g} over {count:,} readings{spared}")
    return figures | {
        "ip_chi2": ip.chi2,
        "ip_status": ip.result.status,
        "ip_readings": count,
        "ip_kind": kind,
        "ip_unit": survey.ip_unit,
    }


def site_figures(section: Section) -> dict[str, object]:
    """How the electrodes were taken to lie."""
    survey, site = section.survey, site_of(section.survey)
    ground = "through the electrodes"
    if survey.ground is not None:
        z = survey.ground[:, -1]
        ground = f"through {len(z):,} points" if np.ptp(z) else f"level at {z[0]:g}"
    figures = {
        "dimensions": site.ndim,
        "ground": ground,
        "buried_electrodes": int(np.sum(site.depths > 0)),
    }
    if survey.water_level is None:
        return figures
    return figures | {
        "water_level": survey.water_level,
        "water_fitted": is_water_fitted(section),
    }


def report_rejected(survey: ERTSurvey, prefix: str) -> list[dict]:
    assert survey.lines is not None
    rejected = [{"line": int(survey.lines[i]), "reason": why} for i, why in survey.rejected.items()]
    for entry in rejected[:LISTED_READINGS]:
        print(
            f"jaxinv: {prefix}line {entry['line']} is left out: {entry['reason']}.", file=sys.stderr
        )
    if (more := len(rejected) - LISTED_READINGS) > 0:
        print(f"jaxinv: summary.json lists {more} more readings left out.", file=sys.stderr)
    return rejected
