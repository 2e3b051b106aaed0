"""The text and tables that `mlmf fit bivariate` and `mlmf fit mean` print."""

from mlmf_hpc.extremes.series_mean import Mean
from mlmf_hpc.fitting.paired_fits import Chance, HelpedChance, PairedMaxima, PairedMean
from mlmf_hpc.formatting import Table, interval, short, to_error
from mlmf_hpc.report.fit_tables import parameters
from mlmf_hpc.report.tables import Block


def _chance(chance: Chance | HelpedChance) -> str:
    return f"{short(chance.probability)} ({short(chance.ci95[0], 2)} to {short(chance.ci95[1], 2)})"


def _exceedance_row(chance: HelpedChance) -> list[str]:
    helps = "yes" if chance.helps else "no"
    return [f"{chance.threshold:g}", _chance(chance), _chance(chance.baseline), f"{chance.error_ratio:.2f}", helps]


def of_maxima(fit: PairedMaxima) -> list[Block]:
    expensive, cheap = fit.margins
    values: dict[str, float] = {}
    errors: dict[str, float | None] = {}
    for name, margin in fit.margins.items():
        for key, error in margin.standard_errors.items():
            values[f"{name}: {key}"] = getattr(margin, key)
            errors[f"{name}: {key}"] = error
    counts = " and ".join(f"{margin.count:,} of {name}" for name, margin in fit.margins.items())
    blocks: list[Block] = [
        f"Bivariate GEV, {fit.model}: {fit.pairs:,} pairs among {counts} ({fit.events})",
        parameters(values | fit.parameters, errors | fit.standard_errors),
        f"Deviance {fit.deviance:.3f}, AIC {fit.aic:.3f}, tail dependence {fit.tail_dependence:.3f}",
    ]
    if fit.exceedance:
        rows = [_exceedance_row(chance) for chance in fit.exceedance]
        blocks += [
            f"\nThe chance that a block's maximum of {expensive} exceeds a level, with 95% intervals:",
            Table(["Level", "Multifidelity", "Baseline", "Error ratio", f"{cheap} helps"], rows, words=()),
        ]
    return blocks


def _mean_row(name: str, estimate: Mean | PairedMean) -> list[str]:
    error = estimate.standard_error
    return [name, to_error(estimate.mean, error), short(error, 2), interval(estimate.ci95)]


def of_mean(fit: PairedMean) -> list[Block]:
    of_signal, of_difference = fit.long_run_variance.values()
    verdict = "beats" if fit.helps else "does not beat"
    return [
        f"Mean of {fit.pairs:,} expensive values, with {fit.count:,} cheap ones",
        Table(
            ["Estimate", "Mean", "Std. error", "95% interval"],
            [_mean_row("Multifidelity", fit), _mean_row("Baseline", fit.baseline)],
        ),
        f"Long-run variance: {short(of_signal)} of the expensive signal, {short(of_difference)} of the difference.",
        f"The multifidelity mean {verdict} the expensive signal alone.",
    ]
