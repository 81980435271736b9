"""libpysal graphs in and out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from geomrf._errors import DataWarning, InputError, name_some, warn
from geomrf.geometry.graph_ids import graph_labels, locate, missing_ids_error, warn_if_misaligned
from geomrf.geometry.groups import Groups
from geomrf.geometry.lattice import Lattice
from geomrf.geometry.sites import Sites


def is_graph(neighbors: Any) -> bool:
    """Whether an option is a libpysal ``Graph`` or ``W``, without importing libpysal."""
    return any(kind.__module__.startswith("libpysal.") for kind in type(neighbors).__mro__)


def from_graph(graph: Any, sites: Sites, rows: np.ndarray, groups: Groups) -> Lattice:
    """Some ``rows`` with the weights that a ``Graph`` or ``W`` gives to their ids, within their ``groups``."""
    ids, weights = _read(graph)
    labels = graph_labels(ids, sites.index)
    index = labels[rows]
    if (repeated := pd.MultiIndex.from_arrays([groups.codes, index.factorize()[0]]).duplicated()).any():
        raise InputError(
            f"The index of X repeats {name_some(index[repeated].unique())}, so the graph cannot be matched by id. "
            "Give X the graph's ids with set_index, or reset the index and rebuild the graph. If the rows are "
            "separate maps, such as years, set groups=."
        )
    found = locate(ids, index)
    if (found < 0).any():
        raise missing_ids_error(ids, index[found < 0].unique(), sites)
    weights = _symmetric(weights, ids)
    kind = "binary" if np.all(weights[found][:, np.unique(found)].data == 1) else "weighted"

    def of_group(own: np.ndarray) -> Lattice:
        try:
            order = index[own].to_flat_index().argsort()
        except TypeError:
            order = found[own].argsort()
        return Lattice(order, weights[found[own][order]][:, found[own][order]], f"the given graph ({kind})")

    lattice = groups.link(of_group)
    lattice = replace(lattice, positions=rows[lattice.positions])
    warn_if_misaligned(ids, labels, lattice, sites)
    return lattice


def to_graph(lattice: Lattice, index: pd.Index) -> Any:
    """A ``Graph`` of the sites in the input's order. Ids are the index, or positions where that repeats."""
    from libpysal.graph import Graph

    order = np.argsort(lattice.positions)
    rows = lattice.positions[order]
    ids = index.to_flat_index()[rows] if index.is_unique else pd.Index(rows)
    # libpysal marks an island by a weight of zero to itself.
    islands = np.flatnonzero(lattice.degree[order] == 0)
    links = lattice.matrix[order][:, order].tocoo()
    focal, other = (np.concatenate([side, islands]) for side in (links.row, links.col))
    ranked = np.lexsort([other, focal])
    pairs = pd.MultiIndex(
        levels=[ids, ids], codes=[focal[ranked], other[ranked]], names=["focal", "neighbor"]
    )
    weights = np.concatenate([links.data, np.zeros(len(islands))])[ranked]
    return Graph(pd.Series(weights, pairs, name="weight"), is_sorted=True)


def _read(graph: Any) -> tuple[pd.Index, sparse.csr_array]:
    if hasattr(graph, "adjacency"):
        adjacency = graph.adjacency
        focal, other = (adjacency.index.get_level_values(level).to_flat_index() for level in (0, 1))
        ids = focal.append(other).to_flat_index().unique()
        places = ids.get_indexer(focal), ids.get_indexer(other)
        matrix = sparse.csr_array((adjacency.to_numpy(float), places), shape=(len(ids), len(ids)))
    else:
        matrix = sparse.csr_array(graph.sparse, dtype=float, copy=True)
        ids = pd.Index(graph.id_order or range(matrix.shape[0]), tupleize_cols=False)
    matrix.eliminate_zeros()
    return ids, matrix


def _symmetric(matrix: sparse.csr_array, ids: pd.Index) -> sparse.csr_array:
    links = matrix.tocoo()
    if (bad := ~np.isfinite(links.data) | (links.data < 0)).any():
        raise InputError(
            f"The graph has negative or non-finite weights at {name_some(ids[links.row[bad]].unique())}. "
            "Inverse distances between coincident points do that; use binary or kernel weights."
        )
    sums = matrix.sum(axis=1)
    standardised = np.allclose(sums[sums > 0], 1, atol=1e-4) and not np.all(links.data == 1)
    if matrix.diagonal().any():
        warn("The graph makes sites their own neighbours. Those weights are ignored.", DataWarning)
        matrix = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
        matrix.eliminate_zeros()
    if standardised and (recovered := _unstandardise(matrix)) is not None:
        warn(
            "The weights are row-standardised, which defines no joint distribution. The symmetric weights "
            "behind them are used, scaled to a largest weight of one; dependence multiplies their sum.",
            DataWarning,
        )
        matrix = recovered
    if len(lopsided := _asymmetric_rows(matrix)):
        raise InputError(
            f"The weights are not symmetric at {name_some(ids[lopsided])}. A Markov random field exists only if "
            "two sites weigh each other equally. Symmetrise them, with W.symmetrize() or with the sum of the "
            "sparse matrix and its transpose, or use neighbors=geomrf.KNN(k), which is symmetrised."
        )
    return sparse.csr_array((matrix + matrix.T) / 2)


def _asymmetric_rows(matrix: sparse.csr_array) -> np.ndarray:
    excess = (abs(matrix - matrix.T) - 1e-4 * (matrix + matrix.T)).tocoo()
    return np.unique(excess.row[excess.data > 0])


def _unstandardise(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """Find row factors that make the weights symmetric, by following a spanning tree of each component."""
    if not matrix.nnz or len(_asymmetric_rows(matrix.sign())):
        return None
    binary = matrix.sign()
    if np.allclose(matrix.data, np.repeat(matrix.max(axis=1).toarray(), np.diff(matrix.indptr)), rtol=1e-6):
        return binary
    count, labels = connected_components(matrix, directed=False)
    factors = np.ones(len(labels))
    for root in np.unique(labels, return_index=True)[1][np.bincount(labels) > 1]:
        order, parents = breadth_first_order(matrix, root, directed=False)
        children = order[1:]
        ratios = matrix[parents[children], children] / matrix[children, parents[children]]
        for child, ratio in zip(children, ratios, strict=True):
            factors[child] = factors[parents[child]] * ratio
    largest = np.full(count, 1e-300)
    np.maximum.at(largest, labels, factors * matrix.max(axis=1).toarray().ravel())
    recovered = sparse.csr_array(sparse.diags_array(factors / largest[labels]) @ matrix)
    return None if len(_asymmetric_rows(recovered)) else recovered
