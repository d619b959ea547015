//! A client's bytes, cut into frames and read as messages.
#![no_main]

#[allow(dead_code)]
#[path = "../../proxy/src/client/message.rs"]
mod message;

use bytes::BytesMut;
use message::Message;
use pgbft_frames::Frame;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut rest = BytesMut::from(bytes);
    while let Ok(Some(frame)) = Frame::take(&mut rest, 1 << 20) {
        if let Ok(Message::Bind { arguments, .. }) = Message::parse(&frame) {
            assert_eq!(arguments.with_results(1).format(7), 1);
        }
    }
});
