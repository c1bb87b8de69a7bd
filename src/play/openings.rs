//! Where games start: a book's lines, random moves, or both.

use std::path::Path;
use std::sync::Arc;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::data::{Dataset, Format, GameRecord, ReadOptions, Record};
use crate::shogi::{Ending, Game, Move32, PositionState, exchange, legal_moves, setup};
use crate::support::random::{self, Random};
use crate::support::{Error, ProgressMonitor, Result};

/// The random plies without a book: enough to make practically every game different.
const DEFAULT_RANDOM_PLIES: usize = 8;
/// The random plies once a book is used up, since deterministic players would repeat their games.
const PLIES_ON_REUSE: usize = 2;

/// The positions that games start from: the lines of a book, random moves, or both.
#[derive(Clone, Debug)]
pub struct Openings {
    book: Arc<[GameRecord]>,
    /// The book's lines in the order of use.
    order: Vec<usize>,
    random_plies: usize,
    seed: u64,
}

impl Openings {
    /// Openings from a `book` in any data format, or else from the start position. `seed` shuffles
    /// the book and chooses the `random_plies` that follow each line. These default to 8 without a
    /// book, and to none with one until it is used up.
    pub fn new(
        book: Option<&Path>,
        random_plies: Option<usize>,
        seed: u64,
        monitor: &dyn ProgressMonitor,
    ) -> Result<Self> {
        Ok(match book {
            Some(path) => {
                Self::from_lines(read_book(path, monitor)?.into(), random_plies.unwrap_or(0), seed)
            }
            None => Self::from_start(random_plies.unwrap_or(DEFAULT_RANDOM_PLIES), seed),
        })
    }

    /// Openings of eight or nine random plies from the start position, none of which loses
    /// material.
    pub fn random(seed: u64) -> Self {
        Self::from_start(DEFAULT_RANDOM_PLIES, seed)
    }

    fn from_start(random_plies: usize, seed: u64) -> Self {
        Self::from_lines([line_without_moves(&setup::START)].into(), random_plies, seed)
    }

    fn from_lines(book: Arc<[GameRecord]>, random_plies: usize, seed: u64) -> Self {
        let mut order: Vec<usize> = (0..book.len()).collect();
        order.shuffle(&mut random::stream(seed, "book order", 0));
        Self { book, order, random_plies, seed }
    }

    /// The openings that [`new`](Self::new) would give with this seed.
    pub(crate) fn reseeded(&self, seed: u64) -> Self {
        Self::from_lines(Arc::clone(&self.book), self.random_plies, seed)
    }

    /// A text that differs between openings that give different games. It is stored.
    pub(crate) fn identity(&self) -> String {
        let hash = self.order.iter().fold(0, |hash, &line| {
            random::derive(hash, "", Record::Game(self.book[line].clone()).fingerprint())
        });
        format!("{hash:016x} and {} random plies", self.random_plies)
    }

    /// Opening number `index`, as a game that is not over yet.
    pub(crate) fn get(&self, index: u64) -> Game {
        let mut random = random::stream(self.seed, "opening", index);
        let lines = self.book.len() as u64;
        let mut game = self.book[self.order[(index % lines) as usize]].replay();
        let plies = match self.random_plies {
            0 if index < lines => 0,
            // One more now and then, so that either side may move first.
            0 => PLIES_ON_REUSE + random.random_range(0..2),
            plies => plies + random.random_range(0..2),
        };
        for _ in 0..plies {
            if let Some(next) = after_random_move(&game, &mut random) {
                game = next;
            }
        }
        game
    }
}

/// `game` after a random move that loses no material. `None` if the move drawn would end it.
fn after_random_move(game: &Game, random: &mut Random) -> Option<Game> {
    let position = game.position();
    let safe_moves: Vec<Move32> = legal_moves(position)
        .iter()
        .copied()
        .filter(|&mv| exchange::wins_at_least(position, mv, 0))
        .collect();
    let mv = safe_moves.choose(random)?;
    let mut next = game.clone();
    next.play(mv.to_move()).ok()?;
    next.ending(usize::MAX).is_none().then_some(next)
}

fn line_without_moves(start: &PositionState) -> GameRecord {
    GameRecord::of(&Game::new(start), Ending::UNFINISHED)
}

fn read_book(path: &Path, monitor: &dyn ProgressMonitor) -> Result<Vec<GameRecord>> {
    let format = (path.is_file() && Format::of(path).is_none()).then_some(Format::USI);
    let dataset =
        Dataset::open(&[path.to_owned()], ReadOptions { format, ..ReadOptions::default() })?;
    let mut book = Vec::new();
    for record in dataset.records(&mut dataset.skip_counter(), monitor) {
        match record? {
            Record::Game(game) => book.push(game),
            Record::Positions(samples) => {
                book.extend(samples.iter().map(|sample| line_without_moves(&sample.state)));
            }
        }
    }
    book.retain(|line| {
        setup::require_kings(&line.start).is_ok() && line.replay().ending(usize::MAX).is_none()
    });
    if book.is_empty() {
        return Err(Error::file(
            path,
            "has no position to play from; write lines such as `startpos moves 7g7f 3c3d`",
        ));
    }
    Ok(book)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::support::Silent;

    #[test]
    fn a_book_is_used_once_as_it_is_and_then_varied() {
        let lines = [
            "startpos moves 7g7f",
            "startpos moves 2g2f 8c8d",
            "sfen 4k4/9/9/9/9/9/9/9/4K4 w Pp 1",
        ];
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = format!("# 定跡\n\n{}\n", lines.join("\n"));
        for bytes in crate::support::text::tests::as_people_save(&text) {
            std::fs::write(&file, bytes).unwrap();
            let openings = Openings::new(Some(file.path()), None, 1, &Silent).unwrap();
            let first = |count| {
                (0..count).map(|index| openings.get(index).to_usi()).collect::<HashSet<_>>()
            };
            assert_eq!(first(3), lines.map(String::from).into());
            assert_eq!(first(12).len(), 12);
            for seed in 2..8 {
                let fresh = Openings::new(Some(file.path()), None, seed, &Silent).unwrap();
                assert_eq!(openings.reseeded(seed).identity(), fresh.identity());
            }
        }
    }
}
