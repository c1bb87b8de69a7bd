//! The three ways in which a CSA record states its ending.

use crate::shogi::{Color, Ending, Game, Reason};

/// What a `%` marker or a server's `#` message means when `turn` is to move.
pub fn of_marker(name: &str, turn: Color) -> Option<Ending> {
    Some(match name {
        "TORYO" | "RESIGN" => Ending::loss(turn, Reason::Resignation),
        "TSUMI" => Ending::loss(turn, Reason::Mate),
        "KACHI" => Ending::win(turn, Reason::Declaration),
        "SENNICHITE" | "OUTE_SENNICHITE" => Ending::draw(Reason::Repetition),
        "JISHOGI" | "HIKIWAKE" => Ending::draw(Reason::Impasse),
        "MAX_MOVES" => Ending::draw(Reason::MoveLimit),
        "TIME_UP" | "DISCONNECT" => Ending::loss(turn, Reason::TimeLoss),
        "ILLEGAL_MOVE" => Ending::loss(turn, Reason::IllegalMove),
        "+ILLEGAL_ACTION" => Ending::loss(Color::BLACK, Reason::IllegalMove),
        "-ILLEGAL_ACTION" => Ending::loss(Color::WHITE, Reason::IllegalMove),
        _ => return None,
    })
}

/// Collects the closing lines of a game.
#[derive(Default)]
pub struct Closing {
    /// The ending by the markers and the server's messages.
    stated: Option<Ending>,
    /// The ending by shogi-server's summary.
    summary: Option<Ending>,
}

impl Closing {
    pub fn has_begun(&self) -> bool {
        self.stated.is_some()
    }

    pub fn add_marker(&mut self, marker: &str, turn: Color) {
        self.stated.get_or_insert(of_marker(marker, turn).unwrap_or(Ending::UNFINISHED));
    }

    /// Takes a server's message, which overrules a marker: the server may reject a declaration,
    /// and 81Dojo's names the winner.
    pub fn add_message(&mut self, message: &str, turn: Color) {
        let winner = match message {
            "SENTE_WIN" => Some(Color::BLACK),
            "GOTE_WIN" => Some(Color::WHITE),
            _ => None,
        };
        self.stated = match (self.stated, of_marker(message, turn), winner) {
            (Some(stated), _, Some(_)) if stated.winner.is_some() => {
                Some(Ending { winner, ..stated })
            }
            (Some(stated), Some(said), _)
                if said.reason.is_fault() && !stated.reason.is_fault() =>
            {
                Some(said)
            }
            (stated, said, _) => stated.or(said),
        };
    }

    /// Takes shogi-server's `summary:REASON:BLACK RESULT:WHITE RESULT`, and passes over all else.
    pub fn add_comment(&mut self, comment: &str, names: &[String; 2]) {
        self.summary = self.summary.or_else(|| summary(comment, names));
    }

    pub fn ending(&self, game: &Game) -> Ending {
        let stated = self.stated.unwrap_or(Ending::UNFINISHED);
        // Servers have rejected sound declarations.
        if stated.reason == Reason::Declaration && game.can_declare() {
            return stated;
        }
        let says_more = |summary: &Ending| {
            stated == Ending::UNFINISHED
                || summary.winner == stated.winner
                || summary.reason.is_fault()
        };
        self.summary.filter(says_more).unwrap_or(stated)
    }
}

/// The ending in a summary comment of a game between the players of these names.
fn summary(comment: &str, [black, white]: &[String; 2]) -> Option<Ending> {
    let (reason, results) = comment.strip_prefix("summary:")?.split_once(':')?;
    let (before_result, result) = results.rsplit_once(' ')?;
    // Early servers named the loser first.
    let is_swapped = black != white
        && !black.is_empty()
        && before_result.ends_with(&format!(":{black}"))
        && results.starts_with(&format!("{white} "));
    let second = if is_swapped { Color::BLACK } else { Color::WHITE };
    let winner = match result {
        "lose" => Some(second.flip()),
        "win" => Some(second),
        _ => None,
    };
    let reason = match (reason, winner) {
        ("excerpt", _) => Reason::Excerpt,
        ("toryo", Some(_)) => Reason::Resignation,
        ("kachi", Some(_)) => Reason::Declaration,
        ("oute_sennichite", Some(_)) => Reason::PerpetualCheck,
        ("time up", Some(_)) => Reason::TimeLoss,
        ("abnormal", Some(_)) => Reason::Crash,
        ("hang", Some(_)) => Reason::Hang,
        (_, Some(_)) => Reason::IllegalMove,
        ("sennichite", None) => Reason::Repetition,
        ("max_moves", None) => Reason::MoveLimit,
        (_, None) => return None,
    };
    Some(Ending { winner, reason })
}
