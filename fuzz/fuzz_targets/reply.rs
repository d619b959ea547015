//! The frames of a replica's reply, as a proxy hashes and reads them.
#![no_main]

use bytes::BytesMut;
use pgbft_frames::{
    Frame, Report,
    digest::ReplyHasher,
    reply::{Change, Column},
};
use pgbft_protocol::Order;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut rest = BytesMut::from(bytes);
    let mut hasher = ReplyHasher::new(Order::Any, std::env::temp_dir().into());
    while let Ok(Some(frame)) = Frame::take(&mut rest, 1 << 20) {
        let _ = (hasher.add(&frame), Change::parse(&frame), Column::parse_all(&frame));
        let report = Report::parse(&frame);
        assert_eq!(Report::parse(&report.frame(b'E')), report);
    }
    let _ = hasher.finish();
});
