"""Times cshogi's DfPn on the SFENs of standard input, and prints its figures as JSON."""

import json
import sys
import time

import cshogi

MOST_NODES = 1_000_000


def main() -> None:
    solver = cshogi.DfPn()
    solver.set_max_search_node(MOST_NODES)
    nodes = 0
    lines: list[list[int]] = []
    start = time.perf_counter()
    for sfen in sys.stdin:
        board = cshogi.Board(sfen.strip())
        if solver.search(board):
            lines.append(solver.get_pv(board))
        nodes += solver.searched_node
    seconds = time.perf_counter() - start
    print(json.dumps({"mates": len(lines), "nodes": nodes, "seconds": seconds}))


if __name__ == "__main__":
    main()
