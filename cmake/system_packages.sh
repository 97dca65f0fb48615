#!/bin/sh
# Install the Debian packages that are missing, or print the command that would. Usage: system_packages.sh PYTHON
set -eu
python=$1
missing=""

has_library() { "$python" -c "import ctypes; ctypes.CDLL('$1')" 2>/dev/null; }

has_library libusb-1.0.so.0 || missing="$missing libusb-1.0-0"
has_library libGL.so.1 || missing="$missing libgl1"
has_library libEGL.so.1 || missing="$missing libegl1"
has_library libgomp.so.1 || missing="$missing libgomp1"
command -v cmake >/dev/null || missing="$missing cmake"
command -v c++ >/dev/null || missing="$missing g++"
"$python" -c "import ensurepip" 2>/dev/null || missing="$missing python3-venv"
test -f "$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")/Python.h" ||
    missing="$missing python3-dev"
[ -n "$missing" ] || exit 0

echo "Installing system packages:$missing"
[ "$(id -u)" = 0 ] && as_root="" || as_root="sudo -n"
# A new machine is often still installing its own updates, so wait for apt's lock.
flags="-y --no-install-recommends -o DPkg::Lock::Timeout=180"
install="export DEBIAN_FRONTEND=noninteractive; apt-get update; apt-get install $flags$missing"
if ! output=$($as_root sh -c "$install" 2>&1); then
    echo "$output" | tail -n 5 >&2
    echo "That failed. Run this, and then make again: sudo apt-get install$missing" >&2
    exit 1
fi
