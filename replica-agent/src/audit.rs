//! Compares all replicas at one position, names what differs, and has the log judge the evidence.

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use pgbft_frames::Spool;
use pgbft_protocol::{
    Cluster, DamageKind, Judgement, Part, Position, ReplicaId, SecretKey, Summary, Survey, View,
};
use tokio::time::{sleep, timeout};

use crate::{
    ledger,
    store::blocking,
    survey::{Definitions, Inquiry, lines},
};

/// A schema change or a TRUNCATE can spoil an attempt.
const ATTEMPTS_MAX: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const JUDGEMENT_WAIT_MAX: Duration = Duration::from_secs(5);
const EXAMPLES_MAX: usize = 10;
const EXAMPLE_BYTES_MAX: usize = 300;
/// Of one replica, so that one that invents tables cannot prolong an audit without end.
const DETAILED_PARTS_MAX: usize = 100;
/// A replica's own word for a part's length is believed up to this much beyond the others'.
const SURPLUS_BYTES_MAX: u64 = 64 << 20;

#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    /// `None` if fewer than f+1 replicas answered at one.
    pub position: Option<Position>,
    pub replicas: BTreeMap<ReplicaId, Finding>,
}

#[derive(Debug)]
pub enum Finding {
    Agrees,
    Differs(Vec<Difference>),
    /// It could not be compared, for this reason. The words may be its own.
    Unknown(String),
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Difference {
    pub database: Option<String>,
    /// `server`, `definitions`, `sequences`, `table`, `index` or `sequence`.
    pub kind: &'static str,
    pub name: Option<String>,
    /// What is wrong, where the two samples do not say it.
    pub note: Option<&'static str>,
    /// The signed history shows that the other replica is right.
    pub departs_from_history: bool,
    /// What the others have and it lacks.
    pub missing: Sample,
    pub extra: Sample,
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Sample {
    pub count: u64,
    /// The beginnings of the first few.
    pub examples: Vec<String>,
}

impl Sample {
    fn add(&mut self, text: &str, copies: u64) {
        self.count += copies;
        if self.examples.len() < EXAMPLES_MAX {
            self.examples.push(text[..text.floor_char_boundary(EXAMPLE_BYTES_MAX)].to_owned());
        }
    }
}

impl Report {
    pub fn all_agree(&self) -> bool {
        self.replicas.values().all(|finding| matches!(finding, Finding::Agrees))
    }
}

/// `key` is a replica's, or that of a proxy that is granted the superuser. Only a `detailed` audit
/// fetches the parts that differ, into `spool_directory`, to name their rows.
pub async fn audit(
    cluster: &Arc<Cluster>,
    key: &SecretKey,
    spool_directory: &Path,
    detailed: bool,
) -> anyhow::Result<Report> {
    let mut attempts = 1;
    let mut inquiry = loop {
        let inquiry = Inquiry::hold(cluster, key, None, spool_directory.into()).await?;
        if attempts == ATTEMPTS_MAX || inquiry.excuses.keys().all(|id| !inquiry.links.is_up(*id)) {
            break inquiry;
        }
        drop(inquiry);
        attempts += 1;
        sleep(RETRY_PAUSE).await;
    };
    if let Some(judgement) = inquiry.evidence.judgement(&inquiry.cluster) {
        inquiry.tell_all(Survey::Judge(inquiry.evidence.clone()));
        wait_for(&inquiry, cluster, &judgement).await;
    }
    if inquiry.cluster.only_detects()
        && let Err(error) = Box::pin(ledger::arbitrate(&mut inquiry, None)).await
    {
        tracing::warn!("cannot consult the history: {error:#}");
    }
    let position = inquiry.inventories.values().next().map(|one| one.history.head().position);
    let excuses = std::mem::take(&mut inquiry.excuses).into_iter();
    let mut replicas: BTreeMap<_, _> =
        excuses.map(|(id, why)| (id, Finding::Unknown(why))).collect();
    for replica in inquiry.inventories.keys().copied().collect::<Vec<_>>() {
        let differences = differences(&mut inquiry, replica, detailed).await;
        let finding =
            if differences.is_empty() { Finding::Agrees } else { Finding::Differs(differences) };
        replicas.insert(replica, finding);
    }
    Ok(Report { position, replicas })
}

/// So that whoever looks at the status next sees the judgement.
async fn wait_for(inquiry: &Inquiry, cluster: &Cluster, judgement: &Judgement) {
    let shows = |view: &&View| {
        let roster = &view.roster;
        let fenced = |id| roster.fenced.contains(id) || roster.fenced.len() == cluster.faults();
        !judgement.sound.iter().any(|id| roster.doubts(*id)) && judgement.faulty.iter().all(fenced)
    };
    let mut views = inquiry.links.views();
    let shown =
        views.wait_for(|views| views.iter().flatten().filter(shows).count() >= cluster.quorum());
    let _ = timeout(JUDGEMENT_WAIT_MAX, shown).await;
    // The replicas must have the evidence before the links close.
    sleep(Duration::from_millis(50)).await;
}

async fn differences(inquiry: &mut Inquiry, replica: ReplicaId, detailed: bool) -> Vec<Difference> {
    let own = inquiry.inventories[&replica].clone();
    let difference = |database: Option<&str>, kind, name: Option<&String>, note| {
        let (database, name) = (database.map(String::from), name.cloned());
        Difference {
            database,
            kind,
            name,
            note,
            departs_from_history: false,
            missing: Sample::default(),
            extra: Sample::default(),
        }
    };
    let mut found = Vec::new();
    for damage in &own.damage {
        let (kind, note) = match damage.kind {
            DamageKind::Table => ("table", "its files are damaged"),
            DamageKind::Index => ("index", "it fails amcheck"),
            DamageKind::Sequence => ("sequence", "it stands below a committed value"),
        };
        found.push(difference(Some(&damage.database), kind, Some(&damage.name), Some(note)));
    }
    for part in inquiry.parts() {
        let (ours, agreed) = (own.parts.get(&part), inquiry.vouched(&part, |it| it.essence));
        let (kind, name) = match &part {
            Part::Server => ("server", None),
            Part::Definitions { .. } => ("definitions", None),
            Part::Sequences { .. } => ("sequences", None),
            Part::Rows { table, .. } => ("table", Some(table)),
        };
        let mut one = difference(part.database(), kind, name, None);
        one.departs_from_history = inquiry.settled.contains_key(&part);
        one.note = match (ours, agreed) {
            _ if agreed == Some(ours.map(|it| it.essence)) => continue,
            (_, None) if inquiry.cluster.only_detects() => {
                Some("the two replicas differ on it, and the history does not tell which is right")
            }
            (_, None) => Some("no majority of the replicas agrees on it"),
            (None, _) => Some("it is missing"),
            (_, Some(None)) => Some("the others do not have it"),
            (Some(ours), Some(Some(agreed))) => {
                let all = inquiry.inventories.values().filter_map(|other| other.parts.get(&part));
                let theirs =
                    all.filter(|it| it.essence == agreed).min_by_key(|it| it.bytes).copied();
                let fits = |theirs: &Summary| {
                    ours.bytes <= theirs.bytes.saturating_mul(2).saturating_add(SURPLUS_BYTES_MAX)
                };
                let named = match theirs
                    .filter(fits)
                    .filter(|_| detailed && found.len() < DETAILED_PARTS_MAX)
                {
                    Some(theirs) => samples(inquiry, &part, ours, &theirs).await.ok(),
                    None => None,
                };
                let note = named.is_none().then_some("it differs");
                (one.extra, one.missing) = named.unwrap_or_default();
                note
            }
        };
        found.push(one);
    }
    found
}

/// What only `ours` has, and what only `theirs` has.
async fn samples(
    inquiry: &mut Inquiry,
    part: &Part,
    ours: &Summary,
    theirs: &Summary,
) -> anyhow::Result<(Sample, Sample)> {
    let ours = inquiry.fetch(part, ours, |_| {}).await?;
    let theirs = inquiry.fetch(part, theirs, |_| {}).await?;
    let part = part.clone();
    Ok(blocking(move || compare(&part, ours, theirs)).await?)
}

fn compare(part: &Part, ours: Spool, theirs: Spool) -> std::io::Result<(Sample, Sample)> {
    let (mut extra, mut missing) = (Sample::default(), Sample::default());
    if let Part::Definitions { .. } = part {
        let ours = Definitions::parse(&lines::text(ours)?);
        let theirs = Definitions::parse(&lines::text(theirs)?);
        let flat = |statement: &String| statement.split_whitespace().collect::<Vec<_>>().join(" ");
        ours.beyond(&theirs).into_iter().for_each(|statement| extra.add(&flat(statement), 1));
        theirs.beyond(&ours).into_iter().for_each(|statement| missing.add(&flat(statement), 1));
        return Ok((extra, missing));
    }
    lines::compare(ours, theirs, |line, count| {
        let line = match part {
            Part::Rows { .. } => lines::unescape(line).take(2 * EXAMPLE_BYTES_MAX).collect(),
            // A role's attributes hold its password's verifier.
            Part::Server => {
                line.splitn(3, |byte| *byte == b'\t').take(2).collect::<Vec<_>>().join(&b' ')
            }
            _ => line.split(|byte| *byte == b'\t').collect::<Vec<_>>().join(&b' '),
        };
        let sample = if count < 0 { &mut extra } else { &mut missing };
        sample.add(&String::from_utf8_lossy(&line), count.unsigned_abs());
        Ok(())
    })?;
    Ok((extra, missing))
}
