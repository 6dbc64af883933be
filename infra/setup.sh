#!/bin/sh
# Build .venv. `make setup` runs this whenever the requirements change.
set -eu
cd "$(dirname "$0")/.."

java="${JAVA_HOME:+$JAVA_HOME/bin/}java"
major=$("$java" -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p')
if [ "${major:-0}" -lt 17 ]; then
    echo "Spark needs Java 17 or 21. Install it, or point JAVA_HOME at it, and run make again:" >&2
    echo "  Debian, Ubuntu: sudo apt-get install openjdk-17-jre-headless" >&2
    echo "  macOS:          brew install openjdk@17" >&2
    exit 1
fi

python="${PYTHON:-python3}"
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "nextpoi needs Python 3.11 or later. Name one: make setup PYTHON=python3.11" >&2
    exit 1
fi

echo "Installing into .venv: about 5 minutes and 3 GB the first time." >&2
[ -x .venv/bin/pip ] || "$python" -m venv .venv
if ! {
    .venv/bin/pip install -r requirements.txt &&
        .venv/bin/pip install --no-deps --editable .
} >.venv/setup.log 2>&1; then
    tail -n 20 .venv/setup.log >&2
    echo "The installation failed. The whole log is .venv/setup.log." >&2
    exit 1
fi
