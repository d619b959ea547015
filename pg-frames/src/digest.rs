//! The digest by which replies are compared.
//!
//! It covers all that a client can learn about data: columns, rows, notices, the command tag and
//! the error. It leaves out what differs between correct servers: users' OIDs, the source line of an
//! error, and the order of rows where SQL promises none.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use pgbft_protocol::{Digest, Order};

use crate::{
    Fields, Frame, Report,
    binary::Masker,
    reply::{Column, FIRST_USER_OID, OPAQUE_TYPES_TAG},
};

type Hash = [u8; 32];

/// 8 MiB of row hashes are sorted in memory at a time.
const RUN_HASHES: usize = 1 << 18;
const MERGE_READ_HASHES: usize = 512;

pub struct ReplyHasher {
    /// Boxed, or its 2 kB would be copied with every future that holds it.
    in_order: Box<blake3::Hasher>,
    any_order: Multiset,
    order: Order,
    rows: u64,
    masker: Masker,
    mixed: bool,
}

impl ReplyHasher {
    /// Hashes of a long unordered reply spill into `spool_directory`.
    pub fn new(order: Order, spool_directory: Arc<Path>) -> Self {
        let any_order = Multiset::new(spool_directory, RUN_HASHES);
        let (in_order, masker) = Default::default();
        Self { in_order, any_order, order, rows: 0, masker, mixed: false }
    }

    /// Versions of PostgreSQL word errors differently, and give different notices. If they are
    /// `mixed`, only an error's SQLSTATE counts, and all of what a user's routine raises.
    #[must_use]
    pub fn across_versions(self, mixed: bool) -> Self {
        Self { mixed, ..self }
    }

    pub fn add(&mut self, frame: &Frame) -> io::Result<()> {
        let portable = match frame.tag() {
            b'1' | b'2' => return Ok(()),
            OPAQUE_TYPES_TAG => {
                self.masker.set_opaque(frame);
                return Ok(());
            }
            b'D' if let Some(masked) = self.masker.mask(frame) => match self.order {
                Order::Exact => masked,
                _ => return self.add_row(&masked),
            },
            b'D' | b'd' if self.order != Order::Exact => return self.add_row(frame),
            b'N' | b'E' if self.mixed => {
                let report = Report::parse(frame);
                let raised = report.get(b'R') == Some(b"exec_stmt_raise");
                let counted: &[u8] = if raised { b"VCMDH" } else { b"C" };
                let field = |tag: &u8| [report.get(*tag).unwrap_or_default(), b"\0"].concat();
                let fields: Vec<u8> = counted.iter().flat_map(field).collect();
                let portable = Frame::new(frame.tag(), &without_temporary_numbers(&fields));
                match (frame.tag(), raised) {
                    (b'E', _) => portable,
                    (_, true) => return self.any_order.add(blake3::hash(portable.bytes()).into()),
                    (_, false) => return Ok(()),
                }
            }
            b'N' => return self.any_order.add(blake3::hash(portable_report(frame).bytes()).into()),
            b'E' => portable_report(frame),
            b'T' => {
                let columns = Column::parse_all(frame).map_err(io::Error::other)?;
                self.masker.set_columns(&columns);
                portable_columns(columns)
            }
            b't' => portable_parameters(frame).map_err(io::Error::other)?,
            _ => frame.clone(),
        };
        self.in_order.update(portable.bytes());
        Ok(())
    }

    fn add_row(&mut self, frame: &Frame) -> io::Result<()> {
        // Binary COPY puts its file header in front of whichever row comes first.
        const BINARY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
        let (first, mut body) = (self.rows == 0, frame.body());
        self.rows += 1;
        // A header line must stay first, and binary COPY's end marker last.
        if (first && self.order == Order::Header) || body == [0xff, 0xff] {
            self.in_order.update(Frame::new(b'#', &self.rows.to_be_bytes()).bytes());
            self.in_order.update(frame.bytes());
            return Ok(());
        }
        if first && let Some(row) = body.strip_prefix(BINARY_HEADER) {
            self.in_order.update(Frame::new(b'#', BINARY_HEADER).bytes());
            body = row;
        }
        match body.len() == frame.body().len() {
            true => self.any_order.add(blake3::hash(frame.bytes()).into()),
            false => self.any_order.add(blake3::hash(Frame::new(frame.tag(), body).bytes()).into()),
        }
    }

    pub fn finish(self) -> io::Result<Digest> {
        let parts = (Digest::from(self.in_order.finalize()), self.any_order.finish()?);
        Ok(Digest::of("reply", &parts))
    }
}

fn portable_report(frame: &Frame) -> Frame {
    let report = with_dependents_sorted(Report::parse(frame));
    let bytes = report.without(b'F').without(b'L').without(b'R').frame(frame.tag());
    Frame::new(frame.tag(), &without_temporary_numbers(bytes.body()))
}

/// A DROP lists what depends on an object in the order of OIDs. Of a longer list it gives the first
/// hundred, which are other ones on each server, and a last line that counts the rest.
fn with_dependents_sorted(report: Report) -> Report {
    const LISTED_MAX: usize = 100;
    let lists = matches!(report.get(b'R'), Some(b"reportDependentObjects" | b"DropRole"));
    let Some(detail) = report.get(b'D').filter(|_| lists) else { return report };
    let mut lines: Vec<&[u8]> = detail.split(|byte| *byte == b'\n').collect();
    // The cut counts, or a hundred forged lines could go before any detail.
    let cut = lines.len() > LISTED_MAX;
    lines.drain(..if cut { LISTED_MAX } else { 0 });
    lines.sort_unstable();
    let sorted = lines.join(&b'\n');
    let report = if cut { report.with(b'#', "cut") } else { report };
    report.detail(sorted)
}

/// Each server numbers its schemas of temporary objects in its own way.
fn without_temporary_numbers(mut text: &[u8]) -> Vec<u8> {
    const PREFIX: &[u8] = b"pg_temp_";
    let mut portable = Vec::with_capacity(text.len());
    while let Some(at) = text.windows(PREFIX.len()).position(|window| window == PREFIX) {
        let (before, after) = text.split_at(at + PREFIX.len());
        portable.extend_from_slice(before);
        text = &after[after.iter().take(4).take_while(|byte| byte.is_ascii_digit()).count()..];
    }
    portable.extend_from_slice(text);
    portable
}

fn portable_columns(mut columns: Vec<Column>) -> Frame {
    for column in &mut columns {
        column.table = column.table.min(FIRST_USER_OID);
        column.type_oid = column.type_oid.min(FIRST_USER_OID);
    }
    Column::frame(&columns)
}

fn portable_parameters(frame: &Frame) -> Result<Frame, crate::Malformed> {
    let mut fields = frame.fields();
    let types = fields.list(Fields::u32)?;
    fields.end()?;
    let body: Vec<u8> =
        types.iter().flat_map(|oid| oid.min(&FIRST_USER_OID).to_be_bytes()).collect();
    Ok(Frame::new(b't', &body))
}

/// Digests hashes in sorted order, by a merge sort on disk once they are many.
struct Multiset {
    directory: Arc<Path>,
    run_hashes: usize,
    run: Vec<Hash>,
    /// Full runs, each sorted, end to end.
    spilled: Option<(File, usize)>,
}

impl Multiset {
    fn new(directory: Arc<Path>, run_hashes: usize) -> Self {
        Self { directory, run_hashes, run: Vec::new(), spilled: None }
    }

    fn add(&mut self, hash: Hash) -> io::Result<()> {
        self.run.push(hash);
        if self.run.len() == self.run_hashes {
            let (file, runs) = match &mut self.spilled {
                Some(spilled) => spilled,
                None => self.spilled.insert((tempfile::tempfile_in(&self.directory)?, 0)),
            };
            self.run.sort_unstable();
            file.write_all(self.run.as_flattened())?;
            *runs += 1;
            self.run.clear();
        }
        Ok(())
    }

    fn finish(mut self) -> io::Result<Digest> {
        self.run.sort_unstable();
        let Some((file, runs)) = &self.spilled else {
            return Ok(blake3::hash(self.run.as_flattened()).into());
        };
        let on_disk = |run: usize| Run {
            ready: Vec::new().into_iter(),
            unread: run * self.run_hashes..(run + 1) * self.run_hashes,
        };
        let mut runs: Vec<Run> = (0..*runs).map(on_disk).collect();
        runs.push(Run { ready: std::mem::take(&mut self.run).into_iter(), unread: 0..0 });
        let mut fronts = BinaryHeap::new();
        for (index, run) in runs.iter_mut().enumerate() {
            fronts.extend(run.next(file)?.map(|hash| Reverse((hash, index))));
        }
        let mut hasher = blake3::Hasher::new();
        while let Some(Reverse((hash, index))) = fronts.pop() {
            hasher.update(&hash);
            fronts.extend(runs[index].next(file)?.map(|hash| Reverse((hash, index))));
        }
        Ok(hasher.finalize().into())
    }
}

struct Run {
    ready: std::vec::IntoIter<Hash>,
    /// Counted in hashes from the start of the file.
    unread: std::ops::Range<usize>,
}

impl Run {
    fn next(&mut self, file: &File) -> io::Result<Option<Hash>> {
        if self.ready.len() == 0 && !self.unread.is_empty() {
            let mut hashes = vec![[0; 32]; self.unread.len().min(MERGE_READ_HASHES)];
            file.read_exact_at(hashes.as_flattened_mut(), self.unread.start as u64 * 32)?;
            self.unread.start += hashes.len();
            self.ready = hashes.into_iter();
        }
        Ok(self.ready.next())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn directory() -> Arc<Path> {
        std::env::temp_dir().into()
    }

    fn digest(order: Order, frames: &[Frame]) -> Digest {
        let mut hasher = ReplyHasher::new(order, directory());
        frames.iter().for_each(|frame| hasher.add(frame).unwrap());
        hasher.finish().unwrap()
    }

    fn rows(values: &[&str]) -> Vec<Frame> {
        values.iter().map(|value| Frame::new(b'D', value.as_bytes())).collect()
    }

    #[test]
    fn row_order_counts_only_where_sql_promises_one() {
        let (forward, backward) = (rows(&["a", "b"]), rows(&["b", "a"]));
        assert_eq!(digest(Order::Any, &forward), digest(Order::Any, &backward));
        assert_ne!(digest(Order::Exact, &forward), digest(Order::Exact, &backward));
    }

    #[test]
    fn repeated_rows_do_not_cancel() {
        assert_ne!(
            digest(Order::Any, &rows(&["a", "a", "b"])),
            digest(Order::Any, &rows(&["c", "c", "b"]))
        );
        assert_ne!(
            digest(Order::Any, &rows(&["a", "a", "b"])),
            digest(Order::Any, &rows(&["a", "b", "b"]))
        );
    }

    #[test]
    fn an_errors_text_counts_and_its_source_line_does_not() {
        let error = Report::error("23505", "duplicate").detail("Key (id)=(1)");
        let of = |report: Report| digest(Order::Any, &[report.frame(b'E')]);
        assert_eq!(of(error.clone().with(b'L', "10")), of(error.clone().with(b'L', "20")));
        assert_ne!(of(error.clone()), of(error.detail("Key (id)=(2)")));
    }

    #[test]
    fn the_order_of_dependents_does_not_count() {
        let of = |routine, detail: &str| {
            let error = Report::error("2BP01", "cannot drop").detail(detail).with(b'R', routine);
            digest(Order::Any, &[error.frame(b'E')])
        };
        assert_eq!(of("DropRole", "a\nb"), of("DropRole", "b\na"));
        assert_ne!(of("DropRole", "a\nb"), of("DropRole", "a\nc"));
        assert_ne!(of("exec_stmt_raise", "a\nb"), of("exec_stmt_raise", "b\na"));
        let long = |shown: &str, rest| of("reportDependentObjects", &(shown.repeat(100) + rest));
        assert_eq!(long("a\n", "and 1 other"), long("b\n", "and 1 other"));
        assert_ne!(long("a\n", "and 1 other"), long("a\n", "and 2 others"));
        assert_ne!(long("forged\n", "a"), of("reportDependentObjects", "a"));
    }

    #[test]
    fn across_versions_only_a_users_own_wording_counts() {
        let of = |code, message, routine| {
            let mut hasher = ReplyHasher::new(Order::Any, directory()).across_versions(true);
            hasher.add(&Report::error(code, message).with(b'R', routine).frame(b'E')).unwrap();
            hasher.finish().unwrap()
        };
        assert_eq!(of("42P01", "old", "parse"), of("42P01", "new", "resolve"));
        assert_ne!(of("42P01", "old", "parse"), of("42703", "old", "parse"));
        assert_ne!(
            of("P0001", "5 left", "exec_stmt_raise"),
            of("P0001", "6 left", "exec_stmt_raise")
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn spilling_to_disk_changes_no_digest(values: Vec<u8>, run_hashes in 1..20usize) {
            let of = |run_hashes| {
                let mut set = Multiset::new(directory(), run_hashes);
                values.iter().for_each(|value| set.add([*value; 32]).unwrap());
                set.finish().unwrap()
            };
            prop_assert_eq!(of(run_hashes), of(usize::MAX));
        }
    }
}
