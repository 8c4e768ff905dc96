"""A run's methods in one paragraph, with citations, as a paper would give them. It says only what this run did."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from flame_db.common.text import counted, spelled
from flame_db.report.citations import Citing
from flame_db.report.wording import has_arms, in_prose, main_estimand

if TYPE_CHECKING:
    from flame_db.store.manifest import Manifest

Summary = Mapping[str, Any]
_ESTIMANDS = {
    "att": "the average treatment effect on the treated",
    "ate": "the average treatment effect",
    "atc": "the average treatment effect on the controls",
}


class MethodsParagraph(NamedTuple):
    text: str
    references: list[str]

    def __str__(self) -> str:
        return "\n\n".join([self.text, *self.references])


def methods_paragraph(
    summary: Summary, manifest: Manifest, how_matched: Callable[[Summary, Citing], str]
) -> MethodsParagraph:
    cite = Citing()
    # Every arm of a run is compared with the controls in the same way.
    first = next(iter(summary["arms"].values())) if has_arms(summary) else summary
    has_estimates = bool(first["effects"] or first.get("outcomes"))
    sentences = [_purpose(summary, first), *_dates(manifest), how_matched(first, cite), *_who(summary)]
    if has_estimates and summary["groups"]:
        sentences += _panel(first, cite) if first.get("panel") else _estimator(first, manifest, cite)
    elif manifest.balancing:
        sentences.append(_balancing(cite))
    return MethodsParagraph(" ".join(sentences), cite.references)


def software(summary: Summary) -> str:
    return f"flame_db {summary.get('package_version', '')}".strip()


def _purpose(summary: Summary, first: Summary) -> str:
    covariates = in_prose([name for name in summary["covariates"] if not name.startswith("flame_")])
    adjusting = f", adjusting for {covariates}" if covariates else ""
    outcomes = [name for name in (first["outcome"], *first.get("outcomes", ())) if name]
    if not outcomes:
        return f"We built a matched cohort for {summary['treatment']} with {software(summary)}{adjusting}."
    return (
        f"We estimated {_ESTIMANDS[main_estimand(first)]} of {summary['treatment']} on {in_prose(outcomes)} by "
        f"matching, with {software(summary)}{adjusting}."
    )


def _dates(manifest: Manifest) -> Iterator[str]:
    if not (dating := manifest.layout.dating):
        return
    if dating.treated_from:
        yield (
            "Each unit drew an index date at random from the dates of treatment, and was a possible control on that "
            "date if it was eligible and not yet treated. Controls that were treated later were "
            f"{'censored then' if manifest.layout.follow_up else 'kept as controls'}."
        )
    yield "Units were matched on their index date."
    if dating.measures:
        defined = "; ".join(f"{name} = {text}" for name, text in dating.measures.items())
        yield f"Activity was measured in windows of days from that date, which is day 0: {defined}."


def _who(summary: Summary) -> Iterator[str]:
    units = summary["units"]
    if has_arms(summary):
        yield f"Each of {counted(len(summary['arms']), 'arm')} was compared with the controls separately."
    elif not summary.get("panel"):
        yield (
            f"This matched {units['matched_treated']:,} of {counted(units['treated'], 'treated unit')} and "
            f"{units['matched_control']:,} of {counted(units['control'], 'control')}, and the results describe the "
            "matched units."
        )
    if units["holdout"]:
        yield f"A further {counted(units['holdout'], 'unit')} trained the matching's models, and were not matched."
    if units["excluded"]:
        yield f"We excluded {counted(units['excluded'], 'row')} that lacked a needed value or lay in another arm."


def _balancing(cite: Citing) -> str:
    return f"The matching weights were then adjusted by entropy balancing {cite('entropy balancing')}."


def _estimator(summary: Summary, manifest: Manifest, cite: Citing) -> Iterator[str]:
    layout, options = manifest.layout, summary["options"]
    if manifest.balancing:
        yield _balancing(cite)
    if summary.get("event"):
        yield from _times(summary)
    elif manifest.estimator.corrects:
        yield (f"The estimate was corrected for bias {cite('bias correction')} by {_outcome_model(summary, manifest)}.")
    else:
        yield "The effect is the weighted difference in the outcome's means, with no model."
    if any(found["factor"] != 1 for found in summary.get("later_treatment", {}).values()):
        yield (
            "Effects on sums and counts were divided by the share of the controls’ window that preceded their own "
            "treatment, which assumes a constant effect for each day of treatment."
        )
    if layout.weight:
        yield f"Units were weighted by {layout.weight.name}."
    cluster = layout.cluster.name if layout.cluster else "matched set" if layout.in_sets else None
    cluster = cluster or ("person" if layout.treated_later else None)
    yield f"The 95% intervals allow for the reuse of units{f', and are clustered by {cluster}' if cluster else ''}."
    if imputations := summary.get("imputations"):
        yield (
            f"Missing covariates were imputed {len(imputations)} times by predictive mean matching, and the results "
            "were pooled by Rubin’s rules."
        )
    if "propensity" in options or "prognosis" in options:
        yield f"We supplied {in_prose([f'the {name}' for name in ('propensity', 'prognosis') if name in options])}."
    yield "The estimates are causal if the covariates include every confounder."


def _times(summary: Summary) -> Iterator[str]:
    horizon = spelled(summary["horizon"])
    if summary.get("competing_risks"):
        yield (
            f"Weighted Aalen-Johansen curves gave the difference in cumulative incidence and in restricted mean time "
            f"lost at {horizon}, and a weighted Cox model gave the cause-specific hazard ratio."
        )
    else:
        yield (
            f"Weighted Kaplan-Meier curves gave the difference in restricted mean survival time and in risk at "
            f"{horizon}, and a weighted Cox model gave the hazard ratio."
        )
    if summary.get("entry"):
        yield f"Units joined the risk sets at {summary['entry']}."
    if summary["effects"][main_estimand(summary)].get("censoring_correction") is not None:
        yield "Units were also weighted by the inverse probability of censoring, within strata of predicted risk."


def _outcome_model(summary: Summary, manifest: Manifest) -> str:
    is_default = manifest.balancing or manifest.estimate_of or not manifest.layout.outcome
    if not is_default:
        after_trees = "gradient-boosted trees and " if manifest.outcome_model == "boosting" else ""
        return f"{after_trees}a ridge regression of the outcome in each arm"
    trees = ", and cross-fitted gradient-boosted trees" if (summary.get("model") or {}).get("trees") else ""
    return f"a penalised spline regression of the outcome, with interactions chosen by score tests{trees}"


def _panel(summary: Summary, cite: Citing) -> Iterator[str]:
    panel = summary["panel"]
    controls = "never treated" if panel["controls"] == "never" else "not yet treated"
    yield (
        f"The {counted(panel['starters'], 'unit')} that started the treatment were matched, for each starting period, "
        f"to units that were {controls}."
    )
    baseline = panel.get("baseline", 1)
    base = "the period" if baseline == 1 else f"the mean of {'all' if baseline == 'all' else f'the {baseline}'} periods"
    left_out = (
        f", leaving out the last {anticipation} for anticipation,"
        if (anticipation := panel.get("anticipation"))
        else ""
    )
    yield (
        f"Differences in differences from {base} before the start{left_out} were estimated for each start and period "
        f"{cite('staggered starts')}, and averaged over the treated periods."
    )
    if panel.get("placebo_intervals"):
        yield "The 95% intervals come from placebo starts among the controls."
    else:
        yield f"The 95% intervals are clustered by {summary['options'].get('cluster', 'unit')}."
    yield "The estimates are causal if the matched units’ outcomes would have moved in parallel without the treatment."
