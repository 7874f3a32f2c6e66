"""The public data sets in the folder that CONICVAR_DATA names."""

import os
from pathlib import Path

import pandas as pd


def public(name):
    path = Path(os.environ["CONICVAR_DATA"], name)
    return pd.read_stata(path) if name.endswith(".dta") else pd.read_csv(path)
