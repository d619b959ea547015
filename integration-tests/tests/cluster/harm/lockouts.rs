//! What keeps new clients out must not keep out the agents, or sessions that are already in.

use nix::sys::signal::Signal;
use pgbft_integration_tests::{
    Cluster, Database, Plain, Proxy, Setup, fails, newer_postgres, rows, try_rows, value,
    wait_until,
};

use super::{as_on_postgres, owner, refusal};

const RESTRICTIONS: &str = "SELECT rolname, rolconnlimit FROM pg_roles WHERE rolconnlimit <> -1
    UNION ALL SELECT datname, datconnlimit FROM pg_database WHERE datconnlimit <> -1
    UNION ALL SELECT datname, NULL FROM pg_database WHERE NOT datallowconn ORDER BY 1, 2";

#[tokio::test]
async fn what_keeps_new_clients_out_stops_no_replica() {
    let (mut cluster, plain) = tokio::join!(Cluster::start(), Plain::start());
    ordered_commands_need_no_second_login(&cluster, &plain).await;
    a_refused_login_is_an_ordered_commands_result(&cluster).await;
    a_closed_database_keeps_its_sessions(&cluster, &plain).await;
    limits_count_clients(&cluster, &plain).await;
    limits_hold_across_proxies(&cluster).await;
    logins_behind_a_change_of_roles_hold_up_no_commit(&cluster).await;
    the_agents_role_and_home_are_kept(&cluster).await;
    let restrictions = plain.database().rows(RESTRICTIONS).await;
    let restrictions: Vec<_> = restrictions.iter().map(String::as_str).collect();
    cluster.assert_everywhere(RESTRICTIONS, &restrictions).await;
    cluster.assert_audit_passes().await;

    // As a crash leaves a server in the middle of a login.
    let lifted = "UPDATE pg_authid SET rolconnlimit = -3 - rolconnlimit WHERE rolname = 'few';
        UPDATE pg_database SET datallowconn = true, datconnlimit = -4 WHERE datname = 'closed'";
    cluster.tamper(1, lifted).await;
    cluster.direct(1).rows("CHECKPOINT").await;
    cluster.kill_everything();
    cluster.resume().await;
    cluster.wait_until_serving().await;
    cluster.assert_everywhere(RESTRICTIONS, &restrictions).await;
    cluster.assert_healthy().await;

    // A closed database is audited and repaired like any other.
    let opened = |allow| format!("ALTER DATABASE closed ALLOW_CONNECTIONS {allow}");
    cluster.proxy().rows(&opened(true)).await;
    cluster.settle().await;
    let tampering = "SET session_replication_role = replica; DROP TABLE t";
    cluster.direct(2).named("closed").rows(tampering).await;
    cluster.proxy().rows(&opened(false)).await;
    assert_eq!(cluster.audit().await["agree"], false);
    cluster.repair(2).await;
    cluster.proxy().rows(&opened(true)).await;
    cluster.settle().await;
    assert_eq!(cluster.direct(2).named("closed").rows("TABLE t ORDER BY 1").await, ["1", "2"]);
    cluster.assert_audit_passes().await;
}

async fn ordered_commands_need_no_second_login(cluster: &Cluster, plain: &Plain) {
    let script = "CREATE TEMP TABLE scratch (a int);
        ALTER ROLE loads SET local_preload_libraries = 'nope';
        DROP DATABASE IF EXISTS nothing;
        \\! psql -X -c '' 2>&1 | grep -o 'FATAL: .* file \"[^\"]*\"'
        ALTER ROLE loads RESET ALL;
        ALTER ROLE loads SET exit_on_error = on;
        ALTER ROLE loads SET idle_session_timeout = 1;
        DROP DATABASE nothing;";
    let printed = as_on_postgres(cluster, plain, "loads", script).await;
    assert!(printed.contains("DROP DATABASE") && printed.contains("FATAL"), "{printed}");

    let script = "\\! psql -Xq -U postgres -c 'ALTER ROLE one CONNECTION LIMIT 1'
        CREATE TEMP TABLE scratch (a int);
        CREATE DATABASE made;
        CREATE TABLE t AS SELECT 1 AS a;
        BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t; COMMIT;
        DROP DATABASE made;";
    let printed = as_on_postgres(cluster, plain, "one", script).await;
    assert!(!printed.contains("ERROR"), "{printed}");
}

async fn a_refused_login_is_an_ordered_commands_result(cluster: &Cluster) {
    let client = owner(&cluster.proxy(), "barred").await.connect().await;
    rows(&client, "CREATE TEMP TABLE scratch (a int)").await;
    cluster.proxy().rows("ALTER ROLE barred NOLOGIN").await;
    fails(&client, "CREATE DATABASE never", "28000").await;
    cluster.proxy().rows("ALTER ROLE barred LOGIN").await;
    cluster.proxy().rows("ALTER ROLE barred SET session_preload_libraries = 'nope'").await;
    fails(&client, "CREATE DATABASE never", "58P01").await;
    cluster.proxy().rows("ALTER ROLE barred RESET ALL").await;
    cluster.assert_everywhere("SELECT FROM pg_database WHERE datname = 'never'", &[]).await;
}

async fn a_closed_database_keeps_its_sessions(cluster: &Cluster, plain: &Plain) {
    let script = "CREATE TABLE t (a int);
        \\! psql -Xq -d postgres -c 'ALTER DATABASE closed ALLOW_CONNECTIONS false'
        INSERT INTO t VALUES (1);
        CREATE INDEX ON t (a);
        CREATE TEMP TABLE scratch (a int);
        INSERT INTO t VALUES (2);
        BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t ORDER BY a; COMMIT;
        SELECT datallowconn, datconnlimit FROM pg_database WHERE datname = 'closed';";
    // This replica applies row images afterwards, on a connection of the agent's own.
    let away = (cluster.coordinator().await + 3) % 4;
    cluster.signal_agent(away, Signal::SIGSTOP);
    let printed = as_on_postgres(cluster, plain, "closed", script).await;
    cluster.signal_agent(away, Signal::SIGCONT);
    assert!(!printed.contains("ERROR"), "{printed}");
    for name in ["closed", "template0"] {
        let refused = async |server: Database| refusal(&server.named(name)).await;
        assert_eq!(refused(cluster.proxy()).await, refused(plain.database()).await);
    }
}

async fn limits_count_clients(cluster: &Cluster, plain: &Plain) {
    let refusals = async |server: Database| {
        let (few, small) = (owner(&server, "few").await, owner(&server, "small").await);
        let admin = server.connect().await;
        rows(&admin, "ALTER ROLE few CONNECTION LIMIT 2; ALTER DATABASE small CONNECTION LIMIT 2")
            .await;
        // Each login has a connection of its own on a replica, which stays in the pool.
        for name in ["a", "b", "c"] {
            for mut database in [few.clone(), small.clone()] {
                database.config.application_name(name);
                wait_until("a client's place is free", async || {
                    database.try_connect().await.is_ok()
                })
                .await;
            }
        }
        let mut clients = Vec::new();
        let superuser = small.clone().as_role("postgres");
        for database in [&few, &few.clone().named("postgres"), &small, &superuser] {
            let enter = async || database.try_connect().await.map(|it| clients.push(it)).is_ok();
            wait_until("a client is let in", enter).await;
        }
        let refusals = [refusal(&few).await, refusal(&small).await];
        superuser.connect().await;
        rows(&admin, "ALTER ROLE few CONNECTION LIMIT 0").await;
        rows(&clients[0], "CREATE TABLE t AS SELECT 1").await;
        assert_eq!(value(&clients[1], "SELECT session_user").await, "few");
        refusals
    };
    let (ours, theirs) = tokio::join!(refusals(cluster.proxy()), refusals(plain.database()));
    assert_eq!(ours, theirs);
    assert_eq!(ours[0].0, "53300");
}

async fn limits_hold_across_proxies(cluster: &Cluster) {
    let other = Proxy::start(cluster, &[]).await;
    cluster.proxy().rows("CREATE ROLE shared LOGIN CONNECTION LIMIT 3").await;
    // A login needs no right to the catalogs that decide it.
    cluster.proxy().rows("REVOKE SELECT ON pg_db_role_setting, pg_roles FROM PUBLIC").await;
    cluster.settle().await;
    let both = [cluster.proxy(), other.database.clone()].map(|proxy| proxy.as_role("shared"));
    let rush = both.iter().cycle().take(12).map(Database::try_connect);
    let mut clients: Vec<_> = futures::future::join_all(rush).await.into_iter().flatten().collect();
    assert!(clients.len() <= 3, "{} clients got in", clients.len());
    wait_until("the places are taken", async || {
        if clients.len() < 3 {
            clients.extend(both[1].try_connect().await);
        }
        clients.len() == 3
    })
    .await;
    for proxy in &both {
        assert_eq!(refusal(proxy).await.1, "too many connections for role \"shared\"");
    }
    drop((clients, other));
    wait_until("there is room again", async || both[0].try_connect().await.is_ok()).await;
    cluster
        .proxy()
        .rows("DROP ROLE shared; GRANT SELECT ON pg_db_role_setting, pg_roles TO PUBLIC")
        .await;
}

async fn logins_behind_a_change_of_roles_hold_up_no_commit(cluster: &Cluster) {
    let (holder, writer) = tokio::join!(cluster.connect(), cluster.connect());
    rows(&writer, "CREATE TABLE busy (a int)").await;
    rows(&holder, "BEGIN; ALTER ROLE barred PASSWORD NULL").await;
    // On the coordinator, each of these waits for the catalog that the open block holds.
    let few = cluster.proxy().as_role("few");
    let refused = futures::future::join_all((0..50).map(|_| refusal(&few)));
    let write = async {
        for _ in 0..5 {
            let block = "BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE busy; INSERT INTO busy VALUES (1); COMMIT";
            wait_until("a block commits", async || try_rows(&writer, block).await.is_ok()).await;
        }
    };
    let (refusals, ()) = tokio::join!(refused, write);
    assert!(refusals.iter().all(|(code, _)| code == "53300"), "{refusals:?}");
    rows(&holder, "ROLLBACK").await;
    cluster.assert_everywhere("SELECT count(*) FROM busy", &["5"]).await;
}

async fn the_agents_role_and_home_are_kept(cluster: &Cluster) {
    cluster.proxy().rows("CREATE ROLE root LOGIN SUPERUSER").await;
    let client = cluster.proxy().named("template1").as_role("root").connect().await;
    for sql in [
        "ALTER ROLE postgres NOLOGIN",
        "ALTER ROLE postgres RENAME TO former",
        "DO $$ BEGIN ALTER ROLE postgres NOLOGIN; END $$",
        "UPDATE pg_authid SET rolcanlogin = false WHERE rolname = 'postgres'",
        "ALTER DATABASE postgres ALLOW_CONNECTIONS false",
        "ALTER DATABASE small ALLOW_CONNECTIONS false CONNECTION LIMIT 2000000000",
        "ALTER ROLE ALL SET track_counts = off",
        "ALTER ROLE postgres SET dynamic_library_path = ''",
    ] {
        fails(&client, sql, "0A000").await;
    }
    // The seal runs with that role's rights. From version 16 on, PostgreSQL refuses this itself.
    try_rows(&client, "ALTER ROLE postgres NOSUPERUSER").await.unwrap_err();
}

#[tokio::test]
async fn no_default_locks_an_agent_out() {
    let newest = format!("--pg-bin={}", newer_postgres().display());
    let mut cluster = Cluster::start_with(Setup::with(&[&newest])).await;
    let defaults = [
        ("transaction_timeout", "1"),
        ("statement_timeout", "1"),
        ("lock_timeout", "1"),
        ("idle_session_timeout", "1"),
        ("idle_in_transaction_session_timeout", "1"),
        ("local_preload_libraries", "nope"),
        ("session_preload_libraries", "nope"),
        ("restrict_nonsystem_relation_kind", "view"),
        ("default_transaction_read_only", "on"),
        ("temp_file_limit", "0"),
        ("exit_on_error", "on"),
    ];
    // The client overrides them as it would on PostgreSQL.
    let client_of = |cluster: &Cluster| {
        let mut proxy = cluster.proxy();
        proxy.config.options(
            "-c transaction_timeout=0 -c statement_timeout=0 -c lock_timeout=0 \
             -c idle_session_timeout=0 -c idle_in_transaction_session_timeout=0 \
             -c local_preload_libraries= -c session_preload_libraries= -c temp_file_limit=-1 \
             -c restrict_nonsystem_relation_kind= -c default_transaction_read_only=off \
             -c exit_on_error=off",
        );
        proxy
    };
    let client = client_of(&cluster).connect().await;
    rows(&client, "CREATE TABLE t (a int)").await;
    let set = |(name, value)| {
        format!(
            "ALTER DATABASE postgres SET {name} = '{value}'; ALTER ROLE postgres SET {name} = '{value}';"
        )
    };
    rows(&client, &defaults.map(set).concat()).await;
    cluster.kill_agent(3).await;
    rows(&client, "INSERT INTO t SELECT generate_series(1, 2000)").await;
    rows(&client, "CREATE DATABASE made").await;
    cluster.restart().await;
    cluster.wait_until_serving().await;
    cluster.settle().await;
    cluster.assert_audit_passes().await;
    cluster.repair(1).await;
    let client = client_of(&cluster).connect().await;
    rows(&client, "ALTER DATABASE postgres RESET ALL; ALTER ROLE postgres RESET ALL").await;
    cluster.assert_everywhere("SELECT count(*) FROM t", &["2000"]).await;
    cluster.assert_healthy().await;
}
