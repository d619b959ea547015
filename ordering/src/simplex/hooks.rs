//! Turns the calls that consensus makes into events for the driver.

use commonware_actor::Feedback;
use commonware_consensus::{
    Automaton, CertifiableAutomaton, Relay, Reporter, Viewable,
    simplex::{
        Plan,
        types::{Activity, Context},
    },
    types::Round,
};
use commonware_cryptography::{blake3::Digest, ed25519::PublicKey};
use tokio::sync::{mpsc, oneshot};

use super::{
    block::Hash,
    consensus::{Finalization, Scheme},
};

/// This replica leads `view`, and owes it a block.
pub struct Propose {
    pub view: u64,
    pub parent: Hash,
    pub reply: oneshot::Sender<Digest>,
}

/// Consensus wants to vote for a block.
pub struct Approve {
    pub view: u64,
    pub digest: Hash,
    /// What a proposal must build on. `None` once a quorum has checked the block.
    pub parent: Option<Hash>,
    pub reply: oneshot::Sender<bool>,
}

pub enum Event {
    Propose(Propose),
    Approve(Approve),
    Notarized { view: u64 },
    Nullified { view: u64 },
    Finalized(Box<Finalization>),
}

/// The channel needs no bound: consensus sends a few events per view, from the driver's thread.
#[derive(Clone)]
pub struct Hooks(pub mpsc::UnboundedSender<Event>);

impl Hooks {
    fn send(&self, event: Event) -> Feedback {
        self.0.send(event).map_or(Feedback::Closed, |()| Feedback::Ok)
    }

    fn approve(&self, round: Round, digest: Digest, parent: Option<Hash>) -> Verdict {
        let (reply, verdict) = oneshot::channel();
        let view = round.view().get();
        self.send(Event::Approve(Approve { view, digest: digest.0, parent, reply }));
        verdict
    }
}

type Verdict = oneshot::Receiver<bool>;

impl Automaton for Hooks {
    type Context = Context<Digest, PublicKey>;
    type Digest = Digest;

    async fn propose(&mut self, context: Self::Context) -> oneshot::Receiver<Digest> {
        let (reply, digest) = oneshot::channel();
        let (view, parent) = (context.round.view().get(), context.parent.1.0);
        self.send(Event::Propose(Propose { view, parent, reply }));
        digest
    }

    async fn verify(&mut self, context: Self::Context, digest: Digest) -> Verdict {
        self.approve(context.round, digest, Some(context.parent.1.0))
    }
}

impl CertifiableAutomaton for Hooks {
    async fn certify(&mut self, round: Round, digest: Digest) -> Verdict {
        self.approve(round, digest, None)
    }
}

/// The driver sends a block as soon as it has built it, so nothing is left to relay.
impl Relay for Hooks {
    type Digest = Digest;
    type PublicKey = PublicKey;
    type Plan = Plan<PublicKey>;

    fn broadcast(&mut self, _: Digest, _: Self::Plan) -> Feedback {
        Feedback::Ok
    }
}

impl Reporter for Hooks {
    type Activity = Activity<Scheme, Digest>;

    /// Certificates are reported once checked. Single votes are not, and are ignored.
    fn report(&mut self, activity: Self::Activity) -> Feedback {
        let view = activity.view().get();
        match activity {
            Activity::Notarization(_) => self.send(Event::Notarized { view }),
            Activity::Nullification(_) => self.send(Event::Nullified { view }),
            Activity::Finalization(proof) => self.send(Event::Finalized(Box::new(proof))),
            _ => Feedback::Ok,
        }
    }
}
