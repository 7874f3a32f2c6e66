"""What a fit tells its user to do. All of one fit's notes give the same advice."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from conicvar._regression.estimators.base import Estimate
from conicvar._regression.estimators.leaving import method_for
from conicvar._regression.estimators.shortest import Shortest
from conicvar._regression.inference.satterthwaite import Satterthwaite
from conicvar._regression.inference.student import Student
from conicvar._regression.residuals.identification import Hidden
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import preview

#: One level of a category, as formulaic and patsy name it: C(state)[T.Ohio].
_DUMMY = re.compile(r"(?:C\()?`?([^\[\](),:`]+)`?(?:,[^:]*)?\)?\[[^\]]*\]")
#: A category counts as a set of fixed effects if at least this many of its dummies are hidden.
MANY_DUMMIES = 2
_ADJUSTED = "method='et' with inference='adjusted'"
_WAYS_OUT = {
    "period": "Only shocks that hit one period's rows together are out of reach; if you can rule "
    "those out, cluster by unit alone",
    "run of periods": "Use fewer lags if you can defend that, or cluster by unit alone",
    "square": "Use a shorter cutoff if you can defend it",
    "row": "More rows like it are needed",
}
_FINER = "Use finer clusters if you can defend them, or a randomisation test"


@dataclass(frozen=True)
class Advice:
    """For one estimate, and the terms that were found to be not identified in it."""

    estimate: Estimate
    hidden: Sequence[Hidden]
    #: Whether the estimate is short even with a correction for leverage.
    needs_jackknife: bool = False

    @property
    def remedy(self) -> str:
        """The options that would make this fit's tests trustworthy."""
        estimate, sample = self.estimate, self.estimate.sample
        if not sample.fit.has_leverage:
            try:
                return f"inference={Satterthwaite(estimate).name!r}"
            except ConicVarError:
                return f"inference={Student.name!r}"
        if len(self.hidden) > sum(map(len, self._effects.values())):
            return _ADJUSTED
        if estimate.allows_for_leverage and not self.needs_jackknife:
            return "inference='satterthwaite'"
        if (method := method_for(sample, estimate.lags)) == Shortest.name:
            return f"method={method!r}" + f", lags={estimate.lags}" * sample.is_timed
        if not sample.makers.is_within_limits:
            return _ADJUSTED
        method = "hc3" if estimate.linkage.independent else method
        return f"method={method!r} with inference='satterthwaite'"

    def on_hidden_terms(self, *, is_adjusted: bool) -> list[str]:
        """One note for each category that should be absorbed, and for each kind of shock."""
        names, notes = self.estimate.sample.fit.names, []
        for category, terms in self._effects.items():
            notes.append(
                f"the dummies of {category} are not identified, since a shock to one level's rows "
                f"looks just like its dummy. Absorb them, as in 'y ~ x | {category}'; the other "
                f"terms do not change. That concerns {preview(names[h.term] for h in terms)}."
            )
        consequence = "this one may be far too small"
        if self.estimate.allows_for_leverage:
            consequence = "it is given as NaN"
        assumption = "assumes that those rows are as noisy as the rest"
        otherwise = f"Otherwise {_ADJUSTED} {assumption}"
        if is_adjusted and not self.estimate.allows_for_leverage:
            otherwise = f"This fit {assumption}"
        dummies = [hidden for terms in self._effects.values() for hidden in terms]
        others = [hidden for hidden in self.hidden if hidden not in dummies]
        for noun in dict.fromkeys(hidden.noun for hidden in others):
            named = [f"{names[h.term]} ({h.where})" for h in others if h.noun == noun]
            notes.append(
                f"{preview(named)} {'is' if len(named) == 1 else 'are'} not identified: a shock "
                f"within that {noun} cannot be told from the term, so no standard error is "
                f"conservative, and {consequence}. {_WAYS_OUT.get(noun, _FINER)}. {otherwise}."
            )
        return notes

    @property
    def _effects(self) -> dict[str, list[Hidden]]:
        """The hidden terms that are fixed effects written as dummies, by their category.

        The constant goes with them, since it is the effect of the reference level.
        """
        names, found = self.estimate.sample.fit.names, dict[str, list[Hidden]]()
        for hidden in self.hidden:
            if match := _DUMMY.fullmatch(str(names[hidden.term])):
                found.setdefault(match[1], []).append(hidden)
        found = {name: terms for name, terms in found.items() if len(terms) >= MANY_DUMMIES}
        constants = [h for h in self.hidden if names[h.term] in ("Intercept", "const")]
        if found:
            next(iter(found.values())).extend(constants)
        return found
