# Sourced after prerequisites.sh. Finds the versions of PostgreSQL that the tests need beside the
# default one: conda-forge's where there is micromamba, and else those that the system has.

MAJORS=(15 16 17 18)
NEWEST_MAJOR=18

# Such as 15.20, for the programs in $1.
postgres_version() {
    [[ $("$1/postgres" --version 2>/dev/null) =~ [0-9]+(\.[0-9]+)? ]] && echo "${BASH_REMATCH[0]}"
}

conda_forge() {
    micromamba "$1" --override-channels --channel conda-forge "${@:2}"
}

# Oldest first.
list_conda_versions() {
    conda_forge search --json 'postgresql>=15' |
        sed -n 's/^ *"version": "\([0-9]*\.[0-9]*\)",\{0,1\}$/\1/p' | sort -Vu
}

# Prints where the programs are of the installation named $1, once it is of version $2. With no
# version, any will do. Servers must reach it whoever runs them, which they may not in a checkout.
conda_postgres() {
    local home=/var/tmp/pgbft-postgresql-$1-$EUID version=$2
    if [[ -e $home && ! -O $home ]]; then
        echo "pgbft: $home is another user's; remove it" >&2
        return 1
    fi
    if [[ -n $version && $(postgres_version "$home/bin") != "$version" ]]; then
        echo "Installing PostgreSQL $version in $home" >&2
        rm -rf "$home"
        conda_forge create --quiet --yes --prefix "$home" "postgresql==$version" >&2 || return
    fi
    [[ -x $home/bin/postgres ]] && echo "$home/bin"
}

# Prints where the programs are of the newest minor of major $1. $2 lists conda-forge's versions.
newest_minor() {
    conda_postgres "$1" "$(grep "^$1\." <<<"$2" | tail -n 1)" || find_postgres "$1"
}

# The same, for the last minor before version $1.
older_minor() {
    local older
    older=$(printf '%s\n' "$1" "$2" | grep "^${1%.*}\." | sort -Vu | grep -Fx -B 1 "$1" | sed -n 1p)
    [[ -n $older && $older != "$1" ]] && conda_postgres "$older" "$older"
}

# Sets default_major, and other_bin[MAJOR] for each other major that is to be had. Exports what the
# tests of mixed versions read, unless the caller has.
find_versions() {
    local default_bin version available='' major
    default_bin=${PGBFT_PG_BIN:-$(find_postgres "")}
    version=$(postgres_version "$default_bin") || fail "there is no PostgreSQL server in $default_bin"
    default_major=${version%.*}
    if have micromamba && ! available=$(list_conda_versions); then
        [[ -z ${PGBFT_TEST_EVERYTHING:-} ]] || fail "conda-forge's versions of PostgreSQL cannot be listed"
        echo "pgbft: conda-forge cannot be reached, so its PostgreSQL is not updated" >&2
    fi
    other_bin=()
    for major in "${MAJORS[@]}"; do
        if ((major == default_major)); then continue; fi
        other_bin[major]=$(newest_minor "$major" "$available") || unset 'other_bin[major]'
    done
    if ((default_major == NEWEST_MAJOR)); then : "${PGBFT_TEST_NEWER_PG_BIN:=$default_bin}"; fi
    : "${PGBFT_TEST_NEWER_PG_BIN:=${other_bin[NEWEST_MAJOR]:-}}"
    : "${PGBFT_TEST_OLDER_MINOR_PG_BIN:=$(older_minor "$version" "$available" || true)}"
    export PGBFT_TEST_NEWER_PG_BIN PGBFT_TEST_OLDER_MINOR_PG_BIN
}
