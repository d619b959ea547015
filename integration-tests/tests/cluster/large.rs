//! Results, COPY data and transactions far larger than memory should grow. `PGBFT_TEST_SCALE=10`
//! runs the full size: 500 MB, and a million rows.

use pgbft_integration_tests::{Cluster, Dialogue, Wire, fails, rows};

const ROW_BYTES: u64 = 100_000;
/// Less than the data even at the smallest scale.
const GROWTH_BYTES_MAX: u64 = 45_000_000;

async fn copy(wire: &mut Wire, row_count: u64) -> Vec<String> {
    wire.play(&Dialogue::default().send_query("COPY big FROM STDIN").until(b"G")).await;
    for id in 0..row_count {
        let row = format!("{id}\t{}\n", "x".repeat(ROW_BYTES as usize));
        wire.play(&Dialogue::default().message(b'd', row)).await;
    }
    wire.play(&Dialogue::default().message(b'c', "").until(b"Z")).await
}

#[tokio::test]
async fn large_data_is_spooled_and_too_much_is_refused() {
    let scale: u64 = std::env::var("PGBFT_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let (mut cluster, row_count) = (Cluster::start().await, 500 * scale);
    let client = cluster.connect().await;
    rows(&client, "CREATE TABLE big (id int, filler text)").await;
    let undone =
        format!("BEGIN; INSERT INTO big SELECT generate_series(1, {scale}00000); ROLLBACK");
    rows(&client, &undone).await;
    rows(&client, "INSERT INTO big VALUES (-1)").await;
    cluster.assert_everywhere("SELECT id FROM big", &["-1"]).await;

    let (before, mut wire) = (cluster.peak_memory(), Wire::log_in(&cluster.proxy()).await);
    assert_eq!(copy(&mut wire, row_count).await[1], format!("C COPY {row_count}\\x00"));
    wire.play(&Dialogue::default().send_query("TABLE big")).await;
    let mut bytes = 0;
    while let Some(frame) = wire.next().await.filter(|frame| frame.tag() != b'Z') {
        bytes += frame.body().len() as u64;
    }
    assert!(bytes > row_count * ROW_BYTES, "{bytes}");
    cluster.settle().await;
    let peak = cluster.peak_memory();
    assert!(
        peak < before + GROWTH_BYTES_MAX && peak < 256_000_000,
        "from {before} to {peak} bytes"
    );

    cluster.stop().await;
    let mut file = cluster.cluster_file();
    file.transaction_bytes_max = 10 * ROW_BYTES;
    std::fs::write(cluster.directory().join("cluster.toml"), file.to_toml().unwrap()).unwrap();
    cluster.resume().await;
    let replies = copy(&mut Wire::log_in(&cluster.proxy()).await, 11).await;
    assert!(replies[1].contains("C=54000"), "{replies:?}");
    fails(&cluster.connect().await, "DELETE FROM big WHERE id < 11", "54000").await;
    cluster.assert_everywhere("SELECT count(*) FROM big", &[&(row_count + 1).to_string()]).await;
}
