"""The layers of the repeat/explore ranker.

The next check-in is a revisit, or at a place that only others have visited, or at a place that
nobody has. The first softmax chooses among the revisit candidates and those two other outcomes.
A second softmax shares the probability of exploring out over the explore candidates.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from models.features.ranker_inputs import FEATURE_NAMES, OUTCOMES, PlaceInputs, RevisitInputs
from models.nn import FeatureAxis, Parts, to_device

WIDTH = 64  # of the hidden layers
CONTEXT = 128  # the size of what the ranker makes of a query
CATEGORY = 16  # the size of a category's embedding
# The short cuts from the features to the logits are scaled down, so that they learn more slowly.
DIRECT_SCALE = 0.3
OUTCOME_PRIOR = 2  # The logit that each kind of new place starts from, beside the revisits' priors.


class Ranker(nn.Module):
    """Turns a query's recurrent state and the candidates' features into logits.

    Args:
        units: The size of the recurrent state, or 0 if there is no cell.
        embedding: The size of a place's embedding.
        dropout: The share of the state and of the taste vector that training drops.
        context_dropout: The same for the context.
    """

    def __init__(
        self, units: int, embedding: int, dropout: float, context_dropout: float = 0
    ) -> None:
        super().__init__()
        count = {group: len(names) for group, names in FEATURE_NAMES.items()}
        self.units = units
        self.dropout = nn.Dropout(dropout)
        self.context_dropout = nn.Dropout(context_dropout)
        self.context_input = nn.Linear(units + count["query"], CONTEXT)

        self.revisit_input = nn.Linear(count["revisit"] + CATEGORY, WIDTH)
        self.revisit_context = nn.Linear(CONTEXT, WIDTH)
        self.revisit_hidden = nn.Linear(WIDTH, WIDTH // 2)
        self.revisit_weights = nn.Linear(CONTEXT, WIDTH // 2)
        # A short cut from each feature to the logit, whose weights depend on the query.
        self.revisit_direct = nn.Linear(CONTEXT, count["revisit"])
        self.slot_prior = nn.Parameter(torch.ones(1))
        self.weekday_prior = nn.Parameter(torch.ones(1))
        self.outcomes = nn.Linear(CONTEXT, OUTCOMES)

        self.place_input = nn.Linear(count["place"] + CATEGORY, WIDTH // 2)
        # Its output is a vector to multiply with a place's, then a weight for each explore feature.
        self.place_vector_size = WIDTH // 2 + CATEGORY + embedding
        self.taste_sizes = [self.place_vector_size, count["explore"]]
        self.taste = nn.Linear(CONTEXT, sum(self.taste_sizes))
        # Untrained, the ranker follows its priors, which are counts. That suits a small city.
        for layer in (self.revisit_weights, self.taste):
            layer.weight.data.mul_(0.1)
        for weight in self.revisit_direct.parameters():
            weight.data.zero_()

    def stored_parts(self) -> Parts:
        return {
            "context.0": self.context_input,
            "own_features": self.revisit_input,
            "own_context": self.revisit_context,
            "own_hidden": self.revisit_hidden,
            "own_weights": self.revisit_weights,
            "own_direct": self.revisit_direct,
            "slot_prior": self.slot_prior,
            "weekday_prior": self.weekday_prior,
            "outcomes": self.outcomes,
            "place.0": self.place_input,
            "taste": self.taste,
        }

    def feature_axes(self) -> list[FeatureAxis]:
        """Where the named features lie in the weights."""
        return [
            FeatureAxis(self.context_input.weight, "query", axis=1, start=self.units),
            FeatureAxis(self.revisit_input.weight, "revisit", axis=1, start=0),
            FeatureAxis(self.revisit_direct.weight, "revisit", axis=0, start=0),
            FeatureAxis(self.revisit_direct.bias, "revisit", axis=0, start=0),
            FeatureAxis(self.place_input.weight, "place", axis=1, start=0),
            FeatureAxis(self.taste.weight, "explore", axis=0, start=self.place_vector_size),
            FeatureAxis(self.taste.bias, "explore", axis=0, start=self.place_vector_size),
        ]

    def context(self, state: Tensor, query_features: np.ndarray) -> Tensor:
        """[query, CONTEXT], from the cell's state [query, units] and the queries' features."""
        inputs = torch.cat([self.dropout(state), self._tensor(query_features)], dim=1)
        return self.context_dropout(self.context_input(inputs).relu())

    def revisit_logits(self, context: Tensor, inputs: RevisitInputs, category: Tensor) -> Tensor:
        """The first softmax's logits [query, OUTCOMES + candidates], padded with -inf.

        `category` [pair, CATEGORY] holds the embeddings of the candidates' categories.
        """
        query = self._tensor(inputs.query)
        hidden = self._with_category(self.revisit_input, inputs.features, category)
        hidden = hidden.add_(self.revisit_context(context).index_select(0, query)).relu_()
        weights = self.revisit_weights(context).index_select(0, query)
        logit = (self.revisit_hidden(hidden).relu_() * weights).sum(1) + self._tensor(inputs.prior)
        logit = logit + self.slot_prior * self._tensor(inputs.slot_prior)
        logit = logit + self.weekday_prior * self._tensor(inputs.weekday_prior)
        direct = self.revisit_direct(context).index_select(0, query)
        logit = logit + DIRECT_SCALE * (direct * self._tensor(inputs.features)).sum(1)

        width = 1 + int(inputs.slot.max(initial=0))
        padded = logit.new_full((len(context) * width,), -torch.inf)
        padded = padded.index_copy(0, self._tensor(inputs.query * width + inputs.slot), logit)
        return torch.cat([self.outcomes(context) + OUTCOME_PRIOR, padded.view(-1, width)], dim=1)

    def describe_places(self, places: PlaceInputs, category: Tensor) -> Tensor:
        """[row, column, WIDTH // 2], from the place statistics and the categories' embeddings."""
        return self._with_category(self.place_input, places.statistics, category).relu_()

    def explore_logits(self, context: Tensor, vectors: Tensor, features: np.ndarray) -> Tensor:
        """The second softmax's logits [row, query, candidate].

        Args:
            context: [row, query, CONTEXT]. The queries of a row share its features.
            vectors: [row or 1, candidate, size]: description, category and embedding, joined.
            features: [row, feature, candidate], from `explore_features`. The last is the prior.
        """
        taste, weights = self.taste(context).split(self.taste_sizes, dim=-1)
        liking = self.dropout(taste) @ vectors.squeeze(0).mT
        return torch.baddbmm(
            liking, pad(DIRECT_SCALE * weights, (0, 1), value=1), self._tensor(features)
        )

    def _with_category(self, layer: nn.Linear, features: np.ndarray, category: Tensor) -> Tensor:
        """A linear layer over both inputs. In two products, so that `features` gets no gradient."""
        first, second = layer.weight.split([features.shape[-1], CATEGORY], dim=1)
        return linear(category, second).add_(linear(self._tensor(features), first, layer.bias))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return to_device(values, self.taste.weight.device)
