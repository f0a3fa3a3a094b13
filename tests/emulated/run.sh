#!/usr/bin/env bash
# Runs the wheel in build/ARCH/dist under qemu-user. `make test-arm` calls it; further arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."
architecture=${1:?usage: run.sh arm64|armhf}
shift
folder=$PWD/build/$architecture
packages=(pyserial pyvisa pyvisa-py rich click lazy-loader cython hypothesis pytest pytest-timeout)
case $architecture in
arm64) qemu=qemu-aarch64-static processor=cortex-a53 triplet=aarch64-linux-gnu machine=aarch64 python=3.11 ;;
armhf) qemu=qemu-arm-static processor=cortex-a7 triplet=arm-linux-gnueabihf machine=armv7l python=3.13 ;;
esac
# The root for armhf holds Debian's builds of these, but for msgspec.
[ "$architecture" = armhf ] || packages+=(msgpack msgspec numpy pyzmq scipy)
if ! command -v "$qemu" >/dev/null; then
    echo "run.sh: needs $qemu. On Debian: apt install qemu-user-static" >&2
    exit 2
fi

install=(.venv/bin/pip install --quiet --no-compile --only-binary :all: --python-version "$python")
install+=(--platform "manylinux_2_28_$machine" --platform "manylinux2014_$machine" --constraint constraints.txt)
if ! cmp -s constraints.txt "$folder/site/constraints.txt"; then
    rm -rf "$folder/site"
    "${install[@]}" --target "$folder/site" "${packages[@]}"
    if [ "$architecture" = armhf ]; then
        # Neither a wheel nor a Debian package exists. pip takes the result for its own machine's, so none is cached.
        CC=$triplet-gcc LDSHARED="$triplet-gcc -shared" SETUPTOOLS_EXT_SUFFIX=.so \
            CFLAGS="-O1 -I$folder/root/usr/include/python$python -idirafter $folder/root/usr/include" \
            .venv/bin/pip install --quiet --no-compile --no-cache-dir --no-binary msgspec \
            --constraint constraints.txt --target "$folder/site" msgspec
    fi
    cp constraints.txt "$folder/site"
fi
rm -rf "$folder/installed"
.venv/bin/python -m zipfile --extract "$folder"/dist/*.whl "$folder/installed"

# This script is the emulated Python's sys.executable, so the demo can start its daemon without binfmt_misc.
libraries=$folder/root/usr/lib/$triplet
cat >"$folder/python" <<SCRIPT
#!/bin/sh
export PYTHONHOME='$folder/root/usr' PYTHONPATH='$folder/installed:$folder/site' PYTHONNOUSERSITE=1
export OPENBLAS_NUM_THREADS=1 LD_LIBRARY_PATH='$libraries/blas:$libraries/lapack'
exec $qemu -cpu $processor -L '$folder/root' -0 "\$0" '$folder/root/usr/bin/python3' -P "\$@"
SCRIPT
chmod +x "$folder/python"

.venv/bin/python tests/emulated/agreement.py record "$folder/native.pickle"
"$folder/python" tests/emulated/agreement.py compare "$folder/native.pickle"
"$folder/python" -m linestream demo --scans 3
"$folder/python" -m pytest -o "pythonpath=build/$architecture/installed tests ." --timeout 3000 tests/solver "$@"
