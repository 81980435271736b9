"""Potts fields by enumeration and by transfer matrix, without geomrf."""

import itertools

import numpy as np
from scipy.special import logsumexp


def all_maps(n_sites, n_classes):
    return np.array(list(itertools.product(range(n_classes), repeat=n_sites)), np.int8)


def statistics(maps, n_classes, matrix, weights):
    """For each map, the sums of the columns over each class but the first, then the agreeing pairs."""
    sums = [(maps == k) @ matrix for k in range(1, n_classes)]
    pairs = [
        sum(one[i, j] * (maps[:, i] == maps[:, j]) for i, j in np.argwhere(np.triu(one))) for one in weights
    ]
    return np.column_stack([*sums, *pairs])


def distribution(maps, field, weights):
    """The probability of each map and the log normalising constant. ``weights`` include beta."""
    logs = field[maps, np.arange(maps.shape[1])].sum(axis=1) + statistics(maps, 1, None, [weights])[:, 0]
    return np.exp(logs - logsumexp(logs)), logsumexp(logs)


def marginals(maps, chances, n_classes):
    return np.array([chances @ (maps == k) for k in range(n_classes)])


def strip_log_constant(rows, columns, alpha, beta):
    """That of a rook grid, adding one cell at a time to a table over the last ``rows`` cells."""
    n_classes = len(alpha)
    bond = np.exp(beta * np.eye(n_classes))
    table, total = np.ones((n_classes,) * rows) / n_classes**rows, 0.0
    for column, row in itertools.product(range(columns), range(rows)):
        table = np.tensordot(table, (bond if column else np.ones_like(bond)) * np.exp(alpha), (0, 0))
        table = table * bond if row else table
        total += np.log(table.sum())
        table /= table.sum()
    return total
