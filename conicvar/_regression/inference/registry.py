"""The ways of testing by name."""

from conicvar._regression.inference.adjusted import Adjusted
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.normal import Normal
from conicvar._regression.inference.satterthwaite import Satterthwaite
from conicvar._regression.inference.student import Student

INFERENCES: dict[str, type[Inference]] = {
    kind.name: kind for kind in (Normal, Student, Satterthwaite, Adjusted)
}
