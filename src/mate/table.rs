//! What is known about positions, in bounded memory. One board's entries lie side by side, so a
//! look-up also sees that board with other hands.

use super::hands;
use crate::eval::simd::prefetch;
use crate::shogi::Hand;

pub const INFINITE: u32 = u32::MAX;
/// The anchor of a result that holds whatever line leads to it.
pub const NO_ANCHOR: u16 = u16::MAX;

/// How far an entry may lie from its board's first place. One board can come with dozens of hands.
const WINDOW: usize = 48;
/// Most searches are tiny, so the table starts within the cache and grows toward its limit.
const FIRST_SIZE: usize = 256;

/// How a node stands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standing {
    /// At least how many leaves must yet be proved to show a mate, and disproved to show none.
    pub proof: u32,
    pub disproof: u32,
    /// The attacker's: the least for a proof, the greatest for a disproof, else the actual one.
    pub hand: Hand,
    /// For a proof, the most plies until mate. For an open node, the least ply that it was met at.
    pub plies: u16,
    /// For a disproof that rests on repeating a position above it, the ply of that position.
    pub anchor: u16,
}

impl Standing {
    pub fn open([proof, disproof]: [u32; 2], hand: Hand, ply: u16) -> Self {
        Self { proof, disproof, hand, plies: ply, anchor: NO_ANCHOR }
    }

    pub fn proved(hand: Hand, plies: u16) -> Self {
        Self { proof: 0, disproof: INFINITE, hand, plies, anchor: NO_ANCHOR }
    }

    pub fn disproved(hand: Hand, anchor: u16) -> Self {
        Self { proof: INFINITE, disproof: 0, hand, plies: 0, anchor }
    }

    pub fn is_open(&self) -> bool {
        self.proof != 0 && self.disproof != 0
    }

    /// Whether this result also holds with `hand`.
    #[inline]
    fn settles(&self, hand: Hand) -> bool {
        (self.proof == 0 && hands::covers(hand, self.hand))
            || (self.disproof == 0 && hands::covers(self.hand, hand))
    }
}

#[derive(Clone, Copy)]
#[repr(align(32))]
struct Entry {
    board: u64,
    standing: Standing,
    /// The nodes that it cost. 0 marks a free place.
    work: u32,
}

const FREE: Entry = Entry {
    board: 0,
    standing: Standing { proof: 1, disproof: 1, hand: Hand::ZERO, plies: 0, anchor: NO_ANCHOR },
    work: 0,
};

pub struct Table {
    /// A power of two, and a window to spare.
    entries: Vec<Entry>,
    filled: usize,
    largest: usize,
}

impl Table {
    pub fn new(bytes: usize) -> Self {
        let largest = 1 << (bytes / size_of::<Entry>()).max(FIRST_SIZE).ilog2();
        Self { entries: Vec::new(), filled: 0, largest }
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.entries.resize(FIRST_SIZE + WINDOW, FREE);
        self.filled = 0;
    }

    #[inline]
    fn first_place(&self, board: u64) -> usize {
        board as usize & (self.entries.len() - WINDOW - 1)
    }

    #[inline]
    pub fn prefetch(&self, board: u64) {
        prefetch(&self.entries[self.first_place(board)]);
    }

    /// The shortest proof that covers `hand`, else such a disproof, else the node's own numbers.
    #[inline]
    pub fn find(&self, board: u64, hand: Hand) -> Option<Standing> {
        let window = self.entries[self.first_place(board)..][..WINDOW].iter();
        let mut found: Option<Standing> = None;
        for Entry { standing, .. } in
            window.take_while(|entry| entry.work > 0).filter(|entry| entry.board == board)
        {
            let is_better = match found {
                None => standing.settles(hand) || standing.hand == hand,
                Some(found) => {
                    standing.settles(hand) && (found.is_open() || standing.plies < found.plies)
                }
            };
            found = if is_better { Some(*standing) } else { found };
        }
        found
    }

    /// A full window loses the entry that was cheapest to find.
    pub fn store(&mut self, board: u64, standing: Standing, work: u32) {
        let first = self.first_place(board);
        let window = &mut self.entries[first..][..WINDOW];
        let is_outdated = |old: &Standing| match old.is_open() {
            true => old.hand == standing.hand || standing.settles(old.hand),
            false => {
                old.proof == standing.proof
                    && standing.settles(old.hand)
                    && standing.plies <= old.plies
            }
        };
        let place = window.iter().position(|entry| {
            entry.work == 0 || (entry.board == board && is_outdated(&entry.standing))
        });
        let mut new = Entry { board, standing, work: work.max(1) };
        let Some(old) = place.map(|place| &mut window[place]) else {
            return *window.iter_mut().min_by_key(|entry| entry.work).expect("not empty") = new;
        };
        if old.work > 0 && standing.is_open() {
            new.standing.plies = standing.plies.min(old.standing.plies);
        }
        self.filled += usize::from(old.work == 0);
        *old = Entry { work: new.work.saturating_add(old.work), ..new };
        if 3 * self.filled > self.entries.len() {
            self.grow();
        }
    }

    /// In place, so that later searches find their memory ready. A system that refuses more of it
    /// only lowers the limit.
    fn grow(&mut self) {
        let old_size = self.entries.len() - WINDOW;
        let size = (4 * old_size).min(self.largest);
        if size == old_size || self.entries.try_reserve_exact(size - old_size).is_err() {
            self.largest = old_size;
            return;
        }
        self.entries.resize(size + WINDOW, FREE);
        // An entry stays or moves up past all the old ones, so none is put behind one that leaves.
        let spare: Vec<Entry> = self.entries[old_size..][..WINDOW].iter_mut().map(take).collect();
        for at in 0..old_size {
            let entry = take(&mut self.entries[at]);
            self.put_back(entry);
        }
        spare.into_iter().for_each(|entry| self.put_back(entry));
    }

    #[inline]
    fn put_back(&mut self, entry: Entry) {
        let first = self.first_place(entry.board);
        if entry.work > 0
            && let Some(place) =
                self.entries[first..][..WINDOW].iter_mut().find(|place| place.work == 0)
        {
            *place = entry;
        }
    }
}

fn take(entry: &mut Entry) -> Entry {
    std::mem::replace(entry, FREE)
}
