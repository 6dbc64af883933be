"""The recurrent baselines: an embedding, a cell, and a softmax over the places in the k-core."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from models.data.batches import IGNORED_LABEL, Batch
from models.data.queries import Queries, Task
from models.features.corpus import Corpus, Vocabulary
from models.nn import EmbeddingTable, Parts
from models.nn.recurrence import Recurrence, make_cell
from models.paper.k_core import KCoreNetwork
from models.settings import ModelSettings


class RecurrentNetwork(KCoreNetwork):
    """ST-CLSTM, ST-LSTM, LSTM, GRU or RNN. Training samples the softmax; scoring never does."""

    # At the common learning rate, the tables overfit before Δt and Δd have any hold on the gates.
    vector_lr_factor = 10

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        (size, units) = settings.sizes
        places = len(vocabulary.places)
        self.embedding = EmbeddingTable(places, size, scale=0.3, lr_factor=2)
        self.cell = make_cell(settings, size)
        self.dropout = nn.Dropout(settings.dropout)
        self.output = EmbeddingTable(places, units, scale=0.05)
        self.bias = EmbeddingTable(places, 1, scale=0)

    def stored_parts(self) -> Parts:
        return {
            "embedding": self.embedding,
            "cell": self.cell,
            "output": self.output,
            "bias": self.bias,
        }

    def forward(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> Tensor:
        h = self._recurrence(corpus).in_windows(batch.windows, batch.queries, batch.position)
        h = self.dropout(h)
        target = corpus.token[batch.target].astype(np.int64)
        if 0 < self.settings.negatives < len(self.vocabulary.places):
            return self._sampled_loss(corpus, batch, h, target, random)
        every = torch.arange(1, len(self.output.weight), device=self.device)
        logits = torch.addmm(self.bias(every).T, h, self.output(every).T)
        return cross_entropy(logits, self.tensor(target - 1))

    def states(self, corpus: Corpus, queries: Queries) -> Tensor:
        return self._recurrence(corpus).from_the_start(queries)

    def logits(self, corpus: Corpus, queries: Queries, states: Tensor) -> Tensor:
        return torch.addmm(self.bias.weight.T, states, self.output.weight.T)

    def _sampled_loss(
        self,
        corpus: Corpus,
        batch: Batch,
        h: Tensor,
        target: np.ndarray,
        random: np.random.Generator,
    ) -> Tensor:
        steps, lanes = batch.windows.shape
        step, lane = np.divmod(batch.position, lanes)
        answers = corpus.visited(batch.windows.T)
        answers[lane, step] = target
        own, shared, correction = corpus.sampler.for_softmax(
            answers, self.settings.negatives, random
        )
        label = np.full((lanes, steps), IGNORED_LABEL)
        label[lane, step] = (answers[lane] == target[:, None]).argmax(1)

        h = h.new_zeros(lanes * steps, h.shape[1]).index_copy(
            0, self.tensor(lane * steps + step), h
        )
        h = h.view(lanes, steps, -1)
        tokens = self.tensor(np.append(own, shared))
        own_weight, shared_weight = self.output(tokens).split([own.size, len(shared)])
        own_bias, shared_bias = self.bias(tokens)[:, 0].split([own.size, len(shared)])
        logits = torch.cat([h @ own_weight.view(*own.shape, -1).mT, h @ shared_weight.T], 2)
        bias = torch.cat([own_bias.view(own.shape), shared_bias.expand(lanes, -1)], 1)
        logits = logits.float().add_((bias + self.tensor(correction))[:, None])
        return cross_entropy(logits.flatten(0, 1), self.tensor(label.ravel()))

    def _recurrence(self, corpus: Corpus) -> Recurrence:
        def embed(rows: np.ndarray) -> Tensor:
            return self.dropout(self.embedding(self.tensor(corpus.visited(rows))))

        leak = self.settings.leak
        return Recurrence(
            self.cell, corpus.histories, embed, self.task.query_time and not leak, leak
        )
