#!/bin/sh
# The images' install step, kept apart so that CI can run it with no Docker: install.sh CHECKOUT VENV EXTRAS
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --no-cache-dir --only-binary :all: "$1[$3]"
packages=$("$2/bin/python" -c "import sysconfig; print(sysconfig.get_path('purelib'))")
cp "$(dirname "$0")/user_caches.py" "$packages/gpupricer_user_caches.py"
echo "import gpupricer_user_caches" >"$packages/gpupricer_user_caches.pth"
"$2/bin/gpupricer" --version
