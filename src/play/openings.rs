//! Where games start: a book's lines, random moves, or both.

use std::path::Path;
use std::sync::Arc;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::data::{Dataset, Format, GameRecord, ReadOptions, Record};
use crate::shogi::{Ending, Game, Move32, exchange, legal_moves, setup};
use crate::support::{Error, Monitor, Result, random};

/// Without a book, this many random plies make practically every game different.
const DEFAULT_RANDOM_PLIES: usize = 8;
/// Added once a book is used up, since deterministic players would only repeat their games.
const PLIES_ON_REUSE: usize = 2;

#[derive(Clone, Debug)]
pub struct Openings {
    book: Arc<[GameRecord]>,
    /// The book's lines in the order of use.
    order: Vec<usize>,
    random_plies: usize,
    seed: u64,
}

impl Openings {
    /// Takes a book in any data format. With a book, `random_plies` defaults to none.
    pub fn new(
        book: Option<&Path>,
        random_plies: Option<usize>,
        seed: u64,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let random_plies =
            random_plies.unwrap_or(if book.is_some() { 0 } else { DEFAULT_RANDOM_PLIES });
        let book = match book {
            Some(path) => read_book(path, monitor)?,
            None => vec![GameRecord::of(&Game::new(&setup::START), Ending::UNFINISHED)],
        };
        Ok(Self { book: book.into(), order: Vec::new(), random_plies, seed }.reseeded(seed))
    }

    /// What [`new`](Self::new) would give with this seed.
    pub fn reseeded(&self, seed: u64) -> Self {
        let mut order: Vec<usize> = (0..self.book.len()).collect();
        order.shuffle(&mut random::stream(seed, "book order", 0));
        Self { book: Arc::clone(&self.book), order, seed, ..*self }
    }

    /// Differs between openings that give different games.
    pub fn identity(&self) -> String {
        let lines = self.order.iter().fold(0, |hash, &line| {
            random::derive(hash, "", Record::Game(self.book[line].clone()).fingerprint())
        });
        format!("{lines:016x} and {} random plies", self.random_plies)
    }

    /// Opening number `index`. It is not over yet.
    pub fn get(&self, index: u64) -> Game {
        let mut random = random::stream(self.seed, "opening", index);
        let mut game = self.book[self.order[(index % self.book.len() as u64) as usize]].replay();
        let plies = match self.random_plies {
            0 if index < self.book.len() as u64 => 0,
            // One more now and then, so that either side may move first.
            0 => PLIES_ON_REUSE + random.random_range(0..2),
            plies => plies + random.random_range(0..2),
        };
        for _ in 0..plies {
            let position = game.position();
            let sound: Vec<Move32> = legal_moves(position)
                .iter()
                .copied()
                .filter(|&mv| exchange::wins_at_least(position, mv, 0))
                .collect();
            let mut next = game.clone();
            if sound.choose(&mut random).is_some_and(|mv| next.play(mv.to_move()).is_ok())
                && next.ending(usize::MAX).is_none()
            {
                game = next;
            }
        }
        game
    }
}

fn read_book(path: &Path, monitor: &dyn Monitor) -> Result<Vec<GameRecord>> {
    let format = (path.is_file() && Format::of(path).is_none()).then_some(Format::Usi);
    let dataset = Dataset::open(
        &[path.to_owned()],
        ReadOptions { format, ..ReadOptions::default() },
        monitor,
    )?;
    let mut book = Vec::new();
    for record in dataset.records(&mut dataset.tally(), monitor) {
        match record? {
            Record::Game(game) => book.push(game),
            Record::Positions(samples) => book.extend(
                samples
                    .iter()
                    .map(|sample| GameRecord::of(&Game::new(&sample.state), Ending::UNFINISHED)),
            ),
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
        for bytes in crate::support::text::tests::as_people_save(&format!(
            "# 定跡\n\n{}\n",
            lines.join("\n")
        )) {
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
