"""The peer's side of `peer_race.py`. It imports nothing of nextpoi."""

import json
import sys
import time
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytorch_lightning as lightning
import torch
from rectools.dataset import Dataset
from rectools.models import SASRecModel

LENGTH = 100
MOST_EPOCHS = 100
PATIENCE = 5


class Watch(lightning.Callback):
    """Records test MRR after each epoch, without counting that time. Revisits are allowed."""

    curve: ClassVar[list[tuple[float, float]]] = []  # RecTools trains with a copy of the callback

    def __init__(self, given: Any) -> None:
        self.place = given["place"]
        self.start = given["start"]
        self.step = given["step"]
        self.seconds = 0.0
        self.began = 0.0

    def on_train_epoch_start(self, *_: Any) -> None:
        self.began = time.perf_counter()

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self.seconds += time.perf_counter() - self.began
        ids = module.data_preparator.item_id_map.external_ids
        network = module.torch_model.eval()
        token = np.maximum(pd.Index(ids).get_indexer(self.place), 0)
        rows = self.step[:, None] + np.arange(1 - LENGTH, 1)
        sessions = torch.as_tensor(np.where(rows >= self.start[self.step, None], token[rows], 0))
        items = network.item_model.get_all_embeddings()
        ranks = []
        targets = torch.as_tensor(token[self.step + 1])
        for x, target in zip(sessions.split(500), targets.split(500), strict=True):
            scores = network.encode_sessions({"x": x}, items)[:, -1] @ items.T
            place = (scores[:, 1:] >= scores.gather(1, target[:, None])).sum(1)
            ranks.append(torch.where(target > 0, place, torch.inf))
        network.train()
        self.curve.append((self.seconds, float((1 / torch.cat(ranks)).mean())))
        print("sasrec", len(self.curve), *self.curve[-1], file=sys.stderr)
        trainer.should_stop = (
            len(self.curve) - 1 - np.argmax([m for _, m in self.curve]) >= PATIENCE
        )


def main(given: Any, found: Path) -> None:
    rows = np.flatnonzero(given["is_training"])
    # SASRec learns from a user's last LENGTH items only. In pieces, it gets every training row.
    piece = given["start"][rows] + (rows - given["start"][rows]) // (LENGTH + 1)
    interactions = pd.DataFrame(
        {
            "user_id": piece,
            "item_id": given["place"][rows],
            "weight": 1,
            "datetime": rows.astype("M8[s]"),
        }
    )
    watch = Watch(given)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    lightning.seed_everything(0, verbose=False)
    model = SASRecModel(
        n_factors=64,
        n_heads=2,
        session_max_len=LENGTH,
        batch_size=32,
        lr=0.003,
        get_trainer_func=lambda: lightning.Trainer(
            max_epochs=MOST_EPOCHS, callbacks=[watch], **quiet
        ),
    )
    model.fit(Dataset.construct(interactions))
    found.write_text(json.dumps(watch.curve))


if __name__ == "__main__":
    main(np.load(sys.argv[1]), Path(sys.argv[2]))
