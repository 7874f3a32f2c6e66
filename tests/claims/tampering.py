"""Alters a proof in one number at a time."""

import copy
from fractions import Fraction


def leaves(node, path=()):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from leaves(node[key], (*path, key))
    elif isinstance(node, str) and node[-1].isdigit():
        yield path


def altered(record, parts=("claim", "estimator", "evidence")):
    for part in parts:
        for *path, last in leaves(record[part], (part,)):
            node = changed = copy.deepcopy(record)
            for key in path:
                node = node[key]
            node[last] = str(Fraction(node[last]) + 1)
            yield changed
