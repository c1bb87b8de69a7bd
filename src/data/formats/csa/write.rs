//! Writes CSA V2.2, with the endings from which cshogi and DeepLearningShogi take the right winner.

use rsshogi::records::formats::csa::board_to_csa;

use crate::data::GameRecord;
use crate::data::formats::EncodedGame;
use crate::shogi::{Color, Ending, Game, Reason, setup};
use crate::support::text::excerpt;

pub fn encode(record: &GameRecord) -> Option<EncodedGame> {
    let mut game = Game::new(&record.start);
    // Without the first line, the standard takes the file for Shift_JIS.
    let mut lines = vec!["'CSA encoding=UTF-8".to_owned(), "V2.2".to_owned()];
    for side in [Color::BLACK, Color::WHITE] {
        let name = &record.names[side.to_index()];
        if !name.is_empty() {
            lines.push(format!("N{}{}", sign(side), excerpt(name)));
        }
    }
    lines.push(if record.start == *setup::START {
        "PI\n+".into()
    } else {
        // rsshogi sets an empty square's star one column left of the standard.
        board_to_csa(game.position()).replace("*  ", " * ")
    });
    for ply in &record.plies {
        let turn = game.turn();
        let text = game.position().move32_from_move(ply.mv).to_csa().expect("the move is legal");
        lines.push(format!("{}{}", sign(turn), text.trim_start_matches(['+', '-'])));
        if let Some(score) = ply.score {
            lines.push(format!("'** {}", score.flipped_for(turn)));
        }
        game.play(ply.mv).expect("the move is legal");
    }
    lines.extend(closing_lines(record.ending, game.turn()));
    Some(EncodedGame::whole(record, lines.join("\n") + "\n"))
}

fn sign(side: Color) -> char {
    if side == Color::BLACK { '+' } else { '-' }
}

/// The marker nearest to an ending; and where that is not exact, a summary as floodgate writes it.
fn closing_lines(Ending { winner, reason }: Ending, turn: Color) -> Vec<String> {
    let mover_wins = winner == Some(turn);
    let by_foul =
        winner.map_or("CHUDAN".into(), |winner| format!("{}ILLEGAL_ACTION", sign(winner.flip())));
    let (marker, summary) = match (reason, mover_wins) {
        (Reason::Unfinished, _) => ("CHUDAN", None),
        (Reason::Excerpt, _) => ("CHUDAN", Some("excerpt")),
        (Reason::Repetition, _) => ("SENNICHITE", None),
        (Reason::Impasse, _) => ("JISHOGI", None),
        (Reason::MoveLimit, _) => ("JISHOGI", Some("max_moves")),
        (Reason::Mate | Reason::NoLegalMove | Reason::Resignation, false) => ("TORYO", None),
        (Reason::Mate | Reason::NoLegalMove | Reason::Resignation, true) => {
            (&*by_foul, Some("toryo"))
        }
        (Reason::Declaration, true) => ("KACHI", None),
        (Reason::Declaration, false) => ("TORYO", Some("kachi")),
        (Reason::PerpetualCheck, _) => (&*by_foul, Some("oute_sennichite")),
        (Reason::IllegalMove, false) => ("ILLEGAL_MOVE", None),
        (Reason::IllegalMove, true) => (&*by_foul, None),
        (Reason::TimeLoss, false) => ("TIME_UP", None),
        (Reason::TimeLoss, true) => (&*by_foul, Some("time up")),
        (Reason::Crash, _) => (&*by_foul, Some("abnormal")),
        (Reason::Hang, _) => (&*by_foul, Some("hang")),
    };
    let results = match winner {
        Some(Color::BLACK) => "black win:white lose",
        Some(_) => "black lose:white win",
        None => "black draw:white draw",
    };
    let mut lines = vec![format!("%{marker}")];
    if let Some(cause) = summary {
        lines.push(format!("'summary:{cause}:{results}"));
    }
    lines
}
