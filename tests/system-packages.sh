#!/usr/bin/env bash
# Install the programs that some tests drive. Without root and apt, those tests skip and say why.
set -euo pipefail

missing=()
command -v shellcheck >/dev/null || missing+=(shellcheck)
command -v chromium >/dev/null || missing+=(chromium)
command -v pdflatex >/dev/null || missing+=(texlive-latex-base texlive-latex-recommended)
command -v pdftotext >/dev/null || missing+=(poppler-utils)
compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || missing+=(postgresql)
if [[ ${1:-} == cluster ]]; then
    command -v ip >/dev/null || missing+=(iproute2)
    command -v slurmctld >/dev/null || missing+=(slurmctld slurmd slurm-client)
fi

((${#missing[@]})) || exit 0
if ((EUID == 0)) && command -v apt-get >/dev/null; then
    export DEBIAN_FRONTEND=noninteractive
    apt-get update -qq
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
else
    echo "Some tests will skip. To run them, install: ${missing[*]}" >&2
fi
