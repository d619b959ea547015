//! The ordered log's own messages, and the blocks in them.
#![no_main]
#![allow(dead_code)]

#[path = "../../ordering/src/simplex/block.rs"]
mod block;
#[path = "../../ordering/src/simplex/wire.rs"]
mod wire;

const ENTRY_BYTES_MAX: usize = 256 * 1024;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(message) = wire::Message::decode(bytes) {
        assert_eq!(message.encode(), bytes);
    }
    if let Some(block) = block::Block::decode(bytes.to_vec().into()) {
        assert!(block.child(1, Vec::new()).extends(&block, 1));
    }
});
