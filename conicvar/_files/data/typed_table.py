"""What the readers of typed formats return."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from conicvar._files.data.sources import Source
from conicvar._support.errors import missing_extra


@dataclass(frozen=True)
class TypedTable:
    frame: Any
    #: Value labels, by column.
    meanings: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    #: The table as a formula should see it, if that differs: in Stata a yearly 2000 is 2000.
    variables: Any = None
    #: The columns that hold something other than one value in each row.
    unusable: frozenset[str] = frozenset()


def optional(module: str, source: Source) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(f"a {source.kind} file", "formats") from None
