"""A book's pools, groups and guarantees, and how they join a sampler of independent names."""

from dataclasses import dataclass, replace

import numpy as np

from ...credit.lgd import BetaLgd, LgdLaw
from ...credit.obligors import Obligors
from ...credit.ties import groups_of, guarantees_of
from ...notes import Notes
from ...numerics.arrays import Bools, Floats
from ..engine import Sampler
from ..hazards import Hazards
from ..severity import Severity
from .covers import Covers
from .defaults import default_sources
from .moves import Revaluation, move_sources
from .sampler import TiedSampler


@dataclass(frozen=True)
class Ties:
    obligors: Obligors
    hazards: Hazards  # with the accounts of pools and the groups
    covers: Covers | None
    warnings: Notes

    @classmethod
    def of(cls, obligors: Obligors, hazards: Hazards, lgd: Floats, law: BetaLgd | LgdLaw | None) -> "Ties":
        """`lgd` is each loan's mean."""
        (group, about_groups), (guarantees, about_guarantees) = groups_of(obligors), guarantees_of(obligors)
        if (obligors.accounts > 1).any():
            hazards = replace(hazards, accounts=obligors.accounts[hazards.owner])
        if group is not None:
            correlation = obligors.book.rules.group_correlation or 0.0
            hazards = replace(hazards, group=group[hazards.owner], group_correlation=correlation)
        covers = None if guarantees is None else Covers.of(guarantees, obligors, hazards, lgd, law)
        return cls(obligors, hazards, covers, (*about_groups, *about_guarantees))

    @property
    def unguaranteed(self) -> Floats:
        """Each loan's exposure to its borrower alone."""
        ead = self.obligors.book.numbers("ead")
        return ead if self.covers is None else ead - self.covers.guarantees.amount

    @property
    def drawn_apart(self) -> Bools:
        """The performing pools and members of groups."""
        hazards, apart = self.hazards, self.obligors.accounts > 1
        if hazards.group is not None:
            apart[hazards.owner[hazards.group >= 0]] = True
        return apart & ~self.obligors.in_default

    @property
    def joint(self) -> Bools:
        return self.drawn_apart | (self.covers is not None and self.covers.is_party)

    @property
    def assumptions(self) -> list[str]:
        accounts, group, found = self.obligors.accounts, self.hazards.group, []
        if (pools := accounts > 1).any():
            found.append(
                f"{pools.sum():,} pool(s) hold {accounts[pools].sum():,.0f} equal accounts, which are "
                "independent given the factors."
            )
        if group is not None:
            found.append(
                f"{(group >= 0).sum():,} obligors in {len(np.unique(group[group >= 0])):,} group(s) have a "
                f"correlation of {self.hazards.group_correlation:g} between their own risks."
            )
        if self.covers is not None:
            found.append(
                f"The guaranteed amounts of {(self.covers.guarantees.cover >= 0).sum():,} loan(s) are lost "
                "only if the guarantor defaults too."
            )
        return found

    def with_covers(self, expected: Floats) -> Floats:
        """The obligors' expected losses, followed by the covers'."""
        return expected if self.covers is None else np.append(expected, self.covers.expected)

    def sampler(self, base: Sampler, severity: Severity, revaluation: Revaluation | None = None) -> Sampler:
        """`base` leaves out those `drawn_apart`. In migration mode it moves every obligor."""
        hazards, accounts, joint = self.hazards, self.obligors.accounts, self.joint
        if not (joint.any() or self.covers):
            return base
        if revaluation is None:
            sources = default_sources(hazards, self.obligors.in_default)
            return TiedSampler(base, hazards.factors, sources, severity, accounts, self.covers)
        sources = move_sources(hazards, revaluation, joint)
        return TiedSampler(
            base, hazards.factors, sources, severity, accounts, self.covers, (~joint).astype(np.float64)
        )
