//! Finds the OIDs of users' types inside binary arrays and records. Each server has its own.
//!
//! Which values are arrays or records is the word of the server that sent them. A digest covers the
//! places that were masked too, so a liar gains nothing by it.

use std::collections::HashSet;

use bytes::BufMut;

use crate::{
    Fields, Frame, Malformed,
    reply::{Column, FIRST_USER_OID, RECORD_OIDS},
};

const DEPTH_MAX: usize = 32;

#[derive(Default)]
pub struct Masker {
    /// `None` unless the reply has listed them.
    opaque: Option<HashSet<u32>>,
    /// The type of each column that is in binary, and 0 for the rest.
    columns: Vec<u32>,
}

impl Masker {
    pub fn set_opaque(&mut self, frame: &Frame) {
        let (oids, _) = frame.body().as_chunks();
        self.opaque = Some(oids.iter().copied().map(u32::from_be_bytes).collect());
    }

    pub fn set_columns(&mut self, columns: &[Column]) {
        let binary = |column: &Column| if column.format == 1 { column.type_oid } else { 0 };
        self.columns = columns.iter().map(binary).collect();
    }

    /// What stands for `row` in a digest, if that is not the row itself.
    pub fn mask(&self, row: &Frame) -> Option<Frame> {
        self.opaque.as_ref()?;
        let (mut fields, mut places) = (row.fields(), Vec::new());
        fields.u16().ok()?;
        let end = row.body().len();
        for oid in &self.columns {
            self.value(&mut fields, end, *oid, 0, &mut places).ok()?;
        }
        places.first()?;
        let mut body = row.body().to_vec();
        for place in &places {
            body.get_mut(*place..place + 4)?.fill(0);
        }
        places.iter().chain([&end]).for_each(|place| body.put_u32(*place as u32));
        Some(Frame::new(b'M', &body))
    }

    /// Takes one value from `fields`, which end at `end` in the row.
    fn value(
        &self,
        fields: &mut Fields,
        end: usize,
        oid: u32,
        depth: usize,
        places: &mut Vec<usize>,
    ) -> Result<(), Malformed> {
        let Some(value) = fields.value()? else { return Ok(()) };
        let opaque = self.opaque.as_ref().is_some_and(|opaque| opaque.contains(&oid));
        if (oid >= FIRST_USER_OID || RECORD_OIDS.contains(&oid)) && !opaque && depth < DEPTH_MAX {
            // An enum's label is the one thing left that does not parse.
            let found = places.len();
            if self.container(Fields(value), end - fields.0.len(), depth + 1, places).is_err() {
                places.truncate(found);
            }
        }
        Ok(())
    }

    fn container(
        &self,
        mut fields: Fields,
        end: usize,
        depth: usize,
        places: &mut Vec<usize>,
    ) -> Result<(), Malformed> {
        let type_oid = |fields: &mut Fields, places: &mut Vec<usize>| {
            let place = end - fields.0.len();
            fields.u32().inspect(|oid| places.extend((*oid >= FIRST_USER_OID).then_some(place)))
        };
        let count = fields.u32()?;
        // An array has its flags where a record has its first type.
        if fields.clone().u32()? <= 1 {
            fields.u32()?;
            let element = type_oid(&mut fields, places)?;
            fields.take((count as usize).saturating_mul(8))?;
            while !fields.0.is_empty() {
                self.value(&mut fields, end, element, depth, places)?;
            }
        } else {
            for _ in 0..count {
                let oid = type_oid(&mut fields, places)?;
                self.value(&mut fields, end, oid, depth, places)?;
            }
        }
        fields.end()
    }
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::put_value;

    fn mask(value: &[u32], opaque: &[u8]) -> Option<Frame> {
        let masker = &mut Masker { opaque: None, columns: vec![20_000] };
        masker.set_opaque(&Frame::new(b'Y', opaque));
        let mut row = BytesMut::from(&[0, 1][..]);
        put_value(&mut row, &value.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>());
        masker.mask(&Frame::new(b'D', &row))
    }

    #[test]
    fn only_the_oids_of_users_types_are_masked() {
        // An array of one record, whose one field is of a user's type.
        let nested = |a, b, field| mask(&[1, 0, a, 1, 1, 16, 1, b, 4, field], b"").unwrap();
        assert_eq!(nested(20_001, 20_002, 7), nested(30_001, 30_002, 7));
        assert_ne!(nested(20_001, 20_002, 20_000), nested(20_001, 20_002, 30_000));
        assert_ne!(nested(20_001, 23, 7), nested(20_001, 26, 7));
        assert_ne!(nested(20_001, 0, 7), nested(20_001, 20_002, 7));
    }

    #[test]
    fn an_opaque_value_that_looks_like_a_record_is_left_alone() {
        assert!(mask(&[1, 20_001, 4, 7], b"").is_some());
        assert_eq!(mask(&[1, 20_001, 4, 7], &20_000_u32.to_be_bytes()), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4096, ..Default::default() })]

        #[test]
        fn any_value_is_masked_at_most_where_it_has_large_words(
            words in prop::collection::vec(prop::sample::select(vec![0, 1, 1, 4, 16, 20_001, u32::MAX]), 0..12),
        ) {
            if let Some(masked) = mask(&words, b"") {
                for (word, kept) in words.iter().zip(masked.body()[6..].as_chunks().0) {
                    prop_assert!(*word >= FIRST_USER_OID || *word == u32::from_be_bytes(*kept));
                }
            }
        }
    }
}
