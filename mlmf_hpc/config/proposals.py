"""The proposals that are made from an input's own distribution. Any distribution can be a proposal too."""

from mlmf_hpc.config.schema import KeyProblem, Number, Section
from mlmf_hpc.sampling import proposals
from mlmf_hpc.sampling.distributions import Truncated


class TailSpec(Section):
    """The `tail` proposal: the input's own distribution, between `lower` and `upper`."""

    distribution: str
    lower: Number | None = None
    upper: Number | None = None

    def proposal_for(self, nominal: Truncated) -> proposals.Proposal:
        if self.lower is None and self.upper is None:
            raise ValueError("needs lower, the value at which the tail begins")
        return proposals.Tail(nominal, self.lower, self.upper)


class SplitSpec(TailSpec):
    """The `split` proposal: half of the samples follow the input up to `middle`, and half are uniform above it."""

    middle: Number
    upper: Number

    def proposal_for(self, nominal: Truncated) -> proposals.Proposal:
        is_too_low = self.lower is not None and self.middle <= self.lower
        if is_too_low or self.middle >= self.upper:
            raise KeyProblem("middle", f"must lie between lower and upper, not at {self.middle:g}")
        return proposals.Split(nominal, self.lower, self.middle, self.upper)


PROPOSALS: dict[str, type[TailSpec]] = {"tail": TailSpec, "split": SplitSpec}
