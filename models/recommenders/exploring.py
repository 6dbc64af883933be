"""The ranker's second softmax when scoring: over a whole catalogue, or over users' shortlists."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from models.data.queries import Queries
from models.features.corpus import Corpus
from models.features.explore import ExploreCandidates, explore_features
from models.features.neighbours import Votes
from models.features.ranker_inputs import PlaceInputs
from models.features.retrieval import SHORTLIST, Retriever
from models.features.revisit import RevisitCandidates
from models.nn.ranker import Ranker
from models.nn.tensors import to_device
from models.recommenders.scores import blocks


@dataclass(frozen=True)
class Explorer:
    """Scores every place of a catalogue, as it stood at one cutoff."""

    corpus: Corpus
    ranker: Ranker
    cutoff: int
    places: PlaceInputs  # [1, catalogue]
    vectors: Tensor  # [1, catalogue, size]

    @cached_property
    def shared(self) -> np.ndarray:
        """The places that are scored for every query."""
        return self.places.candidates.place[0].astype(np.int64)

    def log_probabilities(
        self, queries: Queries, context: Tensor, revisits: RevisitCandidates
    ) -> Iterator[tuple[np.ndarray, Tensor, np.ndarray]]:
        """Yield blocks: the positions of queries, their scores, and each one's shortlist.

        The scores' columns are the `shared` places, then the shortlist.
        """
        histories = self.corpus.histories
        device = context.device
        # Each place of a shortlist brings its own vector, so fewer fit into the processor's cache.
        for block in blocks(np.arange(len(queries)), len(self.shared) or 3 * SHORTLIST):
            # Queries after one step share their features, so they go side by side in one row.
            step, first, row, count = np.unique(
                queries.step[block], return_index=True, return_inverse=True, return_counts=True
            )
            asking = block[first[:, None] + np.minimum(np.arange(count.max()), count[:, None] - 1)]
            query = block[first]
            cutoff = np.full(len(step), self.cutoff)
            votes = self.corpus.place_stats.graph.votes(histories, revisits, query, step, cutoff)
            candidates, vectors, shortlist = self._candidates(revisits, query, step, votes)
            features = explore_features(
                histories.places, revisits, query, histories.place[step], candidates, votes
            )
            new = self.ranker.explore_logits(context[to_device(asking, device)], vectors, features)
            new = new.flatten(0, 1)
            if len(new) > len(block):
                new = new[to_device(row * count.max() + np.arange(len(block)) - first[row], device)]
            torch.log_softmax(new, 1, out=new)
            # A user who has been everywhere has a row of -inf, whose softmax is NaN.
            new[new[:, :1].isnan().any(1)] = -torch.inf
            yield block, new[:, : len(self.shared) + shortlist.shape[1]], shortlist[row]

    def _candidates(
        self, revisits: RevisitCandidates, query: np.ndarray, step: np.ndarray, votes: Votes
    ) -> tuple[ExploreCandidates, Tensor, np.ndarray]:
        """All that take part in the softmax, their vectors, and [query, any] the shortlists."""
        return self.places.candidates, self.vectors, np.empty((len(query), 0), np.int64)


@dataclass(frozen=True)
class ShortlistExplorer(Explorer):
    """Scores only the places that retrieval finds for each user."""

    retriever: Retriever

    @cached_property
    def shared(self) -> np.ndarray:
        return np.empty(0, np.int64)

    def _candidates(
        self, revisits: RevisitCandidates, query: np.ndarray, step: np.ndarray, votes: Votes
    ) -> tuple[ExploreCandidates, Tensor, np.ndarray]:
        histories = self.corpus.histories
        whole = self.places.candidates
        found = self.retriever.shortlists(histories, revisits, query, step, votes)
        place = whole.place[0][found.column]
        prior = whole.prior[0][found.column] + found.log_weight
        vectors = self.vectors[0].index_select(
            0, to_device(found.column.ravel(), self.vectors.device)
        )
        candidates = ExploreCandidates.of(histories.places, place, prior)
        return candidates, vectors.view(*place.shape, -1), place[:, :SHORTLIST].astype(np.int64)


class KeptExplorer:
    """The explorer that was last made, for the next group of users of the same night.

    Describing a catalogue of millions of places takes seconds and a gigabyte. It holds only while
    the model's weights do not change.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: Explorer | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy for another process is empty."""
        return KeptExplorer, ()

    def get(
        self, corpus: Corpus, catalogue: np.ndarray, cutoff: int, make: Callable[[], Explorer]
    ) -> Explorer:
        """The kept explorer for these users if it has the same places, or else a new one."""
        with self._lock:
            if self._kept is None or not _describes(self._kept, corpus, catalogue, cutoff):
                self._kept = None  # This frees its memory first.
                self._kept = make()
            return replace(self._kept, corpus=corpus)


def _describes(explorer: Explorer, corpus: Corpus, catalogue: np.ndarray, cutoff: int) -> bool:
    return (
        explorer.cutoff == cutoff
        and explorer.corpus.place_stats is corpus.place_stats
        and explorer.corpus.histories.places is corpus.histories.places
        and np.array_equal(explorer.places.candidates.place[0], catalogue)
    )
