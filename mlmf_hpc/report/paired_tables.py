"""The text and tables that `mlmf fit bivariate` and `mlmf fit mean` print."""

from mlmf_hpc.extremes.series_mean import Mean
from mlmf_hpc.fitting.paired_fits import Chance, HelpedChance, PairedMaxima, PairedMean
from mlmf_hpc.formatting import Table, interval, short, to_error
from mlmf_hpc.report.fit_tables import parameters
from mlmf_hpc.report.tables import Block


def _chance(chance: Chance | HelpedChance) -> str:
    return f"{short(chance.probability)} ({short(chance.ci95[0], 2)} to {short(chance.ci95[1], 2)})"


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
        rows = [
            [f"{c.threshold:g}", _chance(c), _chance(c.baseline), f"{c.error_ratio:.2f}", "yes" if c.helps else "no"]
            for c in fit.exceedance
        ]
        blocks += [
            f"\nThe chance that a block's maximum of {expensive} exceeds a level, with 95% intervals:",
            Table(["Level", "Multifidelity", "Baseline", "Error ratio", f"{cheap} helps"], rows, words=()),
        ]
    return blocks


def of_mean(fit: PairedMean) -> list[Block]:
    def row(name: str, of: Mean | PairedMean) -> list[str]:
        return [name, to_error(of.mean, of.standard_error), short(of.standard_error, 2), interval(of.ci95)]

    own, difference = map(short, fit.long_run_variance.values())
    verdict = "beats" if fit.helps else "does not beat"
    return [
        f"Mean of {fit.pairs:,} expensive values, with {fit.count:,} cheap ones",
        Table(
            ["Estimate", "Mean", "Std. error", "95% interval"],
            [row("Multifidelity", fit), row("Baseline", fit.baseline)],
        ),
        f"Long-run variance: {own} of the expensive signal, {difference} of the difference.",
        f"The multifidelity mean {verdict} the expensive signal alone.",
    ]
