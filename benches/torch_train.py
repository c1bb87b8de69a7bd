"""Times PyTorch on a ROWS -> 256x2 -> 32 -> 32 -> 1 net, and prints its best speed as JSON."""

import argparse
import json
import time

import torch
from torch import Tensor, nn

WIDTH = 256
BATCH = 16384
SECONDS = 2.0


class ValueNet(nn.Module):
    def __init__(self, rows: int, sparse: bool) -> None:
        super().__init__()
        self.table = nn.EmbeddingBag(rows, WIDTH, mode="sum", sparse=sparse)
        self.layers = nn.ModuleList([nn.Linear(2 * WIDTH, 32), nn.Linear(32, 32), nn.Linear(32, 1)])
        nn.init.uniform_(self.table.weight, -0.02, 0.04)

    def forward(self, views: Tensor) -> Tensor:
        values: Tensor = self.table(views).reshape(BATCH, 2 * WIDTH)
        for layer in self.layers:
            values = layer(nn.functional.hardtanh(values, 0.0, 1.0))
        return values.squeeze(1)


def positions_per_second(rows: int, active: int, sparse: bool) -> float:
    net = ValueNet(rows, sparse)
    optimizers: list[torch.optim.Optimizer] = [
        torch.optim.AdamW((net.layers if sparse else net).parameters(), fused=True)
    ]
    if sparse:
        optimizers.append(torch.optim.SparseAdam(net.table.parameters()))
    # Real features are heavily skewed, which a power of a uniform number imitates.
    views = (torch.rand(2 * BATCH, active).pow(4) * (rows - 1)).int()
    targets = torch.rand(BATCH)

    finished: list[float] = []
    while len(finished) < 3 or finished[-1] - finished[0] < SECONDS:
        net.zero_grad()
        torch.autograd.backward(nn.functional.mse_loss(net(views).sigmoid(), targets))
        for optimizer in optimizers:
            optimizer.step()
        finished.append(time.perf_counter())
    return (len(finished) - 1) * BATCH / (finished[-1] - finished[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, required=True, help="the height of the table")
    parser.add_argument("--active", type=int, required=True, help="rows summed for each side")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    best = max(positions_per_second(arguments.rows, arguments.active, s) for s in (False, True))
    print(json.dumps({"positions_per_second": best}))


if __name__ == "__main__":
    main()
