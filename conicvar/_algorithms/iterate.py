"""What every algorithm hands over."""

from dataclasses import dataclass

from conicvar._certificates.bounds import Evidence
from conicvar._certificates.repair import Candidate


@dataclass(frozen=True)
class Iterate:
    """An algorithm's answer, in the units of the problem and not yet verified."""

    candidate: Candidate
    evidence: Evidence
