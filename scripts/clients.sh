# Sourced after prerequisites.sh. Installs the client programs' drivers, and promtool.

: "${root:?}"

# Modules are compiled as they are first used, which is far less than all of them.
unset PYTHONDONTWRITEBYTECODE

# Makes target/venv match requirements.txt.
install_python_packages() {
    local venv=$root/target/venv check='import ensurepip, sys; sys.exit(sys.version_info < (3, 11))'
    # A virtual environment cannot be moved, so the stamp names its place.
    local stamp
    stamp=$(echo "$venv" && cat "$root/requirements.txt")
    if [[ -x $venv/bin/python && $(cat "$venv/installed" 2>/dev/null) == "$stamp" ]]; then return; fi

    if ! python3 -c "$check" 2>/dev/null; then
        if have apt-get; then install_packages python3 python3-venv; fi
        python3 -c "$check" || fail "install Python 3.11 or later, then run this again"
    fi
    echo "Installing Python packages in $venv" >&2
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile \
        --requirement "$root/requirements.txt"
    echo "$stamp" >"$venv/installed"
}

# Unpacks Debian's packages under target/$1, without installing them.
unpack_packages() {
    local directory=$root/target/$1 packages=("${@:2}") package
    if [[ $(cat "$directory/installed" 2>/dev/null) == "${packages[*]}" ]]; then return; fi
    echo "Unpacking ${packages[*]} in $directory" >&2
    rm -rf "$directory"
    mkdir -p "$directory"
    (
        cd "$directory" || exit
        apt-get download -qq "${packages[@]}" 2>/dev/null ||
            { update_package_lists && apt-get download -qq "${packages[@]}"; }
    )
    for package in "$directory"/*.deb; do dpkg-deb --extract "$package" "$directory"; done
    echo "${packages[*]}" >"$directory/installed"
}

install_clients() {
    install_python_packages
    have apt-get || return 0
    local missing=() package
    have javac || missing+=(default-jdk-headless)
    have openssl || missing+=(openssl)
    have node || missing+=(nodejs)
    for package in libpostgresql-jdbc-java ruby-activerecord ruby-pg; do
        [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    if ((${#missing[@]})); then install_packages "${missing[@]}"; fi
    # These cannot be installed beside a Node.js from elsewhere, though they run on one.
    unpack_packages node node-pg node-split2 node-xtend
    # Installing Prometheus would start its server. Newer releases package promtool apart.
    if have promtool; then return; fi
    package=prometheus
    if [[ $(apt-cache show promtool 2>/dev/null) == Package:* ]]; then package=promtool; fi
    unpack_packages prometheus "$package"
}
