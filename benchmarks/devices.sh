#!/usr/bin/env bash
# Runs benchmarks/devices.py with the compilers for this environment's JAX, which it installs apart.
# Exits with 77 where they cannot run: that takes Linux, and the CUDA toolkit's ptxas.
set -euo pipefail
cd "$(dirname "$0")/.."
compilers=$(mktemp -d)
trap 'rm -rf "$compilers"' EXIT

unavailable() {
  echo "No counts: $1" >&2
  exit 77
}

[ -x "${CUDA_HOME:-/usr/local/cuda}/bin/ptxas" ] || unavailable "no ptxas under CUDA_HOME"
# Without a network, libtpu cannot ask a cloud's metadata server what machine it is on.
offline=(unshare -n)
"${offline[@]}" true 2>/dev/null || offline=(unshare -rn)
"${offline[@]}" true 2>/dev/null || unavailable "no network namespaces"

jaxlib=$(python -c 'from importlib.metadata import version; print(version("jaxlib"))')
libtpu=$(python -c 'from importlib.metadata import requires
print(next(r for r in requires("jax") if r.startswith("libtpu")).partition(";")[0])')
install() { python -m pip install -q --no-deps --target "$compilers" "$@"; }
cuda=${JAX_CUDA:-13}  # Colab has the plug-in for CUDA 12
install "jax-cuda$cuda-pjrt==$jaxlib" "jax-cuda$cuda-plugin==$jaxlib" ||
  unavailable "the GPU's compiler does not install"
install "$libtpu" || echo "Going on without the TPU's compiler, which does not install." >&2

PYTHONPATH="$compilers${PYTHONPATH:+:$PYTHONPATH}" TF_CPP_MIN_LOG_LEVEL=3 "${offline[@]}" python -m benchmarks.devices "$@"
