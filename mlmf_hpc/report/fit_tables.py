"""The text and tables that `mlmf fit`, `mlmf storms` and `mlmf joint` print."""

from mlmf_hpc.fitting.fits import DependenceFit, JointAnswers, JointFit, TailFit
from mlmf_hpc.fitting.selection import Storms
from mlmf_hpc.formatting import Table, short, with_error
from mlmf_hpc.report.tables import Block


def parameters(values: dict[str, float], errors: dict[str, float | None]) -> Table:
    rows = [[name, short(value, 6), short(errors[name])] for name, value in values.items()]
    return Table(["Parameter", "Value", "Std. error"], rows)


def of_storms(storms: Storms) -> list[Block]:
    rate = ""
    if storms.events_per_year:
        rate = f"{short(storms.events_per_year)} a year, or {short(storms.mean_days_between)} days apart on average"
    return [f"{storms.count:,} events: {storms.description}", rate]


def of_tail(fit: TailFit) -> list[Block]:
    heading = f"{fit.distribution.upper()} of {fit.count:,} values"
    if fit.threshold is not None:
        heading += f" above {fit.threshold:g}"
    if fit.events_per_year:
        heading += f", {short(fit.events_per_year)} a year"
    heading += f" ({fit.events}); nllh {fit.nllh:.4f}"
    levels = [[f"{level.period:,.10g}", with_error(level.value, level.ci95)] for level in fit.return_levels]
    values = {name: getattr(fit, name) for name in fit.standard_errors}
    return [
        heading,
        parameters(values, fit.standard_errors),
        Table(["Years", "Return level (95% interval)"], levels, words=()),
    ]


def of_dependence(fit: DependenceFit) -> list[Block]:
    return [
        f"{fit.family} copula of {fit.count:,} pairs ({fit.events})",
        parameters(fit.parameters, fit.standard_errors),
        f"Deviance {fit.deviance:.3f}, AIC {fit.aic:.3f}; the data's Kendall's tau is {fit.kendall_tau:.3f}",
    ]


def _named(name: str, blocks: list[Block]) -> list[Block]:
    heading, *rest = blocks
    return [f"{name}: {heading}", *rest]


def of_joint(fit: JointFit) -> list[Block]:
    blocks: list[Block] = []
    for name, margin in fit.margins.items():
        blocks += _named(name, of_tail(margin))
    for name, pair in fit.dependence.items():
        blocks += _named(name, of_dependence(pair))
    return [
        *blocks,
        f'Wrote {fit.file}, with events_per_year = {fit.events_per_year:.4g}. To use it: inputs_from = "{fit.file}"',
    ]


def of_joint_answers(answers: JointAnswers) -> list[Block]:
    blocks: list[Block] = []
    for curve in answers.curves:
        points = zip(*curve["values"].values(), strict=True)
        rows = [[short(value, 4) for value in point] for point in points]
        blocks += [
            f"Exceeded together once in {curve['period']:g} years:",
            Table(list(curve["values"]), rows[::3], words=()),
        ]
    if answers.at:
        for word, period in ("and", answers.and_period), ("or", answers.or_period):
            event = f" {word} ".join(f"{name} > {value:g}" for name, value in answers.at.items())
            blocks.append(f"{event}: once in {short(period, 4)} years")
    written = ""
    if answers.simulation:
        written = f"Wrote {answers.simulation}"
    return [*blocks, written]
