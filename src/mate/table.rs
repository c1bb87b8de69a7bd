//! What is known about positions, in bounded memory. One board's entries lie side by side, so a
//! look-up also sees that board with other hands.

use super::guide::Margin;
use super::hands;
use crate::eval::simd::prefetch;
use crate::shogi::Hand;

pub const INFINITE: u32 = u32::MAX;
/// The anchor of a result that holds whatever line leads to it.
pub const NO_ANCHOR: u16 = u16::MAX;

/// How far an entry may lie from its board's first place. One board can come with dozens of hands.
const WINDOW: usize = 48;
/// Most searches are tiny, so the table starts within the cache and grows toward its limit.
const INITIAL_SIZE: usize = 256;

/// What is known of a node: a proof, a disproof, or its proof and disproof numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProofState {
    /// At least how many leaves must yet be proved to show a mate.
    pub proof: u32,
    /// At least how many leaves must yet be disproved to show that there is none.
    pub disproof: u32,
    /// The attacker's hand: the least for a proof, the greatest for a disproof, else the actual
    /// one.
    pub hand: Hand,
    /// For a proof, the most plies until mate. For an open node, the least ply that it was met at.
    pub plies: u16,
    /// For a disproof that rests on repeating a position above it, the ply of that position.
    pub anchor: u16,
    /// For an open node, whether its moves have been listed. It then has no mate in one.
    pub is_expanded: bool,
    /// For an open node, its prediction if one has been made.
    pub margin: Option<Margin>,
}

impl ProofState {
    const NEW: Self = Self {
        proof: 1,
        disproof: 1,
        hand: Hand::ZERO,
        plies: 0,
        anchor: NO_ANCHOR,
        is_expanded: false,
        margin: None,
    };

    #[inline]
    pub fn open([proof, disproof]: [u32; 2], hand: Hand, ply: u16) -> Self {
        Self { proof, disproof, hand, plies: ply, ..Self::NEW }
    }

    #[inline]
    pub fn proved(hand: Hand, plies: u16) -> Self {
        Self { proof: 0, disproof: INFINITE, hand, plies, ..Self::NEW }
    }

    #[inline]
    pub fn disproved(hand: Hand, anchor: u16) -> Self {
        Self { proof: INFINITE, disproof: 0, hand, anchor, ..Self::NEW }
    }

    #[inline]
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
    state: ProofState,
    /// The nodes that it cost. 0 marks a free place.
    work: u32,
}

const FREE: Entry = Entry { board: 0, state: ProofState::NEW, work: 0 };

pub struct ProofTable {
    /// The entries: a power of two of them, and a window to spare.
    entries: Vec<Entry>,
    filled: usize,
    max_size: usize,
    /// Whether garbage has been collected since the table was cleared.
    pub has_collected: bool,
}

impl ProofTable {
    pub fn new(bytes: usize) -> Self {
        let max_size = 1 << (bytes / size_of::<Entry>()).max(INITIAL_SIZE).ilog2();
        Self { entries: Vec::new(), filled: 0, max_size, has_collected: false }
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.entries.resize(INITIAL_SIZE + WINDOW, FREE);
        self.filled = 0;
        self.has_collected = false;
    }

    #[inline]
    fn size(&self) -> usize {
        self.entries.len() - WINDOW
    }

    #[inline]
    fn first_place(&self, board: u64) -> usize {
        board as usize & (self.size() - 1)
    }

    #[inline]
    pub fn prefetch(&self, board: u64) {
        prefetch(&self.entries[self.first_place(board)]);
    }

    /// The shortest proof that covers `hand`, else such a disproof, else the node's own numbers.
    #[inline(always)]
    pub fn find(&self, board: u64, hand: Hand) -> Option<ProofState> {
        let window = self.entries[self.first_place(board)..][..WINDOW].iter();
        let mut found: Option<ProofState> = None;
        for Entry { state, .. } in
            window.take_while(|entry| entry.work > 0).filter(|entry| entry.board == board)
        {
            let is_better = match found {
                None => state.settles(hand) || state.hand == hand,
                Some(found) => {
                    state.settles(hand) && (found.is_open() || state.plies < found.plies)
                }
            };
            found = if is_better { Some(*state) } else { found };
        }
        found
    }

    /// Stores a result that cost `work` nodes. A full window loses the entry that was cheapest to
    /// find.
    pub fn store(&mut self, board: u64, state: ProofState, work: u32) {
        let first = self.first_place(board);
        let window = &mut self.entries[first..][..WINDOW];
        let is_outdated = |old: &ProofState| {
            if old.is_open() {
                old.hand == state.hand || state.settles(old.hand)
            } else {
                old.proof == state.proof && state.settles(old.hand) && state.plies <= old.plies
            }
        };
        let place = window.iter().position(|entry| {
            entry.work == 0 || (entry.board == board && is_outdated(&entry.state))
        });
        let mut new = Entry { board, state, work: work.max(1) };
        let Some(old) = place.map(|place| &mut window[place]) else {
            let cheapest = window.iter_mut().min_by_key(|entry| entry.work).expect("not empty");
            *cheapest = new;
            return;
        };
        if old.work > 0 && state.is_open() {
            new.state.plies = state.plies.min(old.state.plies);
        }
        self.filled += usize::from(old.work == 0);
        *old = Entry { work: new.work.saturating_add(old.work), ..new };
        let size = self.size();
        if size < self.max_size && 3 * self.filled > size {
            self.grow();
        } else if 2 * self.filled > size {
            self.collect_garbage();
        }
    }

    /// Frees the entries that cost least, and at least a third of all. In a fuller table, each miss
    /// would read a long run of them.
    #[cold]
    fn collect_garbage(&mut self) {
        let mut counts = [0; u32::BITS as usize];
        for entry in self.entries.iter().filter(|entry| entry.work > 0) {
            counts[entry.work.ilog2() as usize] += 1;
        }
        let mut freed = 0;
        let is_enough = |count: &usize| {
            freed += count;
            3 * freed >= self.filled
        };
        let most_freed = counts.iter().position(is_enough).expect("the counts add up") as u32;
        self.filled = 0;
        self.has_collected = true;
        // An entry stays or moves down, so none is put behind one that leaves.
        for at in 0..self.entries.len() {
            let entry = take(&mut self.entries[at]);
            if entry.work.checked_ilog2() > Some(most_freed) {
                self.put_back(entry);
            }
        }
    }

    /// Grows the table in place, so that later searches find their memory ready. A system that
    /// refuses more of it only lowers the limit.
    #[cold]
    fn grow(&mut self) {
        let old_size = self.size();
        let size = (4 * old_size).min(self.max_size);
        if self.entries.try_reserve_exact(size - old_size).is_err() {
            self.max_size = old_size;
            return;
        }
        self.entries.resize(size + WINDOW, FREE);
        self.filled = 0;
        // An entry stays or moves up past all the old ones, so none is put behind one that leaves.
        let spare: Vec<Entry> = self.entries[old_size..][..WINDOW].iter_mut().map(take).collect();
        for at in 0..old_size {
            let entry = take(&mut self.entries[at]);
            self.put_back(entry);
        }
        for entry in spare {
            self.put_back(entry);
        }
    }

    #[inline]
    fn put_back(&mut self, entry: Entry) {
        let first = self.first_place(entry.board);
        if entry.work > 0
            && let Some(place) =
                self.entries[first..][..WINDOW].iter_mut().find(|place| place.work == 0)
        {
            *place = entry;
            self.filled += 1;
        }
    }
}

fn take(entry: &mut Entry) -> Entry {
    std::mem::replace(entry, FREE)
}
