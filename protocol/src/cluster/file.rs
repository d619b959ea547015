//! A cluster as it is written: in TOML for people, and in borsh for the log.

use std::{collections::BTreeMap, io, num::NonZeroU32};

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use toml::Spanned;

use super::{
    Address, Cluster, ClusterError, Details, FILE_VERSION, FaultProfile, Limit, Proxy, Replica,
    default_idle_transaction_seconds_max, default_transaction_bytes_max,
};
use crate::{ClusterId, PublicKey};

/// A peer says which cluster it goes by, and that must cost little to compare.
const DECODED_BYTES_MAX: u64 = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize, BorshSerialize, BorshDeserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplicaEntry {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub public_key: PublicKey,
    pub address: Address,
    /// The port after that of `address`, if it is left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log_address: Option<Address>,
}

#[derive(Clone, Debug, Serialize, Deserialize, BorshSerialize, BorshDeserialize)]
#[serde(deny_unknown_fields)]
pub struct ProxyEntry {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub public_key: PublicKey,
    pub roles: Vec<String>,
}

/// Part of a cluster file: what hosts tell one another about themselves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entries {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replica: Vec<ReplicaEntry>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub proxy: Vec<ProxyEntry>,
}

#[derive(Serialize, Deserialize, BorshSerialize, BorshDeserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    version: u32,
    id: ClusterId,
    #[serde(default)]
    revision: u32,
    #[serde(default = "default_transaction_bytes_max")]
    transaction_bytes_max: u64,
    #[serde(default = "default_idle_transaction_seconds_max")]
    idle_transaction_seconds_max: NonZeroU32,
    #[serde(default)]
    replica: Vec<ReplicaEntry>,
    #[serde(default)]
    proxy: Vec<ProxyEntry>,
    #[serde(default)]
    #[borsh(skip)]
    profile: FaultProfile,
    #[serde(default)]
    #[borsh(skip)]
    mixed_versions: bool,
    #[serde(default)]
    #[borsh(skip)]
    limit: Vec<Limit>,
    /// Each host's own business, and no part of what is agreed.
    #[serde(default, skip_serializing, rename = "settings")]
    #[borsh(skip)]
    _settings: IgnoredAny,
}

impl From<Cluster> for File {
    fn from(cluster: Cluster) -> Self {
        let Entries { replica, proxy } = cluster.entries();
        Self {
            version: cluster.file_version(),
            profile: cluster.profile,
            mixed_versions: cluster.mixed_versions,
            limit: cluster.limits,
            id: cluster.id,
            revision: cluster.revision,
            transaction_bytes_max: cluster.transaction_bytes_max,
            idle_transaction_seconds_max: cluster.idle_transaction_seconds_max,
            replica,
            proxy,
            _settings: IgnoredAny,
        }
    }
}

impl TryFrom<File> for Cluster {
    type Error = ClusterError;

    fn try_from(file: File) -> Result<Self, ClusterError> {
        if !(1..=FILE_VERSION).contains(&file.version) {
            return Err(ClusterError::Version(file.version));
        }
        let entries = Entries { replica: file.replica, proxy: file.proxy };
        Self {
            revision: file.revision,
            transaction_bytes_max: file.transaction_bytes_max,
            idle_transaction_seconds_max: file.idle_transaction_seconds_max,
            mixed_versions: file.mixed_versions,
            limits: file.limit,
            ..Self::of_entries_with_profile(file.profile, file.id, entries)?
        }
        .checked()
    }
}

impl BorshSerialize for Cluster {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        BorshSerialize::serialize(&File::from(self.clone()), writer)?;
        match self.file_version() {
            1 => Ok(()),
            _ => BorshSerialize::serialize(
                &(self.profile, self.mixed_versions, &self.limits),
                writer,
            ),
        }
    }
}

impl BorshDeserialize for Cluster {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let reader = &mut io::Read::take(reader, DECODED_BYTES_MAX);
        let mut file = File::deserialize_reader(reader)?;
        if file.version > 1 {
            (file.profile, file.mixed_versions, file.limit) =
                BorshDeserialize::deserialize_reader(reader)?;
        }
        file.try_into().map_err(io::Error::other)
    }
}

impl Cluster {
    fn file_version(&self) -> u32 {
        let plain = self.profile == FaultProfile::Bft && !self.mixed_versions;
        if plain && self.limits.is_empty() { 1 } else { FILE_VERSION }
    }

    pub fn of_entries(id: ClusterId, entries: Entries) -> Result<Self, ClusterError> {
        Self::of_entries_with_profile(FaultProfile::Bft, id, entries)
    }

    pub fn of_entries_with_profile(
        profile: FaultProfile,
        id: ClusterId,
        entries: Entries,
    ) -> Result<Self, ClusterError> {
        let (mut replicas, mut proxies, mut details) = (Vec::new(), Vec::new(), BTreeMap::new());
        for ReplicaEntry { name, public_key, address, log_address } in entries.replica {
            let log_address = log_address.or_else(|| address.with_next_port());
            let log = log_address.ok_or_else(|| ClusterError::LastPort(address.to_string()))?;
            replicas.push(Replica { public_key, address: address.socket, log_address: log.socket });
            details.insert(public_key, Details { name, hosts: [address.host, log.host] });
        }
        for ProxyEntry { name, public_key, roles } in entries.proxy {
            proxies.push(Proxy { public_key, roles });
            details.insert(public_key, Details { name, ..Details::default() });
        }
        details.retain(|_, details| *details != Details::default());
        Self::with_details(profile, id, replicas, proxies, details)
    }

    pub fn entries(&self) -> Entries {
        let name = |key| self.name(key).map(String::from);
        let replica = |replica: &Replica| {
            let ([address, log], public_key) = (self.addresses(replica), replica.public_key);
            ReplicaEntry { name: name(public_key), public_key, address, log_address: Some(log) }
        };
        let proxy = |Proxy { public_key, roles }: &Proxy| ProxyEntry {
            name: name(*public_key),
            public_key: *public_key,
            roles: roles.clone(),
        };
        Entries {
            replica: self.replicas.iter().map(replica).collect(),
            proxy: self.proxies.iter().map(proxy).collect(),
        }
    }

    pub fn parse(text: &str) -> Result<Self, ClusterError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text = &with_line_feeds(text);
        // A newer file would otherwise be refused for its new keys.
        match toml::from_str(text) {
            Ok(Versioned { version }) if version > FILE_VERSION => {
                Err(ClusterError::Version(version))
            }
            _ => toml::from_str::<File>(text)?.try_into(),
        }
    }

    pub fn to_toml(&self) -> Result<String, ClusterError> {
        let mut text = format!(
            "# A pgbft cluster. Every host has a copy, and nothing in it is secret.\n\
             version = {}\n\
             id = \"{}\"\n\n\
             # Counts the changes. \"pgbft cluster draft\" begins the next.\n\
             revision = {}\n\n\
             # The most that one transaction may send, and the most that it may change.\n\
             transaction_bytes_max = {}\n\
             # How long a transaction may be idle.\n\
             idle_transaction_seconds_max = {}\n",
            self.file_version(),
            String::from(self.id),
            self.revision,
            self.transaction_bytes_max,
            self.idle_transaction_seconds_max
        );
        if self.profile != FaultProfile::Bft {
            text += &format!("# {}\nprofile = \"{}\"\n", self.profile.promise(), self.profile);
        }
        if self.mixed_versions {
            text += "# The replicas may run different major versions of PostgreSQL.\n";
            text += "mixed_versions = true\n";
        }
        let Entries { replica, proxy } = self.entries();
        for (id, entry) in replica.iter().enumerate() {
            text += &format!("\n# Replica {id}. Its place in this file is its id.\n[[replica]]\n");
            text += &toml::to_string(entry)?;
        }
        for entry in &proxy {
            text += "\n# It may log in as these roles; \"*\" grants all.\n[[proxy]]\n";
            text += &toml::to_string(entry)?;
        }
        for limit in &self.limits {
            text += &format!("\n[[limit]]\n{}", toml::to_string(limit)?);
        }
        Ok(text)
    }
}

/// TOML does not take a carriage return alone for the end of a line, nor for anything else.
pub fn with_line_feeds(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

type Located = BTreeMap<String, Spanned<toml::Value>>;

#[derive(Deserialize)]
struct Places {
    version: Spanned<u32>,
    #[serde(default)]
    replica: Vec<Located>,
    #[serde(default)]
    proxy: Vec<Located>,
}

impl ClusterError {
    /// The line of `text` that is at fault, counted from 1, unless the message names it already.
    pub fn line_in(&self, text: &str) -> Option<usize> {
        let text = &with_line_feeds(text);
        let places: Places = toml::from_str(text).ok()?;
        let last = |keys: &[&str], wanted: &str| {
            let tables = places.replica.iter().chain(&places.proxy);
            let values = tables.flat_map(|table| keys.iter().filter_map(|key| table.get(*key)));
            let is_wanted = |text: &str| {
                text.trim().eq_ignore_ascii_case(wanted)
                    || text.parse::<Address>().is_ok_and(|address| address.to_string() == wanted)
            };
            let found = values.filter(|value| value.get_ref().as_str().is_some_and(is_wanted));
            found.map(|value| value.span().start).max()
        };
        let addresses = ["address", "log_address"];
        let offset = match self {
            Self::Syntax(_) | Self::Print(_) | Self::LimitsStranger(_) => None,
            Self::Version(_) => Some(places.version.span().start),
            Self::Size(_) | Self::ProfileSize(..) => {
                places.replica.last()?.values().map(|it| it.span().start).min()
            }
            Self::DuplicateKey(key) | Self::NotAKey(key) => last(&["public_key"], key),
            Self::DuplicateAddress(address) => last(&addresses, &address.to_string()),
            Self::DuplicateHost(address) | Self::LastPort(address) => last(&addresses, address),
        };
        Some(text.get(..offset?)?.matches('\n').count() + 1)
    }
}
