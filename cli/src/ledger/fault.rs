//! Says what an agent's evidence shows, as text and as JSON.

use pgbft_protocol::{Fault, Keyring};
use serde_json::{Value, json};

use super::proxy_name;
use crate::terminal::printable;

pub fn describe(keyring: &Keyring, fault: Fault) -> (String, Value) {
    match fault {
        Fault::Dispute { position, transactions } => {
            let mut text =
                format!("at position {position}, the replicas signed different results of");
            let mut all = Vec::new();
            for it in transactions {
                let (digest, table) = (it.transaction.to_hex(), it.table.as_deref());
                let place = table.map(|table| format!(", in {}", printable(table)));
                text += &format!("\n  transaction {digest}{}", place.unwrap_or_default());
                all.push(json!({ "transaction": digest, "table": table }));
            }
            (text, json!({ "kind": "write-dispute", "position": position, "transactions": all }))
        }
        Fault::Certificate { position, coordinator } => (
            format!(
                "at position {position}, replica {coordinator} signed a certificate that its votes do not bear out."
            ),
            json!({ "kind": "false-certificate", "position": position, "replicas": [coordinator.0] }),
        ),
        Fault::Audit { replicas } => {
            let replicas = Vec::from_iter(replicas.iter().map(|id| id.0));
            (
                format!("replicas {replicas:?} signed for other data than a quorum did."),
                json!({ "kind": "audit", "replicas": replicas }),
            )
        }
        Fault::Proxy(key) => {
            let proxy = proxy_name(keyring, key);
            (
                format!("proxy {} signed what no correct proxy does.", printable(&proxy)),
                json!({ "kind": "misconduct", "proxy": proxy }),
            )
        }
    }
}
