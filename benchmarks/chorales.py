"""`BellmanRNN` in the place of `nn.GRU`, predicting the next chord of Bach's chorales.

Each takes the learning rate and the epoch that do best on the validation pieces.

    python -m benchmarks.chorales JSB_Chorales.mat
"""

import sys
import time

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

import torchbellman as tb
from benchmarks.common import print_header, print_row
from examples.chorales import KEYS, read_pieces

HIDDEN, LAYERS, DROPOUT, EPOCHS, BATCH = 64, 2, 0.1, 40, 8


class NextChord(nn.Module):
    def __init__(self, kind, frequencies):
        super().__init__()
        self.rnn, self.head = kind(KEYS, HIDDEN, LAYERS, dropout=DROPOUT), nn.Linear(HIDDEN, KEYS)
        self.head.bias.data = frequencies.clamp(min=1e-4).logit()

    def forward(self, pieces):
        """The negative log-likelihood of a chord after a piece's first."""
        keys = pad_sequence(pieces)
        counted = torch.arange(1, len(keys))[:, None] < torch.tensor(list(map(len, pieces)))
        logits = self.head(self.rnn(keys[:-1])[0][counted])
        return KEYS * nn.functional.binary_cross_entropy_with_logits(logits, keys[1:][counted])


def train(kind, lr, training, validation, test):
    """The best validation score, and the test score of that epoch."""
    torch.manual_seed(0)
    model, scores = NextChord(kind, torch.cat(training).mean(0)), []
    optimiser = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
    for _ in range(EPOCHS):
        model.train()
        for rows in torch.randperm(len(training)).split(BATCH):
            optimiser.zero_grad()
            model([training[row] for row in rows]).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
        schedule.step()
        with torch.no_grad():
            scores.append((float(model.eval()(validation)), float(model(test))))
    return min(scores)


if __name__ == "__main__":
    torch.set_num_threads(1)
    data = read_pieces(sys.argv[1])
    print_header("layer", "parameters", "validation", "test", "CPU s")
    for kind in (tb.BellmanRNN, nn.GRU):
        start = time.process_time()
        best = min(train(kind, lr, *data) for lr in (0.003, 0.01))
        count = sum(own.numel() for own in kind(KEYS, HIDDEN, LAYERS).parameters())
        seconds = f"{time.process_time() - start:.0f}"
        print_row(kind.__name__, f"{count:,}", *[f"{score:.2f}" for score in best], seconds)
