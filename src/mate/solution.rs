//! What the solver may spend, and what it answers.

use std::fmt;

use crate::shogi::Move;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Solution {
    /// A line against the longest defence found. A shorter mate may exist.
    Mate(Vec<Move>),
    NoMate,
    /// A limit came first.
    Unknown(Limit),
}

/// What kept the solver from an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Nodes,
    /// No mate fits in the longest game, and some lines are longer.
    Plies,
    Stopped,
}

impl fmt::Display for Solution {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mate(line) => {
                write!(out, "mate")?;
                for mv in line {
                    write!(out, " {mv}")?;
                }
                Ok(())
            }
            Self::NoMate => write!(out, "nomate"),
            Self::Unknown(_) => write!(out, "unknown"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Budget<'a> {
    pub nodes: u64,
    /// Is told the nodes so far, at least at every multiple of 4,096, and says whether to give up.
    pub must_stop: &'a dyn Fn(u64) -> bool,
}

impl Budget<'_> {
    pub fn nodes(nodes: u64) -> Self {
        Self { nodes, must_stop: &|_| false }
    }
}
