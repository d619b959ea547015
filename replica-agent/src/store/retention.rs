//! How much of the log, the batches and the blobs is kept for replicas that lag.

use borsh::{BorshDeserialize, BorshSerialize};
use pgbft_protocol::Position;

/// The horizon moves in about this many steps for each time that the store is filled.
const STEPS: u64 = 8;
const MILESTONES_MAX: usize = 64;

/// A checkpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Milestone {
    pub height: u64,
    pub position: Position,
}

#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Retention {
    /// What came before it may be freed.
    pub horizon: Milestone,
    /// Oldest first, each with how many bytes were stored after it.
    milestones: Vec<(Milestone, u64)>,
}

impl Retention {
    /// Notes that nothing before `floor` is here any more. A log that begins anew moves only the
    /// height: the history is kept as long as it would have been.
    pub fn raise(&mut self, floor: Milestone) {
        let milestones = self.milestones.iter_mut().map(|(milestone, _)| milestone);
        for milestone in milestones.chain([&mut self.horizon]) {
            milestone.height = milestone.height.max(floor.height);
            milestone.position = milestone.position.max(floor.position);
        }
    }

    /// Notes a checkpoint, and that `stored_bytes` came since the last. The horizon stays at least
    /// `kept_bytes` back, and at or below `held_height`.
    pub fn advance(
        &mut self,
        now: Milestone,
        stored_bytes: u64,
        kept_bytes: u64,
        held_height: Option<u64>,
    ) {
        self.milestones
            .iter_mut()
            .for_each(|(_, since)| *since = since.saturating_add(stored_bytes));
        let passed = |(milestone, since): &mut (Milestone, u64)| {
            *since >= kept_bytes && held_height.is_none_or(|held| milestone.height <= held)
        };
        if let Some((horizon, _)) = self.milestones.extract_if(.., passed).last() {
            self.horizon = horizon;
        }
        if self.milestones.last().is_none_or(|(_, since)| *since >= kept_bytes / STEPS) {
            if self.milestones.len() == MILESTONES_MAX {
                self.milestones.remove(0);
            }
            self.milestones.push((now, 0));
        }
    }
}
