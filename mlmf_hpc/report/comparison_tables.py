"""A comparison of alternatives, in sentences and tables."""

from mlmf_hpc.analysis.comparing.documents import Comparison, Comparisons, Ordering, Ranking, TailDifference
from mlmf_hpc.documents import Value
from mlmf_hpc.formatting import Table, counted, in_words, in_words_with_error, interval, short, to_error, with_error


def _amount(value: Value | None) -> str:
    if value is None or value.value is None:
        return ""
    return in_words_with_error(value.value, value.ci95)


def when(ranking: Ranking) -> str:
    if len(ranking.scenarios) > 1:
        return f"from {ranking.scenarios[0]} to {ranking.scenarios[-1]}"
    return "".join(f"in {scenario}" for scenario in ranking.scenarios)


def decision(compared: Comparisons) -> list[str]:
    """For each ranking: which option is best, and how sure that is."""
    return [_decision(compared, ranking) for ranking in compared.rankings]


def _decision(compared: Comparisons, ranking: Ranking) -> str:
    best = ranking.options[0]
    baseline = compared.comparisons[0].baseline
    units = f" {compared.units}" if compared.units else ""
    period = " ".join(filter(None, [f"Over {counted(compared.years, 'year')}", when(ranking)]))
    opening = f"{period}, discounted at {100 * compared.discount:g}% a year,"
    if not compared.has_costs:
        sentence = f"{opening} {best.option} leaves the least {compared.damage}"
        if best.option != baseline:
            sentence += f": it avoids {_amount(best.benefit)}{units} against {baseline}"
    elif best.option == baseline:
        sentence = f"{opening} no option pays for itself, and {baseline} is best"
    else:
        sentence = f"{opening} {best.option} is best, with a net benefit of {_amount(best.net_benefit)}{units}"
        sentence += f" against {baseline}"
    of_best = [ordering for ordering in ranking.orderings if ordering.better == best.option]
    tied = [ordering.worse for ordering in of_best if ordering.settled and not ordering.lead.value]
    rivals = [ordering.worse for ordering in of_best if not ordering.settled]
    if tied:
        sentence += f". It ties with {' and '.join(tied)}"
    if rivals:
        return f"{sentence}. That is not settled: {' or '.join(rivals)} may be better."
    return f"{sentence}. The runs have settled that."


def standings(compared: Comparisons, ranking: Ranking) -> Table:
    rows = []
    for rank, standing in enumerate(ranking.options, 1):
        row = [str(rank), standing.option, _amount(standing.benefit)]
        if compared.has_costs:
            row += [in_words(standing.cost), _amount(standing.net_benefit), _amount(standing.benefit_cost_ratio)]
        rows.append(row)
    headers = ["Rank", "Option", "Benefit", "Cost", "Net benefit", "Benefit / cost"]
    return Table(headers[: len(rows[0])], rows, words=(1,))


def _verdict(ordering: Ordering) -> str:
    if ordering.settled:
        return "yes" if ordering.lead.value else "a tie"
    if ordering.lead.ci95 == (ordering.lead.value, ordering.lead.value):
        return "no: their damage has not differed in any run"
    if ordering.runs_to_settle is None:
        return "no, and more runs would not settle it"
    hours = short(ordering.core_hours_to_settle, 2)
    return f"no: about {in_words(ordering.runs_to_settle, 2)} more runs, {hours} core-hours"


def orderings(ranking: Ranking) -> Table:
    rows = [[f"{each.better} over {each.worse}", _amount(each.lead), _verdict(each)] for each in ranking.orderings]
    return Table(["Ordering", "Lead", "Settled"], rows, words=(0, 2))


def _which(comparison: Comparison) -> list[str]:
    return [comparison.option or "", comparison.scenario or ""]


def avoided(compared: Comparisons) -> Table:
    rows = [[*_which(each), _amount(each.avoided_damage)] for each in compared.comparisons if each.avoided_damage]
    heading = f"{compared.damage} avoided in a year" + (f" ({compared.units})" if compared.units else "")
    return Table(["Option", "Scenario", heading], rows, words=(0, 1)).without_blank_columns()


def differences(compared: Comparisons) -> Table:
    rows = []
    for comparison in compared.comparisons:
        for name, output in comparison.outputs.items():
            value = to_error(output.difference, output.standard_error)
            figures = [value, short(output.standard_error, 2), interval(output.ci95)]
            rows.append([*_which(comparison), name, output.units or "", *figures])
    heading = f"Mean less {compared.comparisons[0].baseline}"
    headers = ["Option", "Scenario", "Output", "Units", heading, "Std. error", "95% interval"]
    return Table(headers, rows, words=range(4)).without_blank_columns()


def _statistic(name: str, tail: TailDifference) -> str:
    if tail.threshold is not None:
        return f"P({name} > {tail.threshold:.10g})"
    if tail.period is not None:
        return f"{tail.period:,.10g}-year {name}"
    return f"{name} at the quantile {tail.probability:.10g}"


def tails(compared: Comparisons) -> Table:
    rows = []
    for comparison in compared.comparisons:
        for name, output in comparison.outputs.items():
            for tail in *(output.exceedance or ()), *(output.quantiles or ()), *(output.return_levels or ()):
                figure = "not supported" if tail.difference is None else with_error(tail.difference, tail.ci95)
                rows.append([*_which(comparison), _statistic(name, tail), figure])
    headers = ["Option", "Scenario", "Statistic", f"Less {compared.comparisons[0].baseline} (95% interval)"]
    return Table(headers, rows, words=range(3)).without_blank_columns()


def of_rankings(compared: Comparisons) -> list[str | Table]:
    blocks: list[str | Table] = []
    units = f", in {compared.units}" if compared.units else ""
    for ranking in compared.rankings:
        heading = " ".join(filter(None, ["Present values", when(ranking)]))
        blocks += [f"{heading}{units}, with 95% intervals:", standings(compared, ranking), orderings(ranking)]
    return blocks


def of_differences(compared: Comparisons) -> list[str | Table]:
    if not compared.comparisons[0].outputs:
        return ["Every output is a field. `mlmf maps --option NAME --against NAME` writes their differences."]
    return [avoided(compared), differences(compared), tails(compared)]


def of_comparisons(compared: Comparisons) -> list[str | Table]:
    heading = f"{compared.name}: {compared.status}, with {counted(compared.runs, 'run')} in all"
    return [heading, *decision(compared), *of_rankings(compared), *of_differences(compared)]
