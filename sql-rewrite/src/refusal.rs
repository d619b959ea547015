//! Everything that is turned down from its text alone.

/// The message and hint of a `feature_not_supported` (0A000) error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub message: &'static str,
    pub hint: &'static str,
}

pub const TWO_PHASE_COMMIT: Refusal = Refusal {
    message: "prepared transactions are not supported by pgbft",
    hint: "End the transaction with COMMIT or ROLLBACK.",
};
pub const SNAPSHOT_IMPORT: Refusal = Refusal {
    message: "SET TRANSACTION SNAPSHOT is not supported by pgbft",
    hint: "A snapshot belongs to one server. Read in a single REPEATABLE READ transaction.",
};
pub const COPY_ON_SERVER: Refusal = Refusal {
    message: "COPY to or from a server file or program is not supported by pgbft",
    hint: "Use COPY with STDIN or STDOUT, or psql's \\copy.",
};
pub const ALTER_SYSTEM: Refusal = Refusal {
    message: "ALTER SYSTEM is not supported by pgbft",
    hint: "Change the configuration of each replica's server, or use ALTER ROLE ... SET.",
};
pub const TABLESPACE: Refusal = Refusal {
    message: "tablespaces are not supported by pgbft",
    hint: "A tablespace is a directory on one server. Use the default tablespace.",
};
pub const LOAD: Refusal = Refusal {
    message: "LOAD is not supported by pgbft",
    hint: "Use CREATE EXTENSION, or preload the library on each replica's server.",
};
pub const SUBSCRIPTION: Refusal = Refusal {
    message: "subscriptions are not supported by pgbft",
    hint: "Apply the changes through a client connection.",
};
pub const FOREIGN_DATA: Refusal = Refusal {
    message: "foreign data is not supported by pgbft",
    hint: "Replicas cannot verify outside data. Load it into a table with COPY FROM STDIN.",
};
pub const SERVER_FILE: Refusal = Refusal {
    message: "functions that access server files are not supported by pgbft",
    hint: "Each replica has its own files. Read or write the file in the client.",
};
pub const HOME_DATABASE: Refusal = Refusal {
    message: "pgbft cannot drop, rename or copy the database \"postgres\"",
    hint: "The agents stay connected to it. Keep such data in another database.",
};
pub const DATABASE_OPTION: Refusal = Refusal {
    message: "this option of CREATE DATABASE is not supported by pgbft",
    hint: "A database has encoding UTF8, allows connections, and gets its OID from each server.",
};
pub const REINDEX_MANY: Refusal = Refusal {
    message: "REINDEX of a whole schema or database is not supported by pgbft",
    hint: "Use REINDEX TABLE on each table.",
};
pub const CLUSTER_MANY: Refusal = Refusal {
    message: "CLUSTER of a whole database is not supported by pgbft",
    hint: "Name the table to cluster.",
};
pub const PASSWORD_ENCODING: Refusal = Refusal {
    message: "a password must be ASCII, or valid UTF-8 on a UTF8 connection",
    hint: "Set client_encoding to UTF8, or give a SCRAM verifier, as psql's \\password does.",
};
pub const PASSWORD_COUNT: Refusal = Refusal {
    message: "too many clear-text passwords in one statement",
    hint: "Set at most 100 passwords in a statement, or give SCRAM verifiers.",
};
