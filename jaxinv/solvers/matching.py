"""Maximum matchings and minimum vertex covers of bipartite graphs."""

import numpy as np
import scipy.sparse
from jaxtyping import Int

Ends = Int[np.ndarray, " edges"]


def matched_rows(rows: Ends, columns: Ends, shape: tuple[int, int]) -> Int[np.ndarray, " columns"]:
    """A maximum matching: each column's row, or -1 if it has none.

    This is a maximum flow by Dinic's method. SciPy's `maximum_bipartite_matching` can take
    exponential time, as it does on a grid's matrix whose rows are shuffled.
    """
    from scipy.sparse.csgraph import maximum_flow

    height, width = shape
    source, sink = height + width, height + width + 1
    tails = np.concatenate(
        [np.full(height, source), rows, height + np.arange(width)], dtype=np.int32
    )
    heads = np.concatenate(
        [np.arange(height), height + columns, np.full(width, sink)], dtype=np.int32
    )
    network = scipy.sparse.csr_array(
        (np.ones(len(tails), np.int32), (tails, heads)), (sink + 1,) * 2
    )
    flow = scipy.sparse.coo_array(maximum_flow(network, source, sink, method="dinic").flow)
    is_matched, partners = (flow.data > 0) & (flow.row < height), np.full(width, -1, np.int32)
    partners[flow.col[is_matched] - height] = flow.row[is_matched]
    return partners


def vertex_cover(firsts: Ends, seconds: Ends) -> Int[np.ndarray, " vertices"]:
    """The fewest vertices that touch every edge, by Kőnig's theorem. A tie goes to `firsts`."""
    from scipy.sparse.csgraph import breadth_first_order

    (firsts, rows), (seconds, columns) = (
        np.unique(e, return_inverse=True) for e in (firsts, seconds)
    )
    count = len(firsts)
    partners = matched_rows(rows, columns, (count, len(seconds)))
    # Alternating paths lead from the unmatched first ends, which an extra vertex joins, across any
    # edge and back along the matching.
    unmatched, is_matched = np.setdiff1d(np.arange(count), partners), partners[columns] >= 0
    tails = np.append(rows[is_matched], np.full(len(unmatched), count))
    heads = np.append(partners[columns[is_matched]], unmatched)
    paths = scipy.sparse.csr_array((np.ones(len(tails)), (tails, heads)), (count + 1,) * 2)
    is_reached = np.zeros(count + 1, bool)
    is_reached[breadth_first_order(paths, count, return_predecessors=False)] = True
    return np.append(firsts[~is_reached[:count]], seconds[columns[is_reached[rows]]])
