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
from models.features.retrieval import SHORTLIST, Retriever
from models.features.revisit import RevisitCandidates
from models.nn import to_device
from models.nn.ranker import Ranker
from models.recommenders import blocks


@dataclass(frozen=True)
class Explorer:
    """Scores every place of a catalogue, as it stood at one cutoff."""

    corpus: Corpus
    ranker: Ranker
    cutoff: int
    catalogue: np.ndarray
    prior: np.ndarray  # [catalogue]: the logit that an untrained ranker gives
    vectors: Tensor  # [catalogue, size]

    @property
    def shared(self) -> np.ndarray:
        """The places that are scored for every query."""
        return self.catalogue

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
            asking, row, column = side_by_side(queries.step[block])
            asking = block[asking]
            query = asking[:, 0]
            step = queries.step[query]
            cutoff = np.full(len(step), self.cutoff)
            votes = self.corpus.place_stats.graph.votes(histories, revisits, query, step, cutoff)
            candidates, vectors, shortlist = self._candidates(revisits, query, step, votes)
            features = explore_features(
                histories.places, revisits, query, histories.place[step], candidates, votes
            )
            new = self.ranker.explore_logits(context[to_device(asking, device)], vectors, features)
            new = new.flatten(0, 1)
            if len(new) > len(block):
                new = new[to_device(row * asking.shape[1] + column, device)]
            torch.log_softmax(new, 1, out=new)
            # A user who has been everywhere has a row of -inf, whose softmax is NaN.
            new[new[:, :1].isnan().any(1)] = -torch.inf
            yield block, new[:, : len(self.shared) + shortlist.shape[1]], shortlist[row]

    def _candidates(
        self, revisits: RevisitCandidates, query: np.ndarray, step: np.ndarray, votes: Votes
    ) -> tuple[ExploreCandidates, Tensor, np.ndarray]:
        """All that take part in the softmax, their vectors, and [query, any] the shortlists."""
        return self._whole, self.vectors[None], np.empty((len(query), 0), np.int64)

    @cached_property
    def _whole(self) -> ExploreCandidates:
        places = self.corpus.histories.places
        return ExploreCandidates.of(places, self.catalogue[None], self.prior[None])


@dataclass(frozen=True)
class ShortlistExplorer(Explorer):
    """Scores only the places that retrieval finds for each user."""

    retriever: Retriever

    @property
    def shared(self) -> np.ndarray:
        return np.empty(0, np.int64)

    def _candidates(
        self, revisits: RevisitCandidates, query: np.ndarray, step: np.ndarray, votes: Votes
    ) -> tuple[ExploreCandidates, Tensor, np.ndarray]:
        histories = self.corpus.histories
        found = self.retriever.shortlists(histories, revisits, query, step, votes)
        place = self.catalogue[found.column]
        prior = self.prior[found.column] + found.log_weight
        vectors = self.vectors.index_select(0, to_device(found.column.ravel(), self.vectors.device))
        candidates = ExploreCandidates.of(histories.places, place, prior)
        return candidates, vectors.float().view(*place.shape, -1), place[:, :SHORTLIST]


def side_by_side(step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions of sorted steps with a row for each step, and each one's row and column.

    A short row is padded with its last position.

    >>> [each.tolist() for each in side_by_side(np.array([4, 4, 9]))]
    [[[0, 1], [2, 2]], [0, 0, 1], [0, 1, 0]]
    """
    _, first, row = np.unique(step, return_index=True, return_inverse=True)
    count = np.bincount(row)
    padded = first[:, None] + np.minimum(np.arange(count.max()), count[:, None] - 1)
    return padded, row, np.arange(len(step)) - first[row]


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

    def sharing(self, corpus: Corpus) -> Corpus:
        """The corpus, with what the kept one knows of the places if they are the same."""
        kept = self._kept
        return (
            kept.corpus.with_users(corpus.histories) if kept and _is_alike(kept, corpus) else corpus
        )

    def get(
        self, corpus: Corpus, catalogue: np.ndarray, cutoff: int, make: Callable[[], Explorer]
    ) -> Explorer:
        """The kept explorer for these users if it has the same places, or else a new one."""
        with self._lock:
            if not (
                self._kept
                and _is_alike(self._kept, corpus)
                and self._kept.cutoff == cutoff
                and np.array_equal(self._kept.catalogue, catalogue)
            ):
                self._kept = None  # This frees its memory first.
                self._kept = make()
            return replace(self._kept, corpus=corpus)


def _is_alike(explorer: Explorer, corpus: Corpus) -> bool:
    theirs = explorer.corpus
    return (
        theirs.place_stats is corpus.place_stats
        and theirs.histories.places is corpus.histories.places
    )
