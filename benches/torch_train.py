"""Times PyTorch on the layers of kp256 or of sfnn1024, and prints its best speed as JSON."""

import argparse
import json
import time

import torch
from torch import Tensor, nn

BATCH = 16384
SECONDS = 2.0


class ValueNet(nn.Module):
    """256x2-32-32."""

    def __init__(self, rows: int, sparse: bool, width: int = 256) -> None:
        super().__init__()
        self.table = nn.EmbeddingBag(rows, width, mode="sum", sparse=sparse)
        self.layers = nn.ModuleList([nn.Linear(2 * width, 32), nn.Linear(32, 32), nn.Linear(32, 1)])
        nn.init.uniform_(self.table.weight, -0.02, 0.04)

    def forward(self, views: Tensor) -> Tensor:
        values: Tensor = self.table(views).reshape(BATCH, -1)
        for layer in self.layers:
            values = layer(clip(values))
        return values.squeeze(1)


class Sfnn(ValueNet):
    """1024x2-7-64 with a shortcut. Like nnue-pytorch, it computes all nine stacks and picks one."""

    STACKS = 9

    def __init__(self, rows: int, sparse: bool) -> None:
        super().__init__(rows, sparse, 1024)
        sizes = [(1024, 8), (14, 64), (64, 1)]
        self.layers = nn.ModuleList(nn.Linear(ins, self.STACKS * outs) for ins, outs in sizes)
        self.stacks = torch.randint(self.STACKS, (BATCH,))

    def own_stack(self, layer: int, inputs: Tensor) -> Tensor:
        outputs: Tensor = self.layers[layer](inputs).reshape(BATCH, self.STACKS, -1)
        return outputs[torch.arange(BATCH), self.stacks]

    def forward(self, views: Tensor) -> Tensor:
        left, right = clip(self.table(views)).chunk(2, dim=1)
        first = self.own_stack(0, (left * right).reshape(BATCH, -1))
        sums, shortcut = torch.split(first, [7, 1], dim=1)
        hidden = self.own_stack(1, clip(torch.cat([sums * sums, sums], dim=1)))
        return (self.own_stack(2, clip(hidden)) + shortcut).squeeze(1)


def clip(values: Tensor) -> Tensor:
    return nn.functional.hardtanh(values, 0.0, 1.0)


def positions_per_second(kind: type[ValueNet], rows: int, active: int, sparse: bool) -> float:
    net = kind(rows, sparse)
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
    parser.add_argument("--sfnn", action="store_true", help="time the layers of sfnn1024")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    kind = Sfnn if arguments.sfnn else ValueNet
    shape = (arguments.rows, arguments.active)
    best = max(positions_per_second(kind, *shape, sparse) for sparse in (False, True))
    print(json.dumps({"positions_per_second": best}))


if __name__ == "__main__":
    main()
