"""Optimal conservative variance estimators under dependence and heterogeneous means.

An independent implementation of Luther Yap, "Variance Estimation with Dependence and
Heterogeneous Means". Every name is imported on first use, so that starting up is quick.

Start with `solve` for a design of your own, `check` for somebody's claim, `regress` for standard
errors, or `experiment` for a randomised trial. The examples in the docstrings assume::

    import numpy as np
    import conicvar as cv
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.6.0"

_MODULES = ("cones", "dependence", "means", "plots", "priors", "weights")
_EXPORTS = {
    "_claims.containment": ("Containment", "Undercut", "containment", "undercut"),
    "_claims.identification": ("Impossibility", "impossibility", "unbiased"),
    "_claims.intervals.coverage": ("Coverage", "coverage"),
    "_claims.standings": ("Comparison",),
    "_claims.optimality": (
        "EnlargementCost",
        "Risk",
        "compare",
        "enlargement_cost",
        "risk",
    ),
    "_claims.risk_range": ("RiskRange", "risk_range"),
    "_experiments.experiment": ("Experiment", "experiment"),
    "_experiments.exposures.design": ("ExposureDesign", "exposure_design"),
    "_experiments.exposures.estimates": ("ExposureEffect",),
    "_claims.validity": ("Validity", "check"),
    "_support.errors": (
        "ConicVarError",
        "ConicVarWarning",
        "InfeasibleError",
        "SolverError",
        "TooLargeError",
    ),
    "_files.export": ("export_matrix",),
    "_files.problems": ("load_problem",),
    "_claims.problem": ("Problem",),
    "_regression.coefficient": ("regression_design",),
    "_files.solutions": ("load_solution", "save_solution"),
    "_design.design": ("Design",),
    "_matrices.operators.base": ("Operator",),
    "_matrices.truncation.truncation": ("truncate",),
    "_programs.solve.compiled": ("Program", "compile"),
    "_programs.solve.solution": ("Solution",),
    "_programs.solve.solve": ("solve",),
    "_claims.proofs.optimum": ("prove",),
    "_claims.proofs.proof": ("Proof",),
    "_regression.ols": ("regress",),
    "_regression.results.regression": ("Regression",),
    "_regression.meat": ("meat",),
    "_regression.vcov": ("infer", "vcov"),
    "_regression.concentration": ("concentration",),
    "_regression.simulation.monte_carlo": ("Simulation", "simulate"),
    "_regression.simulation.scenarios": ("FixedMeansScenario", "PanelScenario"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from conicvar import (
        cones as cones,
        dependence as dependence,
        means as means,
        plots as plots,
        priors as priors,
        weights as weights,
    )
    from conicvar._claims.containment import (
        Containment as Containment,
        Undercut as Undercut,
        containment as containment,
        undercut as undercut,
    )
    from conicvar._claims.identification import (
        Impossibility as Impossibility,
        impossibility as impossibility,
        unbiased as unbiased,
    )
    from conicvar._claims.intervals.coverage import Coverage as Coverage, coverage as coverage
    from conicvar._claims.optimality import (
        EnlargementCost as EnlargementCost,
        Risk as Risk,
        compare as compare,
        enlargement_cost as enlargement_cost,
        risk as risk,
    )
    from conicvar._claims.problem import Problem as Problem
    from conicvar._claims.proofs.optimum import prove as prove
    from conicvar._claims.proofs.proof import Proof as Proof
    from conicvar._claims.risk_range import RiskRange as RiskRange, risk_range as risk_range
    from conicvar._claims.standings import Comparison as Comparison
    from conicvar._claims.validity import Validity as Validity, check as check
    from conicvar._design.design import Design as Design
    from conicvar._experiments.experiment import Experiment as Experiment, experiment as experiment
    from conicvar._experiments.exposures.design import (
        ExposureDesign as ExposureDesign,
        exposure_design as exposure_design,
    )
    from conicvar._experiments.exposures.estimates import ExposureEffect as ExposureEffect
    from conicvar._files.export import export_matrix as export_matrix
    from conicvar._files.problems import load_problem as load_problem
    from conicvar._files.solutions import (
        load_solution as load_solution,
        save_solution as save_solution,
    )
    from conicvar._matrices.operators.base import Operator as Operator
    from conicvar._matrices.truncation.truncation import truncate as truncate
    from conicvar._programs.solve.compiled import Program as Program, compile as compile
    from conicvar._programs.solve.solution import Solution as Solution
    from conicvar._programs.solve.solve import solve as solve
    from conicvar._regression.coefficient import regression_design as regression_design
    from conicvar._regression.concentration import concentration as concentration
    from conicvar._regression.meat import meat as meat
    from conicvar._regression.ols import regress as regress
    from conicvar._regression.results.regression import Regression as Regression
    from conicvar._regression.simulation.monte_carlo import (
        Simulation as Simulation,
        simulate as simulate,
    )
    from conicvar._regression.simulation.scenarios import (
        FixedMeansScenario as FixedMeansScenario,
        PanelScenario as PanelScenario,
    )
    from conicvar._regression.vcov import infer as infer, vcov as vcov
    from conicvar._support.errors import (
        ConicVarError as ConicVarError,
        ConicVarWarning as ConicVarWarning,
        InfeasibleError as InfeasibleError,
        SolverError as SolverError,
        TooLargeError as TooLargeError,
    )
else:
    __all__ = sorted([*_MODULES, *_HOMES])

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"conicvar.{name}")
        if name in _HOMES:
            return getattr(import_module(f"conicvar.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'conicvar' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
