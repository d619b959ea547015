//! The state that the ordered log drives.
//!
//! Every correct replica feeds the same entries to its own [`History`], and so reaches the same
//! epoch, head and outcomes. An entry is checked here, on delivery, because the log orders whatever
//! any replica submits. An entry that fails a check is ignored, everywhere alike, except that a
//! coordinator is fenced for a certificate that its votes do not bear out.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{
    Blacklist, Certificate, Cluster, Consent, Decision, Epoch, Evidence, FORMAT_VERSION, Failure,
    Head, Membership, Misconduct, Motion, Position, Readmission, ReplicaId, Roster, Secret, Signed,
    Tally, Ticket, TransactionId, Vote,
};

/// A ticket is good for this many batches after its base.
pub const TICKET_LIFE_BATCHES: u64 = 1024;
/// An outcome is remembered for this many batches after its ticket's base.
pub const OUTCOME_MEMORY_BATCHES: u64 = 4096;
/// Past this many remembered failures, aborts wait for the history to move or the epoch to end.
const FAILURES_MAX: usize = 65_536;

/// Asks every replica to keep a snapshot of `database` as it is at this point of the log.
#[derive(Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Begin {
    pub id: TransactionId,
    /// Keeps a faulty replica from ordering it before the proxy asked, which would pin old data.
    pub nonce: u64,
    pub database: String,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum LogEntry {
    Certificate(Signed<Certificate>),
    Motion(Signed<Motion>),
    Abort(Signed<Ticket>),
    Begin(Begin),
    Survey(Secret),
    Evidence(Evidence),
    Consent(Signed<Consent>),
    Misconduct(Misconduct),
    Readmission(Signed<Readmission>),
}

impl LogEntry {
    pub fn encode(&self) -> Vec<u8> {
        crate::encode(&(FORMAT_VERSION, self))
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Ignored> {
        match crate::ENTRY_ALLOWANCE.decode::<(u8, Self)>(bytes) {
            Ok((FORMAT_VERSION, entry)) => Ok(entry),
            _ => Err(Ignored::Malformed),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Outcome {
    Committed(Position),
    Failed(Failure),
    /// The ticket is older than what this replica remembers.
    Forgotten,
}

/// Why a delivered entry changes nothing. Every correct replica reaches the same reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ignored {
    Malformed,
    Signature,
    Quorum,
    Epoch,
    Parent,
    /// The ticket is decided, has lapsed, or is not yet good.
    Ticket,
    /// The motion is about a state that has passed.
    Moot,
    Full,
}

impl Ignored {
    /// Whether only a faulty process could have made the entry; the rest happen in any race.
    pub fn is_forgery(self) -> bool {
        matches!(self, Self::Malformed | Self::Signature | Self::Quorum)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct History {
    roster: Roster,
    motions: BTreeSet<Motion>,
    head: Head,
    /// Both maps are sorted by base first, so that old tickets split off the front.
    committed: BTreeMap<Position, BTreeMap<Ticket, Position>>,
    failed: BTreeMap<(Position, Ticket), Failure>,
    /// The height of the latest evidence about each replica.
    judged: BTreeMap<ReplicaId, u64>,
    membership: Membership,
    blacklist: Blacklist,
}

impl History {
    /// Reads the form that had no fences.
    pub fn deserialize_format_1(bytes: &mut &[u8]) -> std::io::Result<Self> {
        let (epoch, coordinator, suspects, revision) = BorshDeserialize::deserialize(bytes)?;
        let (motions, head, committed, failed) = BorshDeserialize::deserialize(bytes)?;
        let roster = Roster { epoch, coordinator, suspects, revision, fenced: Vec::new() };
        Ok(Self { roster, motions, head, committed, failed, ..Self::default() })
    }

    /// Reads the form that had no changes of members.
    pub fn deserialize_format_2(bytes: &mut &[u8]) -> std::io::Result<Self> {
        let (roster, motions, head, committed, failed, judged) =
            BorshDeserialize::deserialize(bytes)?;
        Ok(Self { roster, motions, head, committed, failed, judged, ..Self::default() })
    }

    /// Reads the form that had no blacklist.
    pub fn deserialize_format_3(bytes: &mut &[u8]) -> std::io::Result<Self> {
        let earlier = Self::deserialize_format_2(bytes)?;
        Ok(Self { membership: BorshDeserialize::deserialize(bytes)?, ..earlier })
    }

    pub fn blacklist(&self) -> &Blacklist {
        &self.blacklist
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn head(&self) -> Head {
        self.head
    }

    /// `None` while the ticket's record could still commit.
    pub fn outcome(&self, ticket: &Ticket) -> Option<Outcome> {
        let position = self.head.position;
        if position >= ticket.base.plus(OUTCOME_MEMORY_BATCHES) {
            return Some(Outcome::Forgotten);
        }
        if let Some(at) = self.committed.get(&ticket.base).and_then(|tickets| tickets.get(ticket)) {
            return Some(Outcome::Committed(*at));
        }
        if let Some(failure) = self.failed.get(&(ticket.base, *ticket)) {
            return Some(Outcome::Failed(failure.clone()));
        }
        let lapsed =
            ticket.epoch < self.roster.epoch || position >= ticket.base.plus(TICKET_LIFE_BATCHES);
        lapsed.then_some(Outcome::Failed(Failure::Lapsed))
    }

    /// Whether it has the members and the blacklist of `earlier`, and reopens nothing that had failed.
    pub fn carries_on(&self, earlier: &Self) -> bool {
        (&self.membership, &self.blacklist) == (&earlier.membership, &earlier.blacklist)
            && self.roster.epoch >= earlier.roster.epoch
            && earlier.failed.keys().all(|(_, ticket)| {
                matches!(self.outcome(ticket), Some(Outcome::Failed(_) | Outcome::Forgotten))
            })
    }

    pub fn commits_remembered(&self) -> usize {
        self.committed.values().map(BTreeMap::len).sum()
    }

    /// Whether the next batch may decide `ticket`.
    pub fn admits(&self, ticket: &Ticket) -> bool {
        ticket.epoch == self.roster.epoch
            && ticket.base <= self.head.position
            && !self.blacklist.has(ticket.proxy)
            && self.outcome(ticket).is_none()
    }

    /// `cluster` counts only until the log has ordered another.
    pub fn deliver(&mut self, cluster: &Cluster, entry: &LogEntry) -> Result<(), Ignored> {
        let ordered = self.membership.cluster().cloned();
        let cluster = ordered.as_deref().unwrap_or(cluster);
        match entry {
            LogEntry::Consent(consent) => self.consent(cluster, consent),
            LogEntry::Certificate(certificate) => self.certify(cluster, certificate),
            LogEntry::Motion(motion) => self.hear(cluster, motion),
            LogEntry::Abort(ticket) => self.abort(cluster, ticket),
            LogEntry::Evidence(evidence) => self.judge(cluster, evidence),
            LogEntry::Misconduct(misconduct) => self.convict(cluster, misconduct),
            LogEntry::Readmission(readmission) => self.blacklist.hear(cluster, readmission),
            LogEntry::Begin(_) | LogEntry::Survey(_) => Ok(()),
        }
    }

    fn certify(&mut self, cluster: &Cluster, signed: &Signed<Certificate>) -> Result<(), Ignored> {
        let (certificate, header) = (&signed.value, &signed.value.header);
        require(header.epoch == self.roster.epoch, Ignored::Epoch)?;
        require(header.parent == self.head, Ignored::Parent)?;
        require(cluster.is_signer(self.roster.coordinator, signed), Ignored::Signature)?;
        if !certificate.is_sound(cluster) {
            // No audit can clear a replica that has signed such a thing.
            if header.is_well_formed() {
                self.judged.insert(self.roster.coordinator, u64::MAX);
                self.roster.fence(cluster, self.roster.coordinator);
                self.tidy(cluster, header.epoch);
            }
            return Err(Ignored::Quorum);
        }
        // An abort can be ordered while its record is being verified. Then the abort stands, and
        // the rest of the batch is unharmed if each transaction was replayed on the parent. If they
        // were replayed in turn, the rest may have seen its writes, and stay undecided.
        let void = header.entries.iter().any(|entry| !self.admits(&entry.ticket))
            && certificate.is_indivisible(cluster);
        let position = header.position();
        let mut suspects = Vec::new();
        for (index, (entry, decision)) in
            header.entries.iter().zip(&certificate.decisions).enumerate()
        {
            let (ticket, tally) = (entry.ticket, Tally::new(cluster, &certificate.votes, index));
            match decision {
                _ if !self.admits(&ticket) => {}
                Decision::Commit if void => {}
                Decision::Commit => {
                    self.committed.entry(ticket.base).or_default().insert(ticket, position);
                    let votes = certificate.votes.iter().map(|vote| &vote.value);
                    let dissents = |vote: &&Vote| {
                        !entry.blameless
                            && certificate.is_contradicted(cluster, &vote.verdicts, index)
                    };
                    suspects.extend(votes.filter(dissents).map(|vote| vote.replica));
                }
                Decision::Reject => {
                    let failure = tally.failure(entry.on_parent);
                    if failure == Failure::Outvoted {
                        suspects.push(self.roster.coordinator);
                    }
                    self.failed.insert((ticket.base, ticket), failure);
                }
                Decision::Defer => {}
            }
        }
        self.head = certificate.head();
        for replica in suspects {
            self.roster.suspect(cluster, replica);
        }
        self.forget();
        Ok(())
    }

    fn hear(&mut self, cluster: &Cluster, signed: &Signed<Motion>) -> Result<(), Ignored> {
        let motion = signed.value;
        require(self.roster.is_open(cluster, motion.action), Ignored::Moot)?;
        require(cluster.is_signer(motion.mover, signed), Ignored::Signature)?;
        require(!self.roster.fenced.contains(&motion.mover), Ignored::Moot)?;
        let epoch = self.roster.epoch;
        self.roster.hear(cluster, &mut self.motions, motion);
        self.tidy(cluster, epoch);
        Ok(())
    }

    /// A change that takes a right away ends the epoch. With it lapse all tickets, and so all that
    /// was signed or verified under the old revision.
    fn consent(&mut self, cluster: &Cluster, signed: &Signed<Consent>) -> Result<(), Ignored> {
        let Some(next) = self.membership.hear(cluster, signed)? else { return Ok(()) };
        // Hosts' own first files may differ, so what those grant can decide nothing here.
        if cluster.revision == 0 || cluster.is_narrowed_in(&next) {
            let (epoch, rekeyed) = (self.roster.epoch, cluster.rekeyed_in(&next));
            self.judged.retain(|replica, _| !rekeyed.contains(replica));
            self.roster.renew(&next, &rekeyed);
            self.tidy(&next, epoch);
        }
        Ok(())
    }

    /// It ends the epoch, so that the proxy's tickets lapse and the proof cannot be used again.
    fn convict(&mut self, cluster: &Cluster, misconduct: &Misconduct) -> Result<(), Ignored> {
        let Ticket { proxy, epoch, .. } = misconduct.proven(cluster).ok_or(Ignored::Signature)?;
        require(epoch == self.roster.epoch && !self.blacklist.has(proxy), Ignored::Moot)?;
        self.blacklist.0.retain(|listed, _| cluster.proxy(*listed).is_some());
        self.blacklist.0.insert(proxy, (epoch, BTreeSet::new()));
        self.roster.renew(cluster, &[]);
        self.tidy(cluster, epoch);
        Ok(())
    }

    /// Whether no evidence about `replica` from `height` or later has been delivered.
    pub fn is_unjudged(&self, replica: ReplicaId, height: u64) -> bool {
        self.judged.get(&replica).is_none_or(|latest| *latest < height)
    }

    fn judge(&mut self, cluster: &Cluster, evidence: &Evidence) -> Result<(), Ignored> {
        let mut judgement = evidence.judgement(cluster).ok_or(Ignored::Quorum)?;
        let (epoch, height) = (self.roster.epoch, judgement.height);
        judgement.sound.retain(|replica| self.is_unjudged(*replica, height));
        judgement.faulty.retain(|replica| self.is_unjudged(*replica, height));
        require(!judgement.sound.is_empty() || !judgement.faulty.is_empty(), Ignored::Moot)?;
        for replica in judgement.sound {
            self.judged.insert(replica, height);
            self.roster.acquit(replica);
        }
        for replica in judgement.faulty {
            self.judged.insert(replica, height);
            self.roster.fence(cluster, replica);
        }
        self.tidy(cluster, epoch);
        Ok(())
    }

    /// Drops what a change of the roster has made moot. `epoch` is the one before it.
    fn tidy(&mut self, cluster: &Cluster, epoch: Epoch) {
        self.motions.retain(|motion| self.roster.is_open(cluster, motion.action));
        if self.roster.epoch != epoch {
            self.failed.clear();
        }
    }

    fn abort(&mut self, cluster: &Cluster, signed: &Signed<Ticket>) -> Result<(), Ignored> {
        let ticket = signed.value;
        require(self.admits(&ticket), Ignored::Ticket)?;
        require(self.failed.len() < FAILURES_MAX, Ignored::Full)?;
        let genuine =
            cluster.proxy(ticket.proxy).is_some() && signed.is_signed_by(cluster.id, ticket.proxy);
        require(genuine, Ignored::Signature)?;
        self.failed.insert((ticket.base, ticket), Failure::Lapsed);
        Ok(())
    }

    fn forget(&mut self) {
        let position = self.head.position;
        while let Some(oldest) = self.committed.first_entry()
            && position >= oldest.key().plus(OUTCOME_MEMORY_BATCHES)
        {
            oldest.remove();
        }
        while let Some(oldest) = self.failed.first_entry()
            && position >= oldest.key().0.plus(TICKET_LIFE_BATCHES)
        {
            oldest.remove();
        }
    }
}

pub(crate) fn require(holds: bool, otherwise: Ignored) -> Result<(), Ignored> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Outcome {
    /// The outcome that `witnesses` replicas report.
    pub fn agreed(outcomes: &[Option<Self>], witnesses: usize) -> Option<Self> {
        let reported = || outcomes.iter().flatten();
        let same = reported()
            .find(|outcome| reported().filter(|other| other == outcome).count() >= witnesses);
        // Correct replicas forget the reason for a failure at different times.
        let failures = reported().filter(|outcome| matches!(outcome, Self::Failed(_))).count();
        same.cloned().or((failures > witnesses).then_some(Self::Failed(Failure::Lapsed)))
    }
}
