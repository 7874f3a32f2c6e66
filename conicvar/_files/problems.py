"""Problem files: TOML in, a design with its prior and options out."""

import contextlib
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from conicvar._claims.problem import Problem
from conicvar._design.design import Design
from conicvar._design.priors import Point
from conicvar._files.schema.matrices import build_matrix
from conicvar._files.schema.problem import FORMAT, ProblemFile
from conicvar._programs.criteria.registry import CRITERIA
from conicvar._support.disk import read_text
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice, suggest

_EXPECTED = {
    "int_type": "it must be a whole number, without quotes",
    "float_type": "it must be a number, without quotes",
    "string_type": "it must be text in quotes",
    "bool_type": "it must be true or false",
    "list_type": "it must be an array, such as [a, b] or several [[tables]]",
    **dict.fromkeys(
        ("dict_type", "model_type", "model_attributes_type"),
        'it must be a table, such as { kind = "..." }',
    ),
}


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read and validate a TOML problem file. Files that it names are found beside it.

    Args:
        path: The TOML file. ``conicvar example`` prints some to start from.

    Returns:
        The design, with its prior, side constraints and estimators.

    Raises:
        ConicVarError: If the file cannot be read. The message names the key that is wrong.

    Examples:
        >>> import pathlib
        >>> text = 'format = 1\\nrows.n = 4\\nmeans = "zero"\\ncone = "iid"\\nweights = "ones"'
        >>> _ = pathlib.Path("mine.toml").write_text(text)
        >>> cv.load_problem("mine.toml").design.size
        4
    """
    path = Path(path)
    spec = _validated(path)

    @contextlib.contextmanager
    def table(name: str) -> Iterator[None]:
        try:
            yield
        except ConicVarError as error:
            raise type(error)(f"{path}: {name}: {error}") from None

    regression = spec.regression
    with table("regression"):
        estimate = None if regression is None else regression.build(path.parent)
    with table("rows"):
        context = spec.context(path.parent, estimate)
    if regression is not None and estimate is not None:
        design = estimate.design(regression.means)
        context = replace(context, weights=design.weights)
    else:
        assert spec.means is not None
        with table("weights"):
            context = replace(context, weights=build_matrix(spec.weights, context))
        with table("means"):
            means = spec.means.build(context)
        with table("cone"):
            cone = reduce(add, (part.build(context) for part in spec.cone))
        with table("design"):
            design = Design(means, cone, context.weights)
    with table("criterion"):
        criterion = spec.criterion and as_choice(spec.criterion.lower(), "criterion", CRITERIA)
    with table("prior"):
        prior = None if spec.prior is None else spec.prior.build(context)
    with table("safeguard"):
        safeguard = tuple(guard.build(context) for guard in spec.safeguard)
    with table("constraints"):
        constraints = spec.constraints.build(context)
    estimators = {}
    for name, terms in spec.estimators.items():
        with table(f"estimators.{name}"):
            estimators[name] = build_matrix(terms, context)
    if constraints.get("coverage"):
        criterion = criterion or "level"
    if estimate is not None:
        criterion, prior = criterion or "mse", prior or Point(sigma=1.0)
        estimators = estimators or estimate.usual_estimators()
    estimators = estimators or {"plug_in": design.weights}
    title = spec.title or path.stem
    return Problem(
        title,
        design,
        criterion,
        prior,
        constraints,
        estimators,
        spec.theory,
        safeguard,
        context.ids,
        None if spec.interval is None else spec.interval.model_dump(),
    )


def _validated(path: Path) -> ProblemFile:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConicVarError(f"{path} is not valid TOML: {error}") from None
    version = document.get("format")
    if isinstance(version, int) and version != FORMAT:
        raise ConicVarError(
            f"{path} has format {version!r}, but this release of conicvar reads format {FORMAT}"
        )
    try:
        return ProblemFile.model_validate(document)
    except ValidationError as error:
        faults = dict.fromkeys(_describe(fault, document) for fault in error.errors())
        raise ConicVarError(f"{path}: " + "\n  ".join(list(faults)[:5])) from None


def _describe(fault: Mapping[str, Any], document: Any) -> str:
    """One of pydantic's errors in the file's own terms, without the steps that short forms add."""
    keys = []
    for step in fault["loc"]:
        if (isinstance(document, dict) and step in document) or (
            isinstance(document, list) and isinstance(step, int) and step < len(document)
        ):
            keys.append(str(step))
            document = document[step]
    details = fault.get("ctx", {})
    if fault["type"] == "missing":
        key = fault["loc"][-1]
        message = f"the key {key!r} is missing" + (
            f"; add 'format = {FORMAT}'" if key == "format" else ""
        )
    elif fault["type"] == "union_tag_invalid":
        kinds = details["expected_tags"].replace("'", "").split(", ")
        message = f"unknown kind {details['tag']!r}. {suggest(details['tag'], kinds)}"
    elif fault["type"] == "union_tag_not_found":
        near = [key for key in fault["input"] if suggest(key, ["kind"]).startswith("Did")]
        message = (
            f"unknown key {near[0]!r}. Did you mean 'kind'?"
            if near
            else "the key 'kind' is missing"
        )
    else:
        expected = _EXPECTED.get(fault["type"], fault["msg"].replace("Input should", "it must"))
        message = str(details.get("error", f"{expected}, not {_in_toml(fault['input']):.60}"))
    return f"{'.'.join(keys)}: {message}" if keys else message


def _in_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_in_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_in_toml, value[:20]))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def require_prior(problem: Problem, criterion: str | None) -> None:
    """Say in the file's own terms what `solve` would say in Python's."""
    kind = CRITERIA.get(criterion or problem.criterion or "")
    if kind is not None and kind.needs_prior and problem.prior is None:
        example = '"gaussian", sigma = 1.0, mean_cov = 1.0'
        if kind.is_over_a_family:
            example = '"family", sigma = [1.0], mean_cov = [1.0], factor = 3'
        raise ConicVarError(
            f"the {kind.name} criterion needs a prior. Add a line above the file's first [table], "
            f"such as prior = {{ kind = {example} }}"
        )
