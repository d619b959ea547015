//! The table of names that mean something to pgbft: functions, catalogs, settings and keywords.

use crate::lexer::{Class, Quoting, Token};
use crate::literal::NAME_BYTES_MAX;

/// A name ready to be looked up here, held on the stack. Empty for any other token.
pub struct Folded {
    bytes: [u8; NAME_BYTES_MAX],
    length: usize,
}

impl Folded {
    pub fn new(token: Token) -> Self {
        let text = match (token.class, token.text) {
            (Class::Word, text) | (Class::QuotedName(Quoting::Plain), [_, text @ .., _]) => text,
            _ => b"",
        };
        let mut bytes = [0; NAME_BYTES_MAX];
        for (to, from) in bytes.iter_mut().zip(text) {
            *to = if token.class == Class::Word { from.to_ascii_lowercase() } else { *from };
        }
        Self { bytes, length: text.len().min(NAME_BYTES_MAX) }
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.length).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    /// Gives a new value on each call or statement, from the clock or by chance.
    Ticks,
    /// An aggregate whose result shows the order of its input.
    Collects,
    /// Writes or locks, even when called from a `SELECT`.
    Writes,
    ServerFile,
    /// Connects to another database.
    ReachesOut,
    /// Reads the setting that its first argument names.
    Setting,
    /// Returns, or looks up, something that belongs to one server.
    ServerFact,
}

#[rustfmt::skip]
pub fn function(name: &[u8]) -> Option<Function> {
    Some(match name {
        b"clock_timestamp" | b"statement_timestamp" | b"timeofday" | b"random"
        | b"random_normal" | b"gen_random_uuid" | b"gen_random_bytes" | b"gen_salt"
        | b"uuid_generate_v1" | b"uuid_generate_v1mc" | b"uuid_generate_v4" | b"uuidv4"
        | b"uuidv7"
            => Function::Ticks,
        b"array_agg" | b"string_agg" | b"json_agg" | b"jsonb_agg" | b"json_object_agg"
        | b"jsonb_object_agg" | b"xmlagg" | b"json_arrayagg" | b"json_objectagg"
        | b"any_value"
            => Function::Collects,
        b"nextval" | b"setval" | b"pg_notify" | b"lo_create" | b"lo_creat" | b"lo_unlink"
        | b"lo_put" | b"lo_from_bytea" | b"lowrite" | b"lo_truncate" | b"lo_truncate64"
        | b"pg_advisory_lock" | b"pg_advisory_lock_shared" | b"pg_advisory_xact_lock"
        | b"pg_advisory_xact_lock_shared" | b"pg_try_advisory_lock"
        | b"pg_try_advisory_lock_shared" | b"pg_try_advisory_xact_lock"
        | b"pg_try_advisory_xact_lock_shared" | b"pg_advisory_unlock"
        | b"pg_advisory_unlock_shared" | b"pg_advisory_unlock_all"
            => Function::Writes,
        b"pg_read_file" | b"pg_read_file_old" | b"pg_read_binary_file" | b"pg_stat_file"
        | b"lo_import" | b"lo_export" | b"pg_file_write" | b"pg_file_rename"
        | b"pg_file_unlink" | b"pg_file_sync" | b"pg_logdir_ls"
            => Function::ServerFile,
        b"dblink" | b"dblink_exec" | b"dblink_connect" | b"dblink_connect_u"
        | b"dblink_open" | b"dblink_send_query"
            => Function::ReachesOut,
        b"current_setting"
            => Function::Setting,
        b"version" | b"pg_backend_pid" | b"pg_blocking_pids"
        | b"pg_safe_snapshot_blocking_pids" | b"pg_postmaster_start_time"
        | b"pg_conf_load_time" | b"pg_current_logfile" | b"pg_config" | b"pg_lock_status"
        | b"pg_show_all_settings" | b"pg_jit_available" | b"pg_my_temp_schema"
        | b"pg_notification_queue_usage" | b"inet_client_addr" | b"inet_client_port"
        | b"inet_server_addr" | b"inet_server_port" | b"pg_database_size"
        | b"pg_tablespace_size" | b"pg_table_size" | b"pg_indexes_size"
        | b"pg_relation_size" | b"pg_total_relation_size" | b"pg_relation_filenode"
        | b"pg_relation_filepath" | b"pg_filenode_relation" | b"pg_tablespace_location"
        | b"pg_tablespace_databases" | b"pg_get_object_address" | b"pg_partition_tree"
        | b"pg_partition_ancestors" | b"pg_current_xact_id"
        | b"pg_current_xact_id_if_assigned" | b"pg_current_snapshot" | b"pg_export_snapshot"
        | b"pg_xact_status" | b"pg_xact_commit_timestamp" | b"pg_last_committed_xact"
        | b"txid_current" | b"txid_current_if_assigned" | b"txid_current_snapshot"
        | b"txid_status" | b"format_type" | b"pg_get_userbyid" | b"pg_get_constraintdef"
        | b"pg_get_functiondef" | b"pg_get_indexdef" | b"pg_get_partkeydef" | b"pg_get_triggerdef"
            => Function::ServerFact,
        _ if name.starts_with(b"pg_ls_") => Function::ServerFile,
        _ if has_prefix(name, &["pg_stat_get_", "pg_control_", "pg_current_wal_", "pg_last_wal_"])
            || name.strip_prefix(b"to_").is_some_and(is_oid_type)
            => Function::ServerFact,
        _ => return None,
    })
}

/// How a [`Function::ServerFact`], a server's view or a server's setting differs between replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variation {
    /// An id, an address, a path or a time of one server or process.
    Identity,
    /// A size, a counter or a list of what is going on.
    Statistic,
    /// Equal on servers that are installed and configured alike.
    Configuration,
    /// Takes or gives an OID, and means the same everywhere.
    Lookup,
}

#[rustfmt::skip]
pub fn function_variation(name: &[u8]) -> Option<Variation> {
    (function(name)? == Function::ServerFact).then(|| match name {
        b"version" | b"pg_config" | b"pg_show_all_settings" | b"pg_jit_available"
        | b"pg_tablespace_location"
            => Variation::Configuration,
        b"format_type" | b"pg_partition_tree" | b"pg_partition_ancestors"
            => Variation::Lookup,
        b"pg_lock_status" | b"pg_notification_queue_usage" => Variation::Statistic,
        _ if has_prefix(name, &["pg_get_", "to_"]) => Variation::Lookup,
        _ if name.ends_with(b"_size") || name.starts_with(b"pg_stat_") => Variation::Statistic,
        _ => Variation::Identity,
    })
}

#[rustfmt::skip]
pub fn view_variation(name: &[u8]) -> Option<Variation> {
    is_server_view(name).then_some(match name {
        b"pg_settings" | b"pg_file_settings" | b"pg_hba_file_rules" | b"pg_ident_file_mappings"
        | b"pg_config" | b"pg_available_extensions" | b"pg_available_extension_versions"
            => Variation::Configuration,
        b"pg_statistic_ext" => Variation::Lookup,
        _ => Variation::Statistic,
    })
}

#[rustfmt::skip]
pub fn setting_variation(name: &[u8]) -> Option<Variation> {
    is_server_setting(name).then_some(match name {
        b"port" | b"listen_addresses" | b"cluster_name" | b"data_directory" | b"config_file"
        | b"hba_file" | b"ident_file" | b"external_pid_file" | b"unix_socket_directories"
            => Variation::Identity,
        _ => Variation::Configuration,
    })
}

/// What a function's value comes from, where that is not its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    Clock,
    /// Chance, from the record's seed.
    Seed,
    /// Chance or a clock that replicas do not replace.
    Unseeded,
    Sequence,
}

#[rustfmt::skip]
pub fn input(name: &[u8]) -> Option<Input> {
    Some(match name {
        b"now" | b"transaction_timestamp" | b"clock_timestamp" | b"statement_timestamp"
        | b"timeofday"
            => Input::Clock,
        b"random" | b"random_normal" | b"gen_random_uuid" | b"gen_random_bytes" | b"gen_salt"
        | b"uuid_generate_v1" | b"uuid_generate_v1mc" | b"uuid_generate_v4" | b"uuidv4"
        | b"uuidv7"
            => Input::Seed,
        b"pgp_sym_encrypt" | b"pgp_sym_encrypt_bytea" | b"pgp_pub_encrypt"
        | b"pgp_pub_encrypt_bytea"
            => Input::Unseeded,
        b"nextval" | b"currval" | b"lastval" | b"setval" => Input::Sequence,
        _ => return None,
    })
}

/// Aggregates that add their input up, so that with floats the order shows in the last digits.
#[rustfmt::skip]
pub fn adds_up(name: &[u8]) -> bool {
    matches!(
        name,
        b"sum" | b"avg" | b"stddev" | b"stddev_pop" | b"stddev_samp" | b"variance" | b"var_pop"
        | b"var_samp" | b"corr" | b"covar_pop" | b"covar_samp" | b"regr_avgx" | b"regr_avgy"
        | b"regr_intercept" | b"regr_r2" | b"regr_slope" | b"regr_sxx" | b"regr_sxy" | b"regr_syy"
    )
}

/// Functions that make a large object or need one, apart from those that use a server's files.
#[rustfmt::skip]
pub fn uses_large_object(name: &[u8]) -> bool {
    matches!(
        name,
        b"lo_creat" | b"lo_create" | b"lo_from_bytea" | b"lo_open" | b"lo_get" | b"lo_put"
        | b"lo_unlink" | b"loread" | b"lowrite" | b"lo_truncate" | b"lo_truncate64"
    )
}

/// Roles whose members reach a server's files and programs.
pub fn is_file_role(name: &[u8]) -> bool {
    matches!(
        name,
        b"pg_read_server_files" | b"pg_write_server_files" | b"pg_execute_server_program"
    )
}

fn has_prefix(name: &[u8], prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

/// Catalogs and views in which everything belongs to one server.
#[rustfmt::skip]
pub fn is_server_view(name: &[u8]) -> bool {
    matches!(
        name,
        b"pg_locks" | b"pg_settings" | b"pg_file_settings" | b"pg_hba_file_rules"
        | b"pg_ident_file_mappings" | b"pg_config" | b"pg_shmem_allocations"
        | b"pg_backend_memory_contexts" | b"pg_prepared_xacts" | b"pg_prepared_statements"
        | b"pg_cursors" | b"pg_available_extensions" | b"pg_available_extension_versions"
    ) || has_prefix(name, &["pg_stat", "pg_replication_"])
}

/// Columns of the other catalogs that hold OIDs, transaction ids or estimates.
#[rustfmt::skip]
pub fn is_server_column(name: &[u8]) -> bool {
    matches!(
        name,
        b"adbin" | b"adrelid" | b"aggfnoid" | b"aggmtranstype" | b"aggsortop"
        | b"aggtranstype" | b"amopfamily" | b"amoplefttype" | b"amopmethod" | b"amopopr"
        | b"amoprighttype" | b"amopsortfamily" | b"amprocfamily" | b"amproclefttype"
        | b"amprocrighttype" | b"attcollation" | b"attrelid" | b"atttypid" | b"castfunc"
        | b"castsource" | b"casttarget" | b"cfgnamespace" | b"cfgowner" | b"cfgparser"
        | b"classid" | b"classoid" | b"collnamespace" | b"collowner" | b"conbin"
        | b"conexclop" | b"conffeqop" | b"confrelid" | b"conindid" | b"connamespace"
        | b"conowner" | b"conparentid" | b"conpfeqop" | b"conppeqop" | b"conrelid"
        | b"contypid" | b"datdba" | b"datfrozenxid" | b"datminmxid" | b"dattablespace"
        | b"dbid" | b"defaclnamespace" | b"defaclrole" | b"dictnamespace" | b"dictowner"
        | b"dicttemplate" | b"enumtypid" | b"ev_action" | b"ev_class" | b"ev_qual"
        | b"evtfoid" | b"evtowner" | b"extconfig" | b"extnamespace" | b"extowner"
        | b"fdwhandler" | b"fdwowner" | b"fdwvalidator" | b"ftrelid" | b"ftserver"
        | b"grantor" | b"grolist" | b"grosysid" | b"indclass" | b"indcollation"
        | b"indexprs" | b"indexrelid" | b"indpred" | b"indrelid" | b"inhparent"
        | b"inhrelid" | b"laninline" | b"lanowner" | b"lanplcallfoid" | b"lanvalidator"
        | b"loid" | b"lomowner" | b"mapcfg" | b"mapdict" | b"member" | b"nspowner"
        | b"objid" | b"objnamespace" | b"objoid" | b"oid" | b"opcfamily" | b"opcintype"
        | b"opckeytype" | b"opcmethod" | b"opcnamespace" | b"opcowner" | b"opfmethod"
        | b"opfnamespace" | b"opfowner" | b"oprcom" | b"oprleft" | b"oprnamespace"
        | b"oprnegate" | b"oprowner" | b"oprresult" | b"oprright" | b"partclass"
        | b"partcollation" | b"partdefid" | b"partexprs" | b"partrelid" | b"pnnspid"
        | b"pnpubid" | b"polqual" | b"polrelid" | b"polroles" | b"polwithcheck"
        | b"proallargtypes" | b"proargdefaults" | b"proargtypes" | b"prolang"
        | b"pronamespace" | b"proowner" | b"prorettype" | b"prosqlbody" | b"protrftypes"
        | b"provariadic" | b"prpubid" | b"prqual" | b"prrelid" | b"prsnamespace"
        | b"pubowner" | b"refclassid" | b"refobjid" | b"relallvisible" | b"relam"
        | b"relfilenode" | b"relfrozenxid" | b"relid" | b"relminmxid" | b"relnamespace"
        | b"reloftype" | b"relowner" | b"relpages" | b"relpartbound" | b"relrewrite"
        | b"reltablespace" | b"reltoastrelid" | b"reltuples" | b"reltype" | b"rngcollation"
        | b"rngmultitypid" | b"rngsubopc" | b"rngsubtype" | b"rngtypid" | b"roleid"
        | b"seqrelid" | b"seqtypid" | b"setdatabase" | b"setrole" | b"spcowner" | b"srrelid"
        | b"srsubid" | b"srvfdw" | b"srvid" | b"srvowner" | b"subdbid" | b"subowner"
        | b"tableoid" | b"tgconstraint" | b"tgconstrindid" | b"tgconstrrelid" | b"tgfoid"
        | b"tgparentid" | b"tgqual" | b"tgrelid" | b"tmplnamespace" | b"trflang"
        | b"trftype" | b"typarray" | b"typbasetype" | b"typcollation" | b"typdefaultbin"
        | b"typelem" | b"typnamespace" | b"typowner" | b"typrelid" | b"umid" | b"umserver"
        | b"umuser" | b"usesysid" | b"xmin"
    )
}

#[rustfmt::skip]
pub fn is_system_column(name: &[u8]) -> bool {
    matches!(
        name,
        b"ctid" | b"xmin" | b"xmax" | b"cmin" | b"cmax" | b"tableoid"
    )
}

#[rustfmt::skip]
pub fn is_oid_type(name: &[u8]) -> bool {
    matches!(
        name,
        b"oid" | b"regclass" | b"regcollation" | b"regconfig" | b"regdictionary"
        | b"regnamespace" | b"regoper" | b"regoperator" | b"regproc" | b"regprocedure"
        | b"regrole" | b"regtype"
    )
}

/// Settings that describe a server's installation and resources, and `all`.
#[rustfmt::skip]
pub fn is_server_setting(name: &[u8]) -> bool {
    matches!(
        name,
        b"all" | b"port" | b"listen_addresses" | b"cluster_name" | b"data_directory"
        | b"data_directory_mode" | b"data_checksums" | b"config_file" | b"hba_file"
        | b"ident_file" | b"external_pid_file" | b"dynamic_library_path" | b"shared_buffers"
        | b"effective_cache_size" | b"effective_io_concurrency" | b"work_mem"
        | b"maintenance_work_mem" | b"temp_buffers" | b"huge_pages" | b"max_connections"
        | b"max_worker_processes" | b"max_wal_size" | b"min_wal_size" | b"max_wal_senders"
        | b"fsync" | b"primary_conninfo" | b"logging_collector"
    ) || has_prefix(name, &[
        "server_version", "unix_socket_", "shared_", "ssl", "log_", "wal_", "archive_",
        "checkpoint_", "autovacuum", "max_parallel_", "tcp_",
    ])
}

/// Keywords that cannot name a savepoint, cursor or setting unless they are quoted.
#[rustfmt::skip]
pub fn is_reserved(name: &[u8]) -> bool {
    matches!(
        name,
        b"all" | b"analyse" | b"analyze" | b"and" | b"any" | b"array" | b"as" | b"asc"
        | b"asymmetric" | b"authorization" | b"binary" | b"both" | b"case" | b"cast"
        | b"check" | b"collate" | b"collation" | b"column" | b"concurrently" | b"constraint"
        | b"create" | b"cross" | b"current_catalog" | b"current_date" | b"current_role"
        | b"current_schema" | b"current_time" | b"current_timestamp" | b"current_user"
        | b"default" | b"deferrable" | b"desc" | b"distinct" | b"do" | b"else" | b"end"
        | b"except" | b"false" | b"fetch" | b"for" | b"foreign" | b"freeze" | b"from"
        | b"full" | b"grant" | b"group" | b"having" | b"ilike" | b"in" | b"initially"
        | b"inner" | b"intersect" | b"into" | b"is" | b"isnull" | b"join" | b"lateral"
        | b"leading" | b"left" | b"like" | b"limit" | b"localtime" | b"localtimestamp"
        | b"natural" | b"not" | b"notnull" | b"null" | b"offset" | b"on" | b"only" | b"or"
        | b"order" | b"outer" | b"overlaps" | b"placing" | b"primary" | b"references"
        | b"returning" | b"right" | b"select" | b"session_user" | b"similar" | b"some"
        | b"symmetric" | b"table" | b"tablesample" | b"then" | b"to" | b"trailing" | b"true"
        | b"union" | b"unique" | b"user" | b"using" | b"variadic" | b"verbose" | b"when"
        | b"where" | b"window" | b"with"
    )
}

/// Whether an item of a select list is over at this token, which is then not its label.
#[rustfmt::skip]
pub fn ends_item(token: Token) -> bool {
    matches!(token.class, Class::End | Class::Symbol(b',' | b')' | b';')) || token.is_any(&[
        "from", "into", "where", "group", "having", "window", "order", "limit", "offset", "fetch",
        "for", "union", "intersect", "except", "on", "with", "returning", "loop",
    ])
}
