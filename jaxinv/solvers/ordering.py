"""Orders of elimination for any sparsity pattern. The kernels order grids themselves."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from jaxinv.linalg.sparse_matrix import Sparsity
from jaxinv.solvers.matching import matched_rows


class MatchedGraph(NamedTuple):
    """A pattern whose rows are exchanged, if elimination would otherwise meet an empty diagonal."""

    rows: Int[np.ndarray, " unknowns"]  # the row that is eliminated with each column
    graph: scipy.sparse.csr_array  # of the exchanged A + Aᵀ, without its diagonal
    has_diagonal: Bool[np.ndarray, " unknowns"]


def matched_graph(sparsity: Sparsity) -> MatchedGraph:
    size, places = sparsity.size, (sparsity.rows, sparsity.columns)
    graph = scipy.sparse.csr_array((np.ones(len(sparsity.rows), bool), places), (size, size))
    rows = np.arange(size, dtype=np.int32)
    if not graph.diagonal().all():
        # In a saddle-point matrix, eliminating its neighbours fills each empty diagonal entry.
        is_saddle_point = not (graph != graph.T).nnz and (graph @ graph.diagonal()).all()
        matched = rows if is_saddle_point else matched_rows(*places, (size, size))
        if (matched >= 0).all():  # Otherwise the matrix is singular, and its solves fail.
            rows, graph = matched, graph[matched]
    upper = scipy.sparse.triu(graph + graph.T, 1)
    return MatchedGraph(rows, scipy.sparse.csr_array(upper + upper.T), graph.diagonal())


def elimination_orders(
    sparsity: Sparsity,
) -> tuple[Int[np.ndarray, " unknowns"], Int[np.ndarray, " unknowns"]]:
    """The rows and the columns, in an order that makes little fill and meets no empty diagonal."""
    rows, graph, has_diagonal = matched_graph(sparsity)
    order = _delayed(_dissected(graph), graph, has_diagonal)
    return rows[order], order


def _dissected(graph: scipy.sparse.csr_array) -> np.ndarray:
    import pymetis

    if not graph.nnz:
        return np.arange(len(graph.indptr) - 1)
    adjacency = (np.asarray(a, pymetis.zero_copy_dtype()) for a in (graph.indptr, graph.indices))
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(*adjacency))[0])


def _delayed(
    order: np.ndarray, graph: scipy.sparse.csr_array, has_diagonal: np.ndarray
) -> np.ndarray:
    """Puts each node with no diagonal, such as a constraint, after the neighbours that fill it."""
    steps, edges = np.argsort(order).astype(float), graph.tocoo()
    filling = ~has_diagonal[edges.row] & has_diagonal[edges.col]
    np.maximum.at(steps, edges.row[filling], steps[edges.col[filling]] + 0.5)
    return np.argsort(steps, kind="stable")
