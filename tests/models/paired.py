"""Someone else's model: NMF whose activations hold still for two frames."""

from dataclasses import dataclass
from typing import ClassVar

from tfnmf.models.linear import LinearModel


@dataclass(frozen=True)
class PairedNMF(LinearModel):
    rank: int = 4
    hold: int = 2

    name: ClassVar = "paired"
    axes: ClassVar = {"templates": ("bins", "rank"), "activations": ("rank", "time")}
    extrapolated: ClassVar = ("templates", "activations")

    def atoms(self, factors):
        return factors["templates"].mT

    def start(self, start):
        templates = start.impose("templates", start.spectra(self.rank))
        gains = start.even_gains(templates.mT)
        return self.levelled({"templates": templates, "activations": gains}, start)

    def step(self, factors, data, rule):
        def pooled(x):
            by_run = (x * data.valid).unflatten(-1, (-1, self.hold)).sum(-1)
            return by_run.repeat_interleave(self.hold, -1)

        sums = map(pooled, data.gain_sums(*self.terms(factors, data)))
        activations = rule.update("activations", factors["activations"], *sums)
        return self.updated_templates(factors | {"activations": activations}, data, rule)
