//! The messages that a client sends once it is logged in.

use bytes::Bytes;
use pgbft_frames::{Fields, Frame, Malformed};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Statement(Bytes),
    Portal(Bytes),
}

/// The part of a Bind that goes to the replicas as it is.
#[derive(Clone, Debug)]
pub struct Arguments {
    pub bytes: Bytes,
    pub parameters: usize,
    pub result_formats: Vec<u16>,
}

impl Arguments {
    /// No parameters, and results as text.
    pub const NONE: Self =
        Self { bytes: Bytes::from_static(&[0; 6]), parameters: 0, result_formats: Vec::new() };

    fn parse(fields: &mut Fields) -> Result<Self, Malformed> {
        let bytes = fields.0.clone();
        fields.list(Fields::u16)?;
        let parameters = fields.list(|fields| fields.value().map(drop))?.len();
        Ok(Self { bytes, parameters, result_formats: fields.list(Fields::u16)? })
    }

    pub fn format(&self, column: usize) -> u16 {
        match self.result_formats[..] {
            [all] => all,
            _ => self.result_formats.get(column).copied().unwrap_or(0),
        }
    }

    /// The same parameters, with every result in `format`.
    #[must_use]
    pub fn with_results(&self, format: u16) -> Self {
        let parameters = &self.bytes[..self.bytes.len() - 2 - 2 * self.result_formats.len()];
        let bytes = [parameters, &[0, 1], &format.to_be_bytes()].concat().into();
        Self { bytes, parameters: self.parameters, result_formats: vec![format] }
    }
}

#[derive(Clone, Debug)]
pub enum Message {
    Query(Bytes),
    Parse {
        name: Bytes,
        sql: Bytes,
        types: Vec<u32>,
    },
    Bind {
        portal: Bytes,
        statement: Bytes,
        arguments: Arguments,
    },
    Describe(Target),
    /// Zero rows means all.
    Execute {
        portal: Bytes,
        rows_max: u32,
    },
    Close(Target),
    Sync,
    Flush,
    CopyData(Bytes),
    CopyDone,
    CopyFail(Bytes),
    FunctionCall,
    Terminate,
}

impl Message {
    pub fn parse(frame: &Frame) -> Result<Self, Malformed> {
        let fields = &mut frame.fields();
        let target = |fields: &mut Fields| match fields.u8()? {
            b'S' => fields.string().map(Target::Statement),
            b'P' => fields.string().map(Target::Portal),
            _ => Err(Malformed::Format),
        };
        let message = match frame.tag() {
            b'Q' => Self::Query(fields.string()?),
            b'P' => Self::Parse {
                name: fields.string()?,
                sql: fields.string()?,
                types: fields.list(Fields::u32)?,
            },
            b'B' => Self::Bind {
                portal: fields.string()?,
                statement: fields.string()?,
                arguments: Arguments::parse(fields)?,
            },
            b'D' => Self::Describe(target(fields)?),
            b'E' => Self::Execute { portal: fields.string()?, rows_max: fields.u32()? },
            b'C' => Self::Close(target(fields)?),
            b'S' => Self::Sync,
            b'H' => Self::Flush,
            b'd' => return Ok(Self::CopyData(fields.0.clone())),
            b'c' => Self::CopyDone,
            b'f' => Self::CopyFail(fields.string()?),
            b'F' => return Ok(Self::FunctionCall),
            b'X' => Self::Terminate,
            _ => return Err(Malformed::Format),
        };
        fields.end().map(|()| message)
    }

    /// Whether the client may now wait for a reply before it sends more.
    pub fn awaits_reply(&self) -> bool {
        matches!(
            self,
            Self::Query(_) | Self::Sync | Self::Flush | Self::FunctionCall | Self::Terminate
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4096, ..Default::default() })]

        #[test]
        fn any_bind_that_parses_keeps_its_parameters_under_another_format(
            body in prop::collection::vec(prop::sample::select(vec![0_u8, 0, 0, 0, 1, 255]), 8..16),
        ) {
            if let Ok(Message::Bind { arguments, .. }) = Message::parse(&Frame::new(b'B', &body)) {
                let binary = Arguments::parse(&mut Fields(arguments.with_results(1).bytes)).unwrap();
                prop_assert_eq!((binary.parameters, binary.result_formats), (arguments.parameters, vec![1]));
            }
        }
    }
}
