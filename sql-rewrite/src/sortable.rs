//! Which result columns can break a tie.

/// Whether this is a built-in type with a default B-tree ordering, or an array of one.
pub fn sortable(type_oid: u32) -> bool {
    matches!(
        type_oid,
        // bool, bytea, "char", name, the integers, text, oid, tid, oidvector, xid8
        16..=27 | 30 | 5069 | 271 | 1000..=1003 | 1005..=1010 | 1013 | 1016 | 1028
        // char, varchar, bit, varbit
        | 1042 | 1043 | 1014 | 1015 | 1560..=1563
        // float4, float8, numeric, money
        | 700 | 701 | 1021 | 1022 | 1700 | 1231 | 790 | 791
        // dates, times and intervals
        | 1082 | 1083 | 1114 | 1115 | 1182..=1187 | 1266 | 1270
        // network addresses
        | 650 | 651 | 774 | 775 | 829 | 869 | 1040 | 1041
        // uuid, pg_lsn, tsvector, tsquery, jsonb
        | 2950 | 2951 | 3220 | 3221 | 3614 | 3615 | 3643 | 3645 | 3802 | 3807
        // ranges and multiranges
        | 3904..=3913 | 3926 | 3927 | 4451 | 4532..=4536 | 6150..=6153 | 6155 | 6157
        // regclass and its kin
        | 2202..=2211 | 3734 | 3735 | 3769 | 3770 | 4089 | 4090 | 4096 | 4097 | 4191 | 4192
        // pg_node_tree and extended statistics
        | 194 | 3361 | 3402 | 5017
    )
}
