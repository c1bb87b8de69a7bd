"""Writes and reads records with cshogi, for the tests in cshogi.rs.

`write` stores seeded games as theirs.csa, theirs.psv, theirs.hcpe and theirs.kif/, and prints them.
`read PATH` prints the games of a file, or of a folder of KIF files.
A game is printed as its moves, each mover's scores, and its winner: 0 for none, 1 or 2.
"""

import json
import random
import re
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

import cshogi
import numpy as np
from cshogi import CSA, KIF

SHUTTLE = "2h3h 8b7b 3h2h 7b8b"


@dataclass
class Game:
    moves: list[str]
    scores: list[int]
    winner: int


def made_up_games() -> list[Game]:
    """Random games that end in mate or resignation, a repetition, and an impasse."""
    generator = random.Random(1)
    games = []
    for length in [400] * 8 + [31, 50]:
        board = cshogi.Board()
        moves = []
        while len(moves) < length and not board.is_game_over():
            moves.append(generator.choice(sorted(map(cshogi.move_to_usi, board.legal_moves))))
            board.push_usi(moves[-1])
        games.append(Game(moves, [], 2 - board.turn))
    games.append(Game(["5i5h", "5a5b", "5h4h"], [], 0))
    # It ends on the start position, so among single positions no game may follow it.
    games.append(Game(SHUTTLE.split() * 3, [], 0))
    for game in games:
        game.scores = [generator.randint(-3000, 3000) for _ in game.moves]
    return games


def for_black(scores: list[int]) -> list[int]:
    """Turns each mover's scores into Black's view, or back."""
    return [-score if ply % 2 else score for ply, score in enumerate(scores)]


def write(games: list[Game]) -> None:
    csa = CSA.Exporter("theirs.csa", encoding="utf-8")
    Path("theirs.kif").mkdir()
    psv = np.zeros(sum(len(game.moves) for game in games), cshogi.PackedSfenValue)
    hcpe = np.zeros(len(psv), cshogi.HuffmanCodedPosAndEval)
    index = 0
    for number, game in enumerate(games):
        board = cshogi.Board()
        kif = KIF.Exporter(f"theirs.kif/{number:03}.kif")
        kif.header(["先手の人", "後手の人"])
        csa.info(names=["先手の人", "後手の人"], version="V2")
        for text, score, shown in zip(game.moves, game.scores, for_black(game.scores), strict=True):
            move = board.move_from_usi(text)
            csa.move(move, time=1, comment=f"** {shown}")
            kif.move(move)
            kif.info(f"info depth 3 score cp {score}")
            board.to_psfen(psv[index : index + 1]["sfen"])
            board.to_hcp(hcpe[index : index + 1]["hcp"])
            psv[index]["score"] = hcpe[index]["eval"] = score
            psv[index]["move"] = cshogi.move16_to_psv(cshogi.move16(move))
            hcpe[index]["bestMove16"] = np.uint16(cshogi.move16(move)).astype(np.int16)
            psv[index]["gamePly"] = board.move_number
            psv[index]["game_result"] = game.winner and (1 if game.winner == 1 + board.turn else -1)
            hcpe[index]["gameResult"] = game.winner
            board.push(move)
            index += 1
        is_repetition = game.moves[:4] == SHUTTLE.split()
        csa.endgame("%TORYO" if game.winner else "%SENNICHITE" if is_repetition else "%JISHOGI")
        kif.end("resign" if game.winner else "sennichite" if is_repetition else "draw")
        kif.close()
    csa.close()
    psv.tofile("theirs.psv")
    hcpe.tofile("theirs.hcpe")


def read_positions(path: Path) -> list[Game]:
    """A game begins at each start position that does not follow from the record before."""
    games: list[Game] = []
    board = cshogi.Board()
    reached = None
    is_psv = path.suffix == ".psv"
    layout = cshogi.PackedSfenValue if is_psv else cshogi.HuffmanCodedPosAndEval
    for record in np.fromfile(path, layout):
        if is_psv:
            board.set_psfen(record["sfen"])
            move, score = board.move_from_psv(record["move"]), record["score"]
            winner = {0: 0, 1: 1 + board.turn, -1: 2 - board.turn}[int(record["game_result"])]
        else:
            board.set_hcp(record["hcp"])
            move = board.move_from_move16(int(record["bestMove16"]) & 0xFFFF)
            score, winner = record["eval"], int(record["gameResult"])
        if board.zobrist_hash() != reached:
            games.append(Game([], [], winner))
        assert board.is_legal(move) and winner == games[-1].winner
        games[-1].moves.append(cshogi.move_to_usi(move))
        games[-1].scores.append(int(score))
        board.push(move)
        reached = board.zobrist_hash()
    return games


def read(path: Path) -> list[Game]:
    if path.suffix in (".psv", ".hcpe"):
        return read_positions(path)
    games = []
    if path.suffix == ".csa":
        for csa in CSA.Parser.parse_file(str(path), encoding="utf-8"):
            moves = list(map(cshogi.move_to_usi, csa.moves))
            games.append(Game(moves, for_black(list(csa.scores)), csa.win))
        return games
    for file in sorted(path.iterdir()):
        kif = KIF.Parser.parse_file(str(file))
        scores = [int(re.findall(r"評価値[= ](-?\d+)", text)[0]) for text in kif.comments if text]
        games.append(Game(list(map(cshogi.move_to_usi, kif.moves)), for_black(scores), kif.win))
    return games


def main() -> None:
    if sys.argv[1] == "write":
        games = made_up_games()
        write(games)
    else:
        games = read(Path(sys.argv[2]))
    print(json.dumps([asdict(game) for game in games]))


if __name__ == "__main__":
    main()
