"""One-to-one matches between predictions and targets, and which of them are more than look-alikes.

Every row has near neighbours on the other side, partner or not. But partners leave fewer rows unmatched, and
beat their rivals by wider margins. How look-alikes fare is measured on decoys: halves of the sides that share
no match.
"""

import numpy as np
import torch
from scipy.sparse import coo_array, eye_array, hstack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from torch import Tensor

from hippa.matching.neighbours import Neighbours, cosine_distances, distance_ratios, margins, nearest

# A match must be among this many nearest of its source or of its target, which keeps the graph sparse.
CANDIDATES = 6
# The share of look-alikes among the named rows, as the decoys estimate it. On real embeddings the true share
# is about half of that, since a decoy has only half the rivals.
FALSE_DISCOVERIES = 0.3
# No row is named unless the matches that beat their rivals outnumber the decoys that do by this factor.
CLEAR_EXCESS = 1.25
MIN_NAMED = 20  # Even sides that share nothing have a few close look-alikes.


class Assignment:
    """The one-to-one matching in which the pairs are nearest, each relative to its rows' other candidates.

    Predictions and targets are unit rows. `rows` has the matched sources, and `matches` their targets.
    """

    def __init__(self, predictions: Tensor, targets: Tensor, generator: torch.Generator) -> None:
        self._predictions, self._targets, self._generator = predictions, targets, generator
        self._forward = nearest(predictions, targets, CANDIDATES, generator)
        self._backward = nearest(targets, predictions, CANDIDATES, generator)
        self.rows, self.matches = _heaviest_matching(self._forward, self._backward)

    def is_candidate(self, row: int, match: int) -> bool:
        """Whether either is among the other's nearest."""
        return match in self._forward.rows[row] or row in self._backward.rows[match]

    def margins(self, rows: Tensor, matches: Tensor) -> Tensor:
        """How much nearer each match is than its best rivals."""
        rivals = (_best_rival(self._forward, rows, matches) + _best_rival(self._backward, matches, rows)) / 2
        cosines = torch.linalg.vecdot(self._predictions[rows], self._targets[matches])
        return margins(distance_ratios(cosines, rivals))

    def discoveries(self) -> tuple[Tensor, Tensor]:
        """The rows and matches of the widest margins, down to where too many would be look-alikes."""
        decoys, smaller_side = self._decoys(), min(len(self._predictions), len(self._targets))
        widths, order = self.margins(self.rows, self.matches).sort(descending=True)
        decoy_margins = decoys.margins(decoys.rows, decoys.matches).sort().values
        scale = smaller_side / min(len(decoys._predictions), len(decoys._targets))
        # Rows with no partner are often left unmatched, so the unmatched ones tell how many there are.
        unmatched, unmatched_decoys = smaller_side - len(self.rows), smaller_side - scale * len(decoys.rows)
        lonely_share = min((unmatched + 1) / max(unmatched_decoys, 1), 1)
        wider_decoys = len(decoy_margins) - torch.searchsorted(decoy_margins, widths) + 1
        by_chance = lonely_share * scale * wider_decoys
        passing = (by_chance <= FALSE_DISCOVERIES * torch.arange(1, len(widths) + 1)).nonzero()
        count = int(passing.max()) + 1 if len(passing) else 0
        has_excess = (widths > 0).sum() >= CLEAR_EXCESS * scale * (decoy_margins > 0).sum()
        named = order[: count if has_excess and count >= MIN_NAMED else 0]
        return self.rows[named], self.matches[named]

    def _decoys(self) -> "Assignment":
        def half_of(count: int) -> Tensor:
            return torch.randperm(count, generator=self._generator) % 2 == 0

        keeps_source, keeps_target = half_of(len(self._predictions)), half_of(len(self._targets))
        keeps_source[self.rows] = half_of(len(self.rows))
        keeps_target[self.matches] = ~keeps_source[self.rows]
        return Assignment(self._predictions[keeps_source], self._targets[keeps_target], self._generator)


def _heaviest_matching(forward: Neighbours, backward: Neighbours) -> tuple[Tensor, Tensor]:
    """An edge weighs the logarithm of how much nearer its ends are than their last candidates."""
    sources, targets = len(forward.rows), len(backward.rows)
    rows = torch.cat(
        [torch.arange(sources).repeat_interleave(forward.rows.shape[1]), backward.rows.flatten()]
    )
    columns = torch.cat(
        [forward.rows.flatten(), torch.arange(targets).repeat_interleave(backward.rows.shape[1])]
    )
    distances = cosine_distances(torch.cat([forward.cosines.flatten(), backward.cosines.flatten()]))
    last_forward, last_backward = forward.cosines[rows, -1], backward.cosines[columns, -1]
    reach = (cosine_distances(last_forward) * cosine_distances(last_backward)).sqrt()
    weights = (reach / distances).log().numpy()
    _, kept = np.unique(rows * targets + columns, return_index=True)
    kept = kept[weights[kept] > 0]
    # Each source may also go to a column of its own, which stands for no match. SciPy needs weights above 0.
    edges = coo_array(
        (1 + weights[kept], (rows[kept].numpy(), columns[kept].numpy())), shape=(sources, targets)
    )
    graph = hstack([edges, eye_array(sources)], format="csr")
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    matched, matches = min_weight_full_bipartite_matching(graph, maximize=True)
    is_real = matches < targets
    return torch.from_numpy(matched[is_real]).long(), torch.from_numpy(matches[is_real]).long()


def _best_rival(found: Neighbours, queries: Tensor, matches: Tensor) -> Tensor:
    """The cosine of each query's nearest row, or of its second if the nearest is its match."""
    return found.cosines[queries, (found.rows[queries, 0] == matches).long()]
