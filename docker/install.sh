#!/bin/sh
# The images' install step, kept apart so that CI can run it with no Docker: install.sh CHECKOUT VENV EXTRAS
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --no-cache-dir --only-binary :all: "$1[$3]"
"$2/bin/gpupricer" --version
