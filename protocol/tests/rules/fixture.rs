//! A cluster whose every key the test holds.

use pgbft_protocol::*;

pub struct Fixture {
    pub cluster: Cluster,
    pub keys: Vec<SecretKey>,
    pub proxy: SecretKey,
    pub history: History,
}

pub fn differs(result: u8) -> Verdict {
    Verdict::Differs { result: Digest([result; 32]), table: Some("public.t".into()) }
}

impl Fixture {
    pub fn new(replicas: u8) -> Self {
        let keys: Vec<_> = (0..replicas).map(|seed| SecretKey::from_seed([seed; 32])).collect();
        let proxy = SecretKey::from_seed([99; 32]);
        let replica = |(port, key): (u16, &SecretKey)| Replica {
            public_key: key.public(),
            address: ([127, 0, 0, 1], port).into(),
            log_address: ([127, 0, 0, 1], port + 100).into(),
        };
        let proxies = vec![Proxy { public_key: proxy.public(), roles: vec!["app".into()] }];
        let members = (1000..).zip(&keys).map(replica).collect();
        let cluster = Cluster::new(ClusterId([7; 32]), members, proxies).unwrap();
        Self { cluster, keys, proxy, history: History::default() }
    }

    pub fn ticket(&self, serial: u64) -> Ticket {
        let (epoch, base) = (self.history.roster().epoch, self.history.head().position);
        Ticket {
            proxy: self.proxy.public(),
            id: TransactionId { instance: 1, serial },
            epoch,
            base,
        }
    }

    pub fn header(&self, tickets: &[Ticket], on_parent: bool) -> Header {
        let entry = |ticket: &Ticket| Entry {
            ticket: *ticket,
            transaction: Digest::default(),
            on_parent,
            blameless: false,
        };
        let (epoch, parent) = (self.history.roster().epoch, self.history.head());
        Header { epoch, parent, entries: tickets.iter().map(entry).collect() }
    }

    pub fn vote(&self, replica: u16, header: &Header, verdicts: Vec<Verdict>) -> Signed<Vote> {
        let vote = Vote { replica: ReplicaId(replica), batch: header.digest(), verdicts };
        self.keys[usize::from(replica)].sign(self.cluster.id, vote)
    }

    /// What a correct coordinator makes of one verdict from each of the first replicas.
    pub fn decide(&self, ticket: Ticket, on_parent: bool, verdicts: &[Verdict]) -> Certificate {
        let header = self.header(&[ticket], on_parent);
        let votes =
            (0..).zip(verdicts).map(|(id, verdict)| self.vote(id, &header, vec![verdict.clone()]));
        Certificate::decide(&self.cluster, header.clone(), votes.collect())
    }

    pub fn committing(&self, ticket: Ticket) -> Certificate {
        self.decide(ticket, true, &vec![Verdict::Matched; self.cluster.quorum()])
    }

    pub fn deliver(&mut self, entry: LogEntry) -> Result<(), Ignored> {
        self.history.deliver(&self.cluster, &LogEntry::decode(&entry.encode())?)
    }

    pub fn certify(&mut self, certificate: Certificate) -> Result<(), Ignored> {
        let coordinator = &self.keys[self.history.roster().coordinator.index()];
        self.deliver(LogEntry::Certificate(coordinator.sign(self.cluster.id, certificate)))
    }

    /// Checks that `certificate` would commit nothing, and get its coordinator fenced.
    pub fn assert_convicts(&mut self, certificate: Certificate) {
        let before = self.history.clone();
        assert_eq!(self.certify(certificate), Err(Ignored::Quorum));
        assert_eq!(self.history.head(), before.head());
        assert_eq!(self.history.roster().fenced, [before.roster().coordinator]);
        self.history = before;
    }

    pub fn moves(&mut self, mover: u16, action: Action) -> Result<(), Ignored> {
        let motion = Motion { mover: ReplicaId(mover), action };
        self.deliver(LogEntry::Motion(self.keys[usize::from(mover)].sign(self.cluster.id, motion)))
    }
}
