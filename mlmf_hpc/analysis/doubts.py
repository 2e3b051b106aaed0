"""The doubts about a statistic, in words. Each follows the output's name and the statistic's."""

from mlmf_hpc.inference.statistics.interval import Doubt

HEAVY_WEIGHTS = (
    "is dominated by a few heavy weights, so its interval may be too narrow. Run more samples, or move any hand-made "
    "proposals towards the threshold"
)


def wording(doubt: Doubt, has_emulator: bool) -> str:
    cure = "run more samples"
    borrowed = "what the high-fidelity runs can bound, so it relies on the tail of a cheaper model or level"
    if has_emulator:
        # Its campaign adds few runs for a tighter target.
        cure = 'make it the target, with method = "auto"'
        borrowed = "the runs that check the emulator, so its interval may be too narrow"
    return {
        Doubt.UNSUPPORTED: f"is beyond what the samples can support, so it is not given; {cure}",
        Doubt.UNDRAWN: "lies where the proposals draw nothing, so it is not given; widen them",
        Doubt.BIASED: "depends on inputs that the proposals leave out, so it is biased; widen the proposals",
        Doubt.INCOMPLETE: "lacks what the proposals leave out, which is more than its error; see its bias",
        Doubt.MISSED: (
            "is probably far too low: samples drawn without the proposals exceed the threshold more often, so there is "
            "a way of failing that the proposals hardly draw. The interval's upper end allows for it. "
            "Widen the proposals"
        ),
        Doubt.BORROWED: f"lies beyond {borrowed}; {cure}",
        Doubt.UNBOUNDED: f"lies beyond {borrowed}; {cure}",
        Doubt.RAREST_EVENT: (
            "is just the catalogue's highest value, since no event in it is that rare; add rarer events"
        ),
    }[doubt]
