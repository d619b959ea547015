use std::{fs, sync::Arc};

use pgbft_frames::Spool;
use pgbft_protocol::*;

use super::*;

fn batch(serial: u64) -> Arc<Batch> {
    let key = SecretKey::from_seed([1; 32]);
    let id = TransactionId { instance: 1, serial };
    let ticket = Ticket { proxy: key.public(), id, epoch: Epoch(0), base: Position(0) };
    let login = Login { database: "db".into(), role: "app".into(), options: Vec::new() };
    let (settings, isolation) = (Vec::new(), Isolation::ReadCommitted);
    let context = Context { login, settings, isolation, clock: Clock(1), seed: [2; 32] };
    let record = Record { ticket, context, snapshot: None, blameless: false, steps: Vec::new() };
    let record = key.sign(ClusterId([3; 32]), record);
    let transaction =
        Transaction { record, write_set: WriteSet::EMPTY, draws: Vec::new(), busy_millis: 0 };
    let entries = vec![Entry {
        ticket,
        transaction: transaction.digest(),
        on_parent: true,
        blameless: false,
    }];
    let header = Header { epoch: Epoch(0), parent: Head::default(), entries };
    Arc::new(Batch { header, transactions: vec![Arc::new(transaction)] })
}

async fn holds(batches: &Arc<Batches>, serial: u64) -> bool {
    let found = batches.get(Position(1), batch(serial).header.digest()).await.unwrap();
    found.inspect(|found| assert_eq!(*found, *batch(serial))).is_some()
}

#[tokio::test]
async fn a_torn_batch_is_absent_and_harms_neither_earlier_nor_later_ones() {
    let entry_bytes = 41 + encode(&batch(1)).len();
    for torn_at in (entry_bytes..2 * entry_bytes - 16).step_by(13) {
        let directory = tempfile::tempdir().unwrap();
        let batches = Batches::open(directory.path()).unwrap();
        for serial in [1, 2] {
            batches.put(batch(serial), false).await.unwrap();
        }
        let path = directory.path().join("000000000000");
        let mut bytes = fs::read(&path).unwrap();
        bytes[torn_at..].fill(0);
        fs::write(&path, bytes).unwrap();

        let batches = Batches::open(directory.path()).unwrap();
        assert_eq!((holds(&batches, 1).await, holds(&batches, 2).await), (true, false));
        for serial in [3, 2] {
            batches.put(batch(serial), false).await.unwrap();
        }
        let batches = Batches::open(directory.path()).unwrap();
        assert!(holds(&batches, 1).await && holds(&batches, 2).await && holds(&batches, 3).await);
    }
}

#[tokio::test]
async fn a_damaged_blob_counts_as_missing() {
    let directory = tempfile::tempdir().unwrap();
    let blobs = Blobs::open(directory.path()).unwrap();
    let blob = blobs.put(Spool::Memory(vec![1; BLOB_INLINE_BYTES_MAX + 1].into())).await.unwrap();
    assert!(blobs.has(&blob).await);
    let path = fs::read_dir(directory.path()).unwrap().next().unwrap().unwrap().path();
    fs::write(path, vec![2; BLOB_INLINE_BYTES_MAX + 1]).unwrap();
    assert!(!blobs.has(&blob).await);
}

#[test]
fn a_damaged_foreign_or_newer_checkpoint_is_refused_and_left_alone() {
    let (directory, cluster) = (tempfile::tempdir().unwrap(), ClusterId([1; 32]));
    let key = Checkpoint::open(directory.path(), cluster).unwrap().key;
    assert_eq!(Checkpoint::open(directory.path(), cluster).unwrap().key, key);
    let path = directory.path().join("checkpoint");
    let good = fs::read(&path).unwrap();
    let newer = [&[99][..], blake3::hash(&[99]).as_bytes()].concat();
    let cases = [
        (&good[1..], cluster, "damaged"),
        (&good, ClusterId([2; 32]), "another cluster"),
        (&newer, cluster, "newer"),
    ];
    for (bytes, cluster, cause) in cases {
        fs::write(&path, bytes).unwrap();
        let error = Checkpoint::open(directory.path(), cluster).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn a_checkpoint_of_format_1_is_read() {
    let (directory, cluster) = (tempfile::tempdir().unwrap(), ClusterId([1; 32]));
    let (roster, empty) = ((Epoch(3), ReplicaId(2), vec![ReplicaId(1)], 7_u64), 0_u32);
    let (head, mark) = (Head { position: Position(9), digest: Digest([4; 32]) }, (8_u64, 1_u32));
    let old = (cluster, [5_u8; 32], 40_u64, (roster, empty, head, empty, empty), mark);
    write_sealed(&directory.path().join("checkpoint"), 1, &old).unwrap();
    let read = Checkpoint::open(directory.path(), cluster).unwrap();
    assert_eq!(
        (read.key, read.height, read.mark),
        ([5; 32], 40, Mark { position: Position(8), index: 1 })
    );
    assert_eq!((read.history.head(), read.history.roster().revision), (head, 7));
}

#[test]
fn a_checkpoint_of_format_2_is_read() {
    let (directory, cluster) = (tempfile::tempdir().unwrap(), ClusterId([1; 32]));
    let roster = (Epoch(3), ReplicaId(2), vec![ReplicaId(1)], 7_u64, vec![ReplicaId(0)]);
    let (head, empty) = (Head { position: Position(9), digest: Digest([4; 32]) }, 0_u32);
    let history = (roster, empty, head, empty, empty, vec![(ReplicaId(0), 33_u64)]);
    let old = (cluster, [5_u8; 32], 40_u64, history, (8_u64, 1_u32), (20_u64, 4_u64), empty);
    write_sealed(&directory.path().join("checkpoint"), 2, &old).unwrap();
    let read = Checkpoint::open(directory.path(), cluster).unwrap();
    assert_eq!(read.mark, Mark { position: Position(8), index: 1 });
    assert_eq!(read.retention.horizon, Milestone { height: 20, position: Position(4) });
    assert_eq!(
        (read.history.head(), &read.history.roster().fenced[..]),
        (head, &[ReplicaId(0)][..])
    );
    assert!(!read.history.is_unjudged(ReplicaId(0), 33));
    assert_eq!(read.history.membership().cluster(), None);
}

#[test]
fn a_checkpoint_of_format_3_is_read() {
    let (directory, cluster) = (tempfile::tempdir().unwrap(), ClusterId([1; 32]));
    let (head, empty) = (Head { position: Position(9), digest: Digest([4; 32]) }, 0_u32);
    let (roster, membership) =
        ((Epoch(3), ReplicaId(2), empty, 7_u64, empty), (0_u8, 6_u32, empty));
    let history = (roster, empty, head, empty, empty, empty, membership);
    let old = (cluster, [5_u8; 32], 40_u64, history, (8_u64, 1_u32), (20_u64, 4_u64), empty);
    write_sealed(&directory.path().join("checkpoint"), 3, &old).unwrap();
    let read = Checkpoint::open(directory.path(), cluster).unwrap();
    assert_eq!((read.history.head(), read.history.membership().era()), (head, 6));
    assert_eq!((read.mark.position, read.retention.horizon.height), (Position(8), 20));
}

#[test]
fn the_horizon_stays_the_kept_bytes_back_and_below_a_repair() {
    let mut retention = Retention::default();
    let mut advance = |height, held| {
        retention.advance(Milestone { height, position: Position(height) }, 30, 80, held);
        retention.horizon.height
    };
    assert_eq!([1, 2, 3, 4, 5].map(|height| advance(height, None)), [0, 0, 0, 1, 2]);
    assert_eq!([6, 7, 8].map(|height| advance(height, Some(3))), [3, 3, 3]);
    assert_eq!(advance(9, None), 6);
}

#[test]
fn a_repair_moves_the_horizon_of_the_history_only_past_what_is_gone() {
    let directory = tempfile::tempdir().unwrap();
    let mut old = Checkpoint::open(directory.path(), ClusterId([1; 32])).unwrap();
    let at = |height, position| Milestone { height, position: Position(position) };
    (1..=4).for_each(|n| old.retention.advance(at(n, 10 * n), 30, 80, None));
    let mark = Mark { position: Position(90), index: 0 };
    for (freed, horizon, next) in [(0, 10, 20), (25, 25, 25)] {
        let new = Checkpoint::after_repair(&old, 9, History::default(), mark, Position(freed));
        let mut retention = new.retention;
        assert_eq!(retention.horizon, at(9, horizon));
        retention.advance(at(10, 100), 30, 80, None);
        assert_eq!(retention.horizon, at(9, next));
    }
}

#[tokio::test]
async fn a_file_of_batches_is_freed_once_the_horizon_has_passed_all_of_it() {
    let directory = tempfile::tempdir().unwrap();
    let batches = Batches::open(directory.path()).unwrap();
    batches.put(batch(1), false).await.unwrap();
    for (horizon, kept) in [(4094, true), (4095, false)] {
        batches.trim(Position(horizon), &[]).unwrap();
        assert_eq!(holds(&batches, 1).await, kept);
    }
}
